"""From the forecast of a route's travel time to the trips that drivers will make.

The series is the sum of the sections' times at one moment. A driver meets each section later than the last, so a trip
takes about what that sum will be at the middle of the trip. Its bounds are read off the band in the same way.
"""

from bisect import bisect_right
from collections.abc import Sequence

LEAVING_IN_S = (0, 900, 1800, 3600)
"""After the end of the origin's interval."""
_ROUNDS = 2  # the middle of a trip depends on its length, so each is worked out from the last guess


def trips_of(
    interval_s: int, horizons_s: Sequence[int], observed: float | None, rows: list[list[float]]
) -> list[dict[str, int]]:
    """``rows`` are the value, lower and upper bound for each horizon. Beyond the last, the forecast stays as it is."""
    middles_s = [horizon_s - interval_s / 2 for horizon_s in horizons_s]
    if observed is not None:  # no trip is surer than the nearest forecast, so the present gets that one's band
        nearest = rows[0]
        middles_s, rows = [-interval_s / 2, *middles_s], [[each + observed - nearest[0] for each in nearest], *rows]
    trips = []
    for leaving_s in LEAVING_IN_S:
        value = lower = upper = rows[0][0]
        for _ in range(_ROUNDS):
            value, lower, upper = _between(middles_s, rows, leaving_s + value / 2)
        trips.append(
            {"leaving_in_s": leaving_s, "value": round(value), "lower": max(int(lower), 0), "upper": int(upper) + 1}
        )
    return trips


def _between(times: list[float], rows: list[list[float]], time: float) -> list[float]:
    """On the straight line between the two rows that a time lies between."""
    after = bisect_right(times, time)
    if after in (0, len(times)):
        return rows[min(after, len(times) - 1)]
    share = (time - times[after - 1]) / (times[after] - times[after - 1])
    return [early + share * (late - early) for early, late in zip(rows[after - 1], rows[after], strict=True)]
