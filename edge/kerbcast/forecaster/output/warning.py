"""The warning in a forecast message: the limit, the chance of passing it, and a state that does not flicker.

The warning says what the readings show of the road. Whether to trust the readings is for ``quality`` to say. So a
reading past the limit always gives ``now``: a missed queue does more harm than a needless sign.

Nothing is trained for the limit. The chance of passing it soon combines two witnesses: the forecast's band, read as a
Student t distribution of three degrees of freedom on each side, and the share of the nearest past trajectories that
went on to pass the limit.
"""

from dataclasses import InitVar, dataclass
from functools import cache
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bank.bank import Bank
from kerbcast.bank.regimes import to_base
from kerbcast.bundle.limit import Limit
from kerbcast.forecaster.model.model import Model
from kerbcast.kernels import stack as kernel
from kerbcast.kernels.layout import to_working
from kerbcast.methods.stack import Stack

_HALF_HOUR_S = 1800
_MOST_NEIGHBOURS = 40
_NO_NEIGHBOURS = np.zeros(0, np.int64)

CLEAR, EXPECTED, NOW = WARNING_STATES = ("clear", "expected", "now")
_RAISED_AT = 0.5  # the chance at which ``expected`` begins
_LOWERED_AT = 0.25  # and under which it ends
_HELD_S = 600  # a state outlasts its last reason by this long
_NEAR = 0.15  # while readings are within this share of the limit, a jam outlasts its last one by the whole window
_RECENT_INTERVALS = 2  # with no reading in so many, nothing is known of the road


def window_s(interval_s: int) -> int:
    """How far ahead a warning looks: the whole intervals in half an hour, or else one."""
    return max(_HALF_HOUR_S // interval_s, 1) * interval_s


@cache
def band_in_scales(level: float) -> float:
    """The half-width of a band that holds this share of a t distribution. It is found by bisection."""
    share, low, high = (1 + level) / 2, 0.0, 100.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if kernel.t3_below(middle) < share else (low, middle)
    return low


class Chance:
    """For the forecast that a stack has just made."""

    def __init__(self, bank: Bank, stack: Stack, level: float) -> None:
        self._bank, self._band_in_scales = bank, band_in_scales(level)
        self._steps = window_s(bank.calendar.interval_s) // bank.calendar.interval_s
        self._horizons = max(int(np.searchsorted(bank.steps, self._steps, side="right")), 1)
        self._neighbours = stack.neighbours

    def of_passing(self, limit: Limit, rows: Doubles2) -> float:
        """In any interval of the window. ``rows`` are the value, lower and upper bound for each horizon."""
        bank, knots, member = self._bank, self._bank.regimes.current, self._neighbours
        in_base = float(to_base(knots, np.array([limit.value]))[0]) if knots.size else limit.value
        edge = to_working(in_base, bank.units)
        question = kernel.Question(
            float(limit.value), float(edge), limit.sign, self._steps, self._horizons, self._band_in_scales
        )
        nearest = member.nearest(_MOST_NEIGHBOURS) if member else _NO_NEIGHBOURS
        return kernel.chance(bank.view, bank.head, rows, nearest, question)


@dataclass
class Warner:
    """One series' warnings."""

    model: InitVar[Model]
    state: str = CLEAR
    _reason_at: int = 0  # the last interval that called for this state

    def __post_init__(self, model: Model) -> None:
        self._model, self._chance = model, Chance(model.bank, model.stack, model.task.level)
        self._interval_s = model.task.calendar.interval_s
        self._within_s = window_s(self._interval_s)

    def warn(self, rows: Doubles2, observed: float | None, is_faulty: bool, is_sound: bool) -> dict[str, Any] | None:
        """Move the state on, given the forecast that has just been made, and return the message's field.

        ``is_faulty`` says that the detector is silent, stuck or out of range. ``is_sound`` says that the reading is
        whole and not in doubt, without which the forecast is not trusted to raise ``expected``.
        """
        if (limit := self._model.limits.in_force()) is None:
            self.state = CLEAR
            return None
        model, chance = self._model, self._chance.of_passing(limit, rows)
        is_past = observed is not None and limit.is_passed_by(observed)
        is_likely = is_sound and chance >= (_RAISED_AT if self.state == CLEAR else _LOWERED_AT)
        called_for = NOW if is_past else EXPECTED if is_likely else CLEAR
        if not self._holds_against(called_for, limit, None if is_faulty else observed):
            self.state, self._reason_at = called_for, model.time
        value = int(limit.value) if limit.value == int(limit.value) else limit.value
        warning = {limit.side: value, "within_s": self._within_s, "chance": round(chance, 3), "state": self.state}
        has_recent_reading = model.time - model.value_time < _RECENT_INTERVALS * self._interval_s
        if not is_past and (is_faulty or not has_recent_reading):
            warning["known"] = False
        return warning

    def _holds_against(self, called_for: str, limit: Limit, reading: float | None) -> bool:
        """Whether the present state stays for now, though the newest interval calls for a milder one."""
        if WARNING_STATES.index(called_for) >= WARNING_STATES.index(self.state):
            return False
        is_unsettled = reading is None or (self.state == NOW and abs(reading - limit.value) <= _NEAR * limit.value)
        return 0 <= self._model.time - self._reason_at <= (self._within_s if is_unsettled else _HELD_S)
