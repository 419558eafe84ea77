"""The chance that a reading passes a limit soon. Nothing is trained for the limit.

Two witnesses are combined: the forecast's band, read as a Student t distribution of three degrees of freedom on each
side, and the share of the nearest past trajectories that went on to pass the limit.
"""

from functools import cache

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bank.bank import Bank
from kerbcast.bank.regimes import to_base
from kerbcast.bundle.limit import Limit
from kerbcast.kernels import notes
from kerbcast.kernels.layout import to_working
from kerbcast.methods.stack import Stack

_HALF_HOUR_S = 1800
_MOST_NEIGHBOURS = 40
_NO_NEIGHBOURS = np.zeros(0, np.int64)


def window_s(interval_s: int) -> int:
    """How far ahead a warning looks: the whole intervals in half an hour, or else one."""
    return max(_HALF_HOUR_S // interval_s, 1) * interval_s


@cache
def band_in_scales(level: float) -> float:
    """The half-width of a band that holds this share of a t distribution. It is found by bisection."""
    share, low, high = (1 + level) / 2, 0.0, 100.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if notes.t3_below(middle) < share else (low, middle)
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
        question = notes.Question(
            float(limit.value), float(edge), limit.sign, self._steps, self._horizons, self._band_in_scales
        )
        nearest = member.nearest(_MOST_NEIGHBOURS) if member else _NO_NEIGHBOURS
        return notes.chance(bank.view, bank.head, rows, nearest, question)
