"""The warning in a forecast message: the limit, the chance of passing it, and a state that does not flicker."""

from enum import Enum, auto
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle import Bundle
from kerbcast.bundle.limit import ABOVE, BELOW, OFF, Limit
from kerbcast.forecaster.record.state import SeriesState
from kerbcast.models.chance import Chance, window_s
from kerbcast.models.regimes import from_base
from kerbcast.variables import SPEED

CLEAR, EXPECTED, NOW = WARNING_STATES = ("clear", "expected", "now")
_RAISED_AT, _LOWERED_AT = 0.5, 0.25  # chances
_HELD_S = 600  # a state outlasts its last reason by this long
_NEAR = 0.15  # while readings are within this share of the limit, a jam outlasts its last one by the whole window
_OF_FREE_SPEED = 0.7
_MOST_SAMPLED = 20_000
_SETTLING_DAYS = 7  # a new station's free flow is worked out each hour for this long, and then each day


class Trust(Enum):
    """What the newest interval may do to the state."""

    SOUND = auto()
    UNSURE = auto()  # it is missing or partial: it raises nothing, and a warning may run out
    FAULTY = auto()  # the detector is faulty or doubted: there is no warning


class Warner:
    """One series' warnings. ``override`` is the box's own setting, which goes before the bundle's."""

    def __init__(self, bundle: Bundle, learned: SeriesState) -> None:
        self._learned, self._chance = learned, Chance(learned.bank, learned.stack, bundle.task.level)
        self._within_s = window_s(bundle.task.calendar.interval_s)
        self._of_bundle = Limit.read(bundle.parts["warning"]) if "warning" in bundle.parts else None
        self.override: Limit | None = None
        self.state, self._reason_at = CLEAR, 0
        self._free_flow = self._free_flow_until(learned.bank.head)
        self._free_flow_key: object = None  # what a young bank held when that was worked out

    def _free_flow_until(self, last: int) -> float:
        """The speed or travel time of an empty road, in the base regime; 0 if that is not known."""
        bank = self._learned.bank
        if self._learned.variable.follows_demand:
            return 0.0
        values = bank.values[bank.margin : last + 1]
        values = values[values > 0]
        stride = 2 * (len(values) // _MOST_SAMPLED // 2) + 1
        return float(np.quantile(values[::stride], self._learned.variable.free_quantile)) if len(values) else 0.0

    def _default_limit(self) -> Limit | None:
        bank = self._learned.bank
        if bank.is_young:
            known = bank.head - bank.margin
            period = bank.slots // 24 if known < _SETTLING_DAYS * bank.slots else bank.slots
            if (key := (bank.head - known % period, bank.dropped, bank.revision)) != self._free_flow_key:
                self._free_flow_key, self._free_flow = key, self._free_flow_until(key[0])
        free_flow = self._free_flow or (self._free_flow_until(bank.head) if bank.is_young else 0.0)
        if not free_flow:
            return None
        if (knots := bank.regimes.current).size:
            free_flow = float(from_base(knots, np.array([free_flow]))[0])
        if self._learned.variable == SPEED:
            return Limit(BELOW, round(free_flow * _OF_FREE_SPEED, 1))
        return Limit(ABOVE, round(free_flow / _OF_FREE_SPEED, 1))

    def limit(self) -> Limit | None:
        """The one in force, if any is."""
        if given := self.override or self._of_bundle:
            return None if given.side == OFF else given
        return None if self._learned.variable.follows_demand else self._default_limit()

    def warn(self, rows: Doubles2, observed: float | None, trust: Trust) -> dict[str, Any] | None:
        """Move the state on, given the forecast that has just been made, and return the message's field."""
        if (limit := self.limit()) is None:
            self.state = CLEAR
            return None
        chance = self._chance.of_passing(limit, rows)
        if trust is Trust.FAULTY:
            self.state = CLEAR
        else:
            # Many detectors give a speed of 0 when no vehicle has passed, and so does one that has just died.
            is_sound = trust is Trust.SOUND and not (observed == 0 and self._learned.variable == SPEED)
            self._move(limit, observed if is_sound else None, chance)
        value = int(limit.value) if limit.value == int(limit.value) else limit.value
        return {limit.side: value, "within_s": self._within_s, "chance": round(chance, 3), "state": self.state}

    def _move(self, limit: Limit, reading: float | None, chance: float) -> None:
        time = self._learned.time
        called_for = CLEAR if reading is None else self._called_for(limit, reading, chance)
        if WARNING_STATES.index(called_for) < WARNING_STATES.index(self.state):
            is_unsettled = reading is None or (self.state == NOW and abs(reading - limit.value) <= _NEAR * limit.value)
            held_s = self._within_s if is_unsettled else _HELD_S
            if 0 <= time - self._reason_at <= held_s:
                return
        self.state, self._reason_at = called_for, time

    def _called_for(self, limit: Limit, reading: float, chance: float) -> str:
        if limit.is_passed_by(reading):
            return NOW
        return EXPECTED if chance >= (_RAISED_AT if self.state == CLEAR else _LOWERED_AT) else CLEAR

    def save(self) -> list[Any]:
        return [self.state, self._reason_at]

    def load(self, saved: list[Any]) -> None:
        self.state, self._reason_at = WARNING_STATES[WARNING_STATES.index(saved[0])], int(saved[1])
