"""From a route's pictures and its forecast to the trips that drivers will make.

The series is the sum of the sections' times at one moment. A driver meets each section later than the last, so a trip
takes about what that sum will be at the middle of the trip. Its bounds are read off the band in the same way.

The sum has lost the shape of the queue, which says much about the next few minutes. So on an ordinary day, trees that
see every section's speed have a say in the trip that leaves now. In an incident no history is like the present. The
trip is then worked out from the counts: the vehicles that are ahead of a driver, over the rate at which they get out.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbcast.bundle.archive import Part
from kerbcast.bundle.route import CRAWL_KMH, Route
from kerbcast.clock import HOUR_S
from kerbcast.methods.trees import Trees, graph_of
from kerbcast.route.halts import JAM_KMH
from kerbcast.route.picture import Picture
from kerbcast.route.usual import Usual
from kerbcast.route.view import KEPT_PICTURES

LEAVING_IN_S = (0, 900, 1800, 3600)
"""After the end of the origin's interval."""
_ROUNDS = 2  # the middle of a trip depends on its length, so each is worked out from the last guess
_TREES_SHARES = (0.7, 0.2, 0.0, 0.0)
"""For each time of leaving. The trees alone were better on two real freeways, and the series on a ring road."""
_RISE = 1.02  # a sum that is this many times the last one is building
_LEAST_LEFT_S = 1200  # an incident is expected to last this much longer, or as long again as it has lasted
_LEAST_OUTFLOW = 0.05  # of the peak count
_HELD_UP = 1.5  # a road is still held up while its trip is this many times what it would be if it cleared now
_WAVE_KMH = 12.0  # at which a queue's waves run back; at this speed a queue is half as dense as a jam
_SURE_SHARE, _SURE_TO_LAST = 0.6, 0.2  # a trip takes at least this share of the sum, up to this share of a jam's age
_INCIDENT_BAND = (0.65, 1.6)  # times the trip if the road cleared now, and if it did not; chosen on simulated roads


class Trip(NamedTuple):
    """In seconds."""

    value: float
    lower: float
    upper: float
    at_least: float = 0.0  # what it would take even if its queue began to clear now; 0 if that is not worked out

    def moved_to(self, value: float) -> "Trip":
        """With a band that is as wide for its size."""
        ratio = value / max(self.value, 1e-9)
        return Trip(value, ratio * self.lower, ratio * self.upper)

    def as_field(self, leaving_in_s: int) -> dict[str, int]:
        """For a forecast message."""
        bounds = {"lower": max(int(self.lower), 0), "upper": int(self.upper) + 1}
        return {"leaving_in_s": leaving_in_s, "value": round(self.value), **bounds}


def trips_of(interval_s: int, horizons_s: Sequence[int], observed: float | None, rows: list[list[float]]) -> list[Trip]:
    """For each of LEAVING_IN_S, by the series alone. ``rows`` are the value, lower and upper bound for each horizon.

    Beyond the last, the forecast stays as it is.
    """
    middles_s = [horizon_s - interval_s / 2 for horizon_s in horizons_s]
    if observed is not None:  # no trip is surer than the nearest forecast, so the present gets that one's band
        nearest = rows[0]
        middles_s, rows = [-interval_s / 2, *middles_s], [[each + observed - nearest[0] for each in nearest], *rows]
    trips = []
    for leaving_s in LEAVING_IN_S:
        trip = rows[0]
        for _ in range(_ROUNDS):
            trip = _between(middles_s, rows, leaving_s + trip[0] / 2)
        trips.append(Trip(*trip))
    return trips


def _between(times: list[float], rows: list[list[float]], time: float) -> list[float]:
    """On the straight line between the two rows that a time lies between."""
    after = bisect_right(times, time)
    if after in (0, len(times)):
        return rows[min(after, len(times) - 1)]
    share = (time - times[after - 1]) / (times[after] - times[after - 1])
    return [early + share * (late - early) for early, late in zip(rows[after - 1], rows[after], strict=True)]


