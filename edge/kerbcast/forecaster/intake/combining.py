"""One interval's value from the lanes and spans that came for it, even when a lane is dead.

Counts add up, and other variables are averaged. A dead lane is made up for by its usual share of the station's count.
"""

import math
from dataclasses import dataclass, field

from kerbcast.series import Interval

_HOURS = 24
_HOUR_MEMORY, _DAY_MEMORY = 0.97, 0.998  # what one interval leaves of the counts that shares are taken from
_DAY_WEIGHT = 30.0  # an hour's share is drawn towards the all-day one, as if by this many vehicles
_FEWEST_VEHICLES = 100.0
_LEAST_SHARE = 0.1
_DEAD_AFTER = 12.0  # a lane that reads 0 while this many vehicles should have used it is not just quiet

ENOUGH_COUNTED = 0.8  # of a lane's spans, for its count to be scaled up rather than dropped
ENOUGH_AVERAGED = 0.5  # of all the lanes' spans, for their mean to stand for the interval
ONLY_LANE = ""  # the name of the lane of a detector that declares none
_DECIMALS = 6  # a sum of shared-out totals is rounded to this many


@dataclass
class Lane:
    """What is known of one lane."""

    counts: list[float] = field(default_factory=lambda: [0.0] * (_HOURS + 1))  # by local hour, then all day
    reached: int = 0  # the start of its last sample
    absent: bool = False  # it has been given up on, so no interval waits for it
    missed: float = 0.0  # the vehicles that it should have counted while it has read 0
    misfit: float = 0.0  # over the same time: positive if the other lanes have taken its traffic


def share_of(lanes: dict[str, Lane], names: set[str], hour: int) -> float:
    """The part of the station's traffic that these lanes carry at this hour; NaN until enough has been seen."""
    day, now = (sum(lane.counts[i] for lane in lanes.values()) for i in (_HOURS, hour))
    if day < _FEWEST_VEHICLES:
        return math.nan
    own_day, own_now = (sum(lanes[name].counts[i] for name in names) for i in (_HOURS, hour))
    return (own_now + _DAY_WEIGHT * own_day / day) / (now + _DAY_WEIGHT)


def learn_shares(lanes: dict[str, Lane], counts: dict[str, float], hour: int) -> None:
    for name, count in counts.items():
        own = lanes[name].counts
        own[hour], own[_HOURS] = _HOUR_MEMORY * own[hour] + count, _DAY_MEMORY * own[_HOURS] + count


def watch_zeros(lanes: dict[str, Lane], counts: dict[str, float], hour: int, expected: float) -> None:
    """Gather evidence against lanes that read 0 while the others count. ``expected`` is the profile's total."""
    total, others = math.fsum(counts.values()), share_of(lanes, {name for name in counts if counts[name]}, hour)
    for name, count in counts.items():
        lane = lanes[name]
        if count:
            lane.missed = lane.misfit = 0.0
        elif others >= _LEAST_SHARE:
            lane.missed += total / others * share_of(lanes, {name}, hour)
            if not math.isnan(expected):
                lane.misfit = 0.95 * lane.misfit + abs(total / others - expected) - abs(total - expected)


def reads_only_zeros(lane: Lane) -> bool:
    return lane.missed >= _DEAD_AFTER


def estimate_total(lanes: dict[str, Lane], counts: dict[str, float], hour: int) -> float:
    """From the lanes that counted. One that reads 0 is dead, unless the others have its traffic: then it is closed."""
    sound = {name for name in counts if not reads_only_zeros(lanes[name]) or lanes[name].misfit > 0}
    share = share_of(lanes, sound, hour)
    return float(round(math.fsum(counts[name] for name in sound) / share)) if share >= _LEAST_SHARE else math.nan


