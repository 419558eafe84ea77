"""The chance that a reading passes a limit soon. Nothing is trained for the limit.

Two witnesses are combined: the forecast's band, read as a Student t distribution of three degrees of freedom on each
side, and the share of the nearest past trajectories that went on to pass the limit.
"""

import math

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle.limit import Limit
from kerbcast.kernels.layout import FILLED, to_working
from kerbcast.models.bank import Bank
from kerbcast.models.neighbours import Neighbours
from kerbcast.models.regimes import to_base
from kerbcast.models.stack import Stack

_HALF_HOUR_S = 1800
_MOST_NEIGHBOURS = 40
_NEIGHBOURS_SHARE = 0.2  # of the chance; a few dozen trajectories are a noisy witness
_KEPT_OF_GAP = 0.6  # of how far the present reading lies from a neighbour's, in the path that follows it
_LEAST_WIDTH = 1e-6
_ROOT_3 = math.sqrt(3)


def window_s(interval_s: int) -> int:
    """How far ahead a warning looks: the whole intervals in half an hour, or else one."""
    return max(_HALF_HOUR_S // interval_s, 1) * interval_s


def _t3_below(x: float) -> float:
    """The distribution function of Student's t with three degrees of freedom."""
    u = x / _ROOT_3
    return 0.5 + (u / (1 + u * u) + math.atan(u)) / math.pi


def _t3_quantile(share: float) -> float:
    """Of a share above a half, by bisection."""
    low, high = 0.0, 100.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if _t3_below(middle) < share else (low, middle)
    return low


class Chance:
    """For the forecast that a stack has just made."""

    def __init__(self, bank: Bank, stack: Stack, level: float) -> None:
        self._bank, self._band_in_scales = bank, _t3_quantile((1 + level) / 2)
        self._steps = np.arange(1, window_s(bank.calendar.interval_s) // bank.calendar.interval_s + 1)
        self._horizons = max(int(np.searchsorted(bank.steps, self._steps[-1], side="right")), 1)
        self._neighbours = next((each for each in reversed(stack.members) if isinstance(each, Neighbours)), None)

    def of_passing(self, limit: Limit, rows: Doubles2) -> float:
        """In any interval of the window. ``rows`` are the value, lower and upper bound for each horizon."""
        by_band = max(self._by_band(limit, *row) for row in rows[: self._horizons].tolist())
        crossed, count = self._neighbours_that_passed(limit)
        return by_band + _NEIGHBOURS_SHARE * (crossed / count - by_band) if count else by_band

    def _by_band(self, limit: Limit, value: float, lower: float, upper: float) -> float:
        width = value - lower if limit.value < value else upper - value
        return _t3_below(limit.sign * (value - limit.value) * self._band_in_scales / max(width, _LEAST_WIDTH))

    def _neighbours_that_passed(self, limit: Limit) -> tuple[int, int]:
        """How many did, and of how many."""
        bank, knots = self._bank, self._bank.regimes.current
        if self._neighbours is None or not (nearest := self._neighbours.nearest(_MOST_NEIGHBOURS)).size:
            return 0, 0
        in_base = float(to_base(knots, np.array([limit.value]))[0]) if knots.size else limit.value
        filled = bank.tracks[FILLED]
        paths = filled.take(np.minimum(nearest[:, None] + self._steps, bank.head))
        edges = to_working(in_base, bank.units) - _KEPT_OF_GAP * (filled[bank.head] - filled.take(nearest))
        return int(np.count_nonzero(paths.max(1) > edges if limit.sign > 0 else paths.min(1) < edges)), len(nearest)