def recent(pictures: list[Picture], interval_s: int) -> list[Picture]:
    """The newest picture and those of the intervals before it, newest first. One that is missing repeats the next."""
    by_time, found = {picture.time: picture for picture in pictures if picture.seconds}, [pictures[-1]]
    for step in range(1, KEPT_PICTURES):
        found.append(by_time.get(found[0].time - step * interval_s, found[-1]))
    return found


def shape_of(route: Route, pictures: list[Picture], now: Usual) -> list[float]:
    """What the trees see. ``pictures`` are from ``recent``. Bundles depend on the order, so only add at the end."""
    speeds, sums = pictures[0].speeds_kmh, [picture.seconds or route.free_s for picture in pictures]
    return [
        *map(float.__truediv__, map(float, speeds), route.free_kmh),
        *(speed / earlier for speed, earlier in zip(speeds, pictures[1].speeds_kmh, strict=True)),
        *(sums[0] / other for other in (route.free_s, now.seconds, *sums[1:])),
        now.later_seconds / now.seconds,
        now.hour,
        now.sort,
    ]


def shape_width(route: Route) -> int:
    """How many numbers ``shape_of`` gives."""
    return 2 * len(route.sections) + KEPT_PICTURES + 4


class TripTrees:
    """They give the logarithm of the trip that leaves now over the present sum."""

    def __init__(self, part: Part, route: Route) -> None:
        self._route, self._row = route, np.zeros((1, shape_width(route)), np.float32)
        self.graph = graph_of(part)
        self._trees = Trees(self.graph, self._row, 1)
        self.shape = self._trees.shape

    def corrected(self, trips: list[Trip], pictures: list[Picture], now: Usual, trust: float) -> list[Trip]:
        """``trust`` is from 0 to 1. It falls as a jam goes beyond what the history holds."""
        self._row[0] = shape_of(self._route, pictures, now)
        ratio = (pictures[0].seconds or 0) * math.exp(min(self._trees.run().item(), 2)) / max(trips[0].value, 1e-9)
        return [
            trip.moved_to(trip.value * ratio ** (trust * share))
            for trip, share in zip(trips, _TREES_SHARES, strict=True)
        ]


def _is_building(pictures: list[Picture], has_incident: bool) -> bool:
    """Whether a queue is growing. Outside an incident one rise, or one slow section, is mostly chance."""
    now, last, before_last = (picture.seconds or 0 for picture in pictures[:3])
    if has_incident:
        return now >= last
    return now > _RISE * last > _RISE**2 * before_last and any(len(queue) > 1 for queue in pictures[0].queues())


def _no_less_than(trips: list[Trip], least_s: float) -> list[Trip]:
    """With the trip that leaves now raised to a time. Its lower bound stays."""
    first, *later = trips
    return (
        [first._replace(value=least_s, upper=first.upper + least_s - first.value), *later]
        if first.value < least_s
        else trips
    )


def on_speeds_alone(trips: list[Trip], route: Route, pictures: list[Picture], incident_age_s: int) -> list[Trip]:
    """While a queue builds, the trip is no shorter than the present sum. The age is 0 with no incident."""
    sums, speeds = [picture.seconds or 0 for picture in pictures], pictures[0].speeds_kmh
    first, *later = _no_less_than(trips, sums[0]) if _is_building(pictures, incident_age_s > 0) else trips
    cleared_s = sums[0]
    for section in (section for queue in pictures[0].queues() for section in queue):
        # The slower a queue, the nearer it is to a jam's density, and the longer it takes to drain at full flow.
        draining_kmh = JAM_KMH * (1 + speeds[section] / _WAVE_KMH)
        cleared_s -= HOUR_S * route.lengths_km[section] * max(1 / speeds[section] - 1 / draining_kmh, 0)
    lasting_s = min(_SURE_SHARE * min(sums), _SURE_TO_LAST * incident_age_s)
    return [first._replace(at_least=max(cleared_s, lasting_s)), *later]


