"""The warning in a forecast message: the limit, the chance of passing it, and a state that does not flicker.

The warning says what the readings show of the road. Whether to trust the readings is for ``quality`` to say. So a
reading past the limit always gives ``now``: a missed queue does more harm than a needless sign.
"""

from typing import Any

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle import Bundle
from kerbcast.bundle.limit import ABOVE, BELOW, OFF, Limit
from kerbcast.clock import DAY_S
from kerbcast.forecaster.model.learned import Learned
from kerbcast.models.chance import Chance, window_s
from kerbcast.models.free_flow import jam_line
from kerbcast.models.regimes import Era, from_base

CLEAR, EXPECTED, NOW = WARNING_STATES = ("clear", "expected", "now")
_RAISED_AT = 0.5  # the chance at which ``expected`` begins
_LOWERED_AT = 0.25  # and under which it ends
_HELD_S = 600  # a state outlasts its last reason by this long
_NEAR = 0.15  # while readings are within this share of the limit, a jam outlasts its last one by the whole window
_RECENT_INTERVALS = 2  # with no reading in so many, nothing is known of the road
_NEW_NORMAL_S = 8 * DAY_S  # a slower road is taken as normal once it has lasted this long,
_NEW_NORMAL_JAM_S = 28 * DAY_S  # or this long if it is past the limit even at night


class Warner:
    """One series' warnings. ``override`` is the box's own setting, which goes before the bundle's."""

    def __init__(self, bundle: Bundle, learned: Learned) -> None:
        self._learned, self._chance = learned, Chance(learned.bank, learned.stack, bundle.task.level)
        self._interval_s = bundle.task.calendar.interval_s
        self._within_s = window_s(self._interval_s)
        self._of_bundle = Limit.read(bundle.parts["warning"]) if "warning" in bundle.parts else None
        self.override: Limit | None = None
        self.state = CLEAR
        self._reason_at = 0  # the last interval that called for this state

    def limit(self) -> Limit | None:
        """The limit in force, if there is one."""
        if given := self.override or self._of_bundle:
            return None if given.side == OFF else given
        return self._default_limit()

    def slow_below(self) -> float:
        """The speed under which traffic is slow: the higher of the default limit and a given one; 0 with neither."""
        limits = self.limit(), self._default_limit()
        return max((limit.value for limit in limits if limit and limit.side == BELOW), default=0.0)

    def _default_limit(self) -> Limit | None:
        learned, variable = self._learned, self._learned.variable
        if variable.follows_demand or not (in_base := learned.free_flow.in_base_regime()):
            return None
        free_flow = in_base
        for era in learned.bank.regimes.eras:
            changed = float(from_base(era.knots, np.array([in_base]))[0])
            free_flow = changed if self._is_new_normal(era, free_flow, changed) else free_flow
        return Limit(BELOW if variable.jam_side < 0 else ABOVE, round(jam_line(free_flow, variable), 1))

    def _is_new_normal(self, era: Era, free_flow: float, changed: float) -> bool:
        """Whether the default limit moves with a lasting change, which took the free flow to ``changed``.

        It follows a new speed limit. It must not follow a blizzard or a week-long queue, which would then be clear.
        """
        learned, doubt, side = self._learned, self._learned.doubt, self._learned.variable.jam_side
        is_faster = side * (changed - free_flow) <= 0
        if is_faster or any(first <= era.start <= last for first, last in doubt.accepted):
            return True
        if doubt.episode and era.start >= doubt.episode.since:
            return False
        is_jammed = side * (changed - jam_line(free_flow, learned.variable)) > 0
        return learned.bank.regimes.length_s(era, learned.time) >= (_NEW_NORMAL_JAM_S if is_jammed else _NEW_NORMAL_S)

    def warn(self, rows: Doubles2, observed: float | None, is_faulty: bool, is_sound: bool) -> dict[str, Any] | None:
        """Move the state on, given the forecast that has just been made, and return the message's field.

        ``is_faulty`` says that the detector is silent, stuck or out of range. ``is_sound`` says that the reading is
        whole and not in doubt, without which the forecast is not trusted to raise ``expected``.
        """
        if (limit := self.limit()) is None:
            self.state = CLEAR
            return None
        learned, chance = self._learned, self._chance.of_passing(limit, rows)
        is_past = observed is not None and limit.is_passed_by(observed)
        is_likely = is_sound and chance >= (_RAISED_AT if self.state == CLEAR else _LOWERED_AT)
        called_for = NOW if is_past else EXPECTED if is_likely else CLEAR
        if not self._holds_against(called_for, limit, None if is_faulty else observed):
            self.state, self._reason_at = called_for, learned.time
        value = int(limit.value) if limit.value == int(limit.value) else limit.value
        warning = {limit.side: value, "within_s": self._within_s, "chance": round(chance, 3), "state": self.state}
        has_recent_reading = learned.time - learned.value_time < _RECENT_INTERVALS * self._interval_s
        if not is_past and (is_faulty or not has_recent_reading):
            warning["known"] = False
        return warning

    def _holds_against(self, called_for: str, limit: Limit, reading: float | None) -> bool:
        """Whether the present state stays for now, though the newest interval calls for a milder one."""
        if WARNING_STATES.index(called_for) >= WARNING_STATES.index(self.state):
            return False
        is_unsettled = reading is None or (self.state == NOW and abs(reading - limit.value) <= _NEAR * limit.value)
        return 0 <= self._learned.time - self._reason_at <= (self._within_s if is_unsettled else _HELD_S)

    def save(self) -> list[Any]:
        return [self.state, self._reason_at]

    def load(self, saved: list[Any]) -> None:
        self.state, self._reason_at = WARNING_STATES[WARNING_STATES.index(saved[0])], int(saved[1])