@dataclass
class Parts:
    """The samples of one interval."""

    lanes: dict[str, dict[str, list[float | None]]] = field(default_factory=dict)
    """By lane, and then by the span's start: a value, and the flow behind it."""
    extra: float = 0.0  # the sum of second values for spans that already had one
    estimated: bool = False  # a running total's rise was shared between this interval and another
    closed: bool = False  # it went out incomplete, and is kept in case the rest comes
    inputs: int = 0  # the samples that have come since it last went out
    covered_less_clear: int = 0  # of the parts with no vehicles: those with some standing there, less those with none

    def spans_of(self, lane: str) -> int:
        """How many spans a lane has reported, with a value or without."""
        return len(self.lanes.get(lane, ()))

    def values_of(self, lane: str) -> list[float]:
        """A lane's values, without those that it reported as missing."""
        return [value for value, _ in self.lanes.get(lane, {}).values() if value is not None]


def lane_counts(parts: Parts, lanes: dict[str, Lane], spans: int) -> dict[str, float]:
    """The count of each lane that gave enough of its ``spans``, scaled up to all of them."""
    values = {name: parts.values_of(name) for name in lanes}
    return {
        name: math.fsum(own) * spans / len(own) for name, own in values.items() if len(own) >= ENOUGH_COUNTED * spans
    }


def add_up(start: int, parts: Parts, lanes: dict[str, Lane], declared: int, spans: int, hour: int) -> Interval:
    """A flow. A dead lane's part is estimated from the shares that the lanes usually have at this local ``hour``."""
    counts = lane_counts(parts, lanes, spans)
    every_span_counted = all(len(parts.values_of(name)) >= spans for name in lanes)
    whole = every_span_counted and not parts.estimated and not parts.extra
    if declared == 1:
        return Interval(start, round(counts.get(ONLY_LANE, math.nan), _DECIMALS), whole, extra=parts.extra)

    def is_dead(name: str) -> bool:
        return name not in counts or (counts[name] == 0 and reads_only_zeros(lanes[name]))

    dead = tuple(filter(is_dead, lanes))
    if len(lanes) < declared:
        return Interval(start, math.nan, whole=False, lanes=(*dead, "never heard from"))
    if dead:  # with no count at all it is the detector that is out, and not a lane
        return Interval(start, estimate_total(lanes, counts, hour), whole=False, lanes=dead if counts else ())
    return Interval(start, round(math.fsum(counts.values()), _DECIMALS), whole, extra=parts.extra)


def average(start: int, parts: Parts, lanes: dict[str, Lane], declared: int, spans: int, is_speed: bool) -> Interval:
    """A speed, occupancy or travel time, weighted by flow if every part gives its flow.

    Parts with a speed of 0 are left out while any other part has a speed, as they are mostly lanes or spans that no
    vehicle passed. If none has, the interval is 0, and ``standstill.py`` says what that means.
    """
    pairs = [(value, flow) for lane in parts.lanes.values() for value, flow in lane.values() if value is not None]
    if leaves_out_zeros := is_speed and any(value for value, _ in pairs):
        pairs = [(value, flow) for value, flow in pairs if value]

    def answers_of(lane: str) -> int:  # a span with no vehicles has no speed, and is not a gap
        return sum(value is not None or flow == 0 for value, flow in parts.lanes.get(lane, {}).values())

    def untimed_of(lane: str) -> int:  # vehicles passed, and have no part in the mean
        return sum(leaves_out_zeros and value == 0 and bool(flow) for value, flow in parts.lanes.get(lane, {}).values())

    answered, expected = sum(map(answers_of, lanes)), spans * declared
    whole = answered >= expected and not any(map(untimed_of, lanes))
    dead = tuple(name for name in lanes if answers_of(name) == untimed_of(name)) if answered and declared > 1 else ()
    if not pairs or answered < ENOUGH_AVERAGED * expected:
        return Interval(start, math.nan, whole, dead, empty=whole)
    weights = [flow or 0.0 for _, flow in pairs]
    vehicles = math.fsum(weights)
    if not vehicles or any(flow is None for _, flow in pairs):
        weights = [1.0] * len(pairs)
    total = math.fsum(value * weight for (value, _), weight in zip(pairs, weights, strict=True))
    is_covered = parts.covered_less_clear > 0 if parts.covered_less_clear else None
    return Interval(start, total / math.fsum(weights), whole, dead, vehicles=vehicles, is_covered=is_covered)