def in_an_incident(
    trips: list[Trip], route: Route, interval_s: int, pictures: list[Picture], peaks: list[float], age_s: int
) -> list[Trip]:
    """``peaks`` are the stations' busy counts, and ``age_s`` is how long the incident has lasted."""
    sum_s, left_s = pictures[0].seconds or 0, max(_LEAST_LEFT_S, age_s)
    if pictures[0].shut_after:  # nobody knows when it will open, so no trip is shorter than the crawl through its queue
        return [Trip(max(value, sum_s), lower, max(upper, sum_s + left_s)) for value, lower, upper, _ in trips]
    if (times := _by_the_counts(route, interval_s, pictures[0], peaks)) is None:
        return on_speeds_alone(trips, route, pictures, age_s)
    staying_s, cleared_s = times
    value = staying_s if staying_s <= left_s else left_s + (staying_s - left_s) * cleared_s / staying_s
    lower_s, is_held_up = _INCIDENT_BAND[0] * cleared_s, staying_s >= _HELD_UP * cleared_s
    first = Trip(value, lower_s, _INCIDENT_BAND[1] * staying_s, cleared_s if is_held_up else lower_s)
    # The series has only the sum to go on, so the later trips' delays are scaled as the first one's was.
    scale = min(max(value - route.free_s, 0) / max(trips[0].value - route.free_s, 1), 1)
    trips, later = [first], trips[1:]
    for trip in later:
        scaled_s = min(trip.value, route.free_s + scale * (trip.value - route.free_s))
        trips.append(Trip(scaled_s, min(trip.lower, scaled_s, lower_s), trip.upper))
    return _no_less_than(trips, min(sum_s, _LEAST_LEFT_S)) if is_held_up and _is_building(pictures, True) else trips


def _by_the_counts(route: Route, interval_s: int, picture: Picture, peaks: list[float]) -> tuple[float, float] | None:
    """The next trip if each queue's outflow stays as it is, and if it rose to the peak now. None without the counts.

    Counts are taken as shares of each station's peak, which allows for ramps and for lanes that come and go. A section
    holds its count times its travel time, but no more than a jam does.
    """
    shares = [
        None if count is None or not peak > 0 else count / peak
        for count, peak in zip(picture.counts, peaks, strict=True)
    ]
    staying_s = cleared_s = picture.seconds or 0
    queues = picture.queues()
    for queue in queues:
        at_the_head = [share for share in shares[queue[-1] : queue[-1] + 3] if share is not None]
        if not at_the_head:
            return None
        outflow = max(*at_the_head[:2], _LEAST_OUTFLOW)
        held_s = 0.0  # the vehicles in the queue, in seconds of peak flow
        for section in queue:
            length_km, share = route.lengths_km[section], shares[section]
            section_s, jam_s = HOUR_S * length_km / picture.speeds_kmh[section], HOUR_S * length_km / JAM_KMH
            is_crawling = picture.speeds_kmh[section] <= CRAWL_KMH
            held_s += jam_s if is_crawling else min(section_s * (outflow if share is None else share), jam_s)
            staying_s, cleared_s = staying_s - section_s, cleared_s - section_s
        if queue is queues[0] and queue[0] and (inflow := shares[queue[0] - 1]) is not None:
            room_s = HOUR_S * route.edges_km[queue[0]] / JAM_KMH * max(1 - outflow, 0)
            held_s = max(held_s + min((inflow - outflow) * interval_s, room_s), 0)  # by when the next drivers join it
        staying_s, cleared_s = staying_s + held_s / outflow, cleared_s + held_s / max(outflow, 1)
    return (max(staying_s, route.free_s), max(cleared_s, route.free_s)) if queues else None
