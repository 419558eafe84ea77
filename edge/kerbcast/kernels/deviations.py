"""How far stretches of readings lie from the profile, which is how a change of regime is noticed."""

import math

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.compiler.binding import inner, kernel

_RATIO, _WEIGHT = range(2)  # rows of the scratch space


@inner
def _weighted_median(work: Doubles2) -> float:
    """The least ratio that, with those below it, has half of the weight."""
    total, median = 0.0, math.inf
    for weight in work[_WEIGHT]:
        total += weight
    for ratio in work[_RATIO]:
        below = 0.0
        for other in range(work.shape[1]):
            below += work[_WEIGHT, other] * (work[_RATIO, other] <= ratio)
        if below >= total / 2:
            median = min(median, ratio)
    return median


@kernel
def by_window(
    seen: Doubles, expected: Doubles, per_hour: int, least: float, weighted: bool, work: Doubles2, out: Doubles
) -> None:
    """For each window, newest first, the median over its hours of log(seen / expected). Busy hours weigh more, if
    ``weighted``.

    ``work`` has two rows, and a column for each hour of a window. A hundredth of the mean hour and ``least`` are added
    to both sides of a ratio, so that an empty hour has one.
    """
    hours, end = work.shape[1], len(seen)
    for window in range(len(out)):
        cushion = least
        for hour in range(hours):
            work[_RATIO, hour] = work[_WEIGHT, hour] = 0.0
            for i in range(end - per_hour, end):
                work[_RATIO, hour] += seen[i]
                work[_WEIGHT, hour] += expected[i]
            cushion, end = cushion + 0.01 * work[_WEIGHT, hour] / hours, end - per_hour
        for hour in range(hours):
            work[_RATIO, hour] = math.log((work[_RATIO, hour] + cushion) / (work[_WEIGHT, hour] + cushion))
            work[_WEIGHT, hour] = work[_WEIGHT, hour] + cushion if weighted else 1.0
        out[window] = _weighted_median(work)
