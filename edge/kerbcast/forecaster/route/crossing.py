"""One interval along a whole route: each section's speed, with a stand-in where its station gave none.

A section's *slowdown* is the logarithm of its free speed over its speed. A queue slows neighbouring sections alike, so
a station that has been missing for a while is estimated from the slowdowns of the nearest known ones on either side.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from kerbcast.bundle.route import CRAWL_KMH, Route
from kerbcast.variables import JAM_SHARE, SPEED

Speeds = Sequence[float | None]
"""In km/h, for each section; None where its station gave no reading."""

HELD_S = 900
"""A station's last reading stands in for it for this long."""
_MOST_UNKNOWN_SHARE = 1 / 3  # of the route's length, for the whole to count as known,
_LONGEST_UNKNOWN_KM = 3.0  # and the longest run of road with no station, which could hide a whole queue
_LEAST_READ_SHARE = 1 / 3  # with readings for less of the road than this, there is no travel time at all


class Crossing(NamedTuple):
    """What a route's stations show of one interval."""

    speeds_kmh: list[float]
    estimated: list[int]  # the sections whose stations gave no sound reading
    seconds: float  # NaN if too little of the road was read
    is_known: bool  # whether enough of it was, to tell drivers


def crossing_of(route: Route, speeds: Speeds, doubted: Collection[int], earlier: Sequence[Speeds]) -> Crossing:
    """``doubted`` are the sections whose readings come from faulty detectors.

    ``earlier`` are the sound readings of the intervals within HELD_S before, the latest first.
    """
    read = [None if i in doubted and not _is_in_a_queue(route, speeds, i) else each for i, each in enumerate(speeds)]
    estimated = [i for i, speed in enumerate(speeds) if speed is None or i in doubted]
    if not estimated:
        measured: list[float] = read  # type: ignore[assignment]
        return Crossing(measured, estimated, route.seconds_at(measured), True)
    filled = [
        speed or next(filter(None, (row[i] for row in earlier)), None) or _from_neighbours(route, read, i)
        for i, speed in enumerate(read)
    ]
    read_km = sum(length for length, speed in zip(route.lengths_km, read, strict=True) if speed)
    seconds = route.seconds_at(filled) if read_km >= _LEAST_READ_SHARE * route.length_km else math.nan
    return Crossing(filled, estimated, seconds, _is_known(route, estimated))


def is_slow(route: Route, section: int, speed_kmh: float | None) -> bool:
    """Whether a section is in a queue at this speed."""
    return speed_kmh is not None and speed_kmh < JAM_SHARE * route.free_kmh[section]


def _is_in_a_queue(route: Route, speeds: Speeds, section: int) -> bool:
    """A detector in a standstill looks stuck. Its slow reading is used if the next station either way is slow too."""
    beside = (i for i in (section - 1, section + 1) if 0 <= i < len(speeds))
    return is_slow(route, section, speeds[section]) and any(is_slow(route, i, speeds[i]) for i in beside)


def _from_neighbours(route: Route, speeds: Speeds, section: int) -> float:
    sides = (range(section - 1, -1, -1), range(section + 1, len(speeds)))
    nearest = (
        next((math.log(route.free_kmh[i] / speed) for i in side if (speed := speeds[i])), None) for side in sides
    )
    slowdowns = [each for each in nearest if each is not None] or [0.0]
    constant, before, after = route.stand_ins[section]
    slowdown = constant + before * slowdowns[0] + after * slowdowns[-1]
    return min(max(route.free_kmh[section] * math.exp(-slowdown), CRAWL_KMH), SPEED.most)


def _is_known(route: Route, estimated: list[int]) -> bool:
    unknown_km = run_km = 0.0
    for before, section in zip([-2, *estimated], estimated, strict=False):
        length_km = route.lengths_km[section]
        unknown_km, run_km = unknown_km + length_km, length_km + (run_km if section == before + 1 else 0.0)
        if run_km > _LONGEST_UNKNOWN_KM:
            return False
    return unknown_km <= _MOST_UNKNOWN_SHARE * route.length_km + 1e-9
