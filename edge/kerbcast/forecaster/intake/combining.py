"""One interval's value from the parts that came for it: counts add up, and other variables are averaged."""

import math
from dataclasses import dataclass, field

from kerbcast.forecaster.intake import lanes as shares
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.intake.lanes import Lane

ENOUGH_COUNTED = 0.8  # of a lane's spans, for its count to be scaled up rather than dropped
ENOUGH_AVERAGED = 0.5  # of all the lanes' spans, for their mean to stand for the interval
ONLY_LANE = ""  # the name of the lane of a detector that declares none
_DECIMALS = 6  # a sum of shared-out totals is rounded to this many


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
        return name not in counts or (counts[name] == 0 and shares.reads_only_zeros(lanes[name]))

    dead = tuple(filter(is_dead, lanes))
    if len(lanes) < declared:
        return Interval(start, math.nan, whole=False, lanes=(*dead, "never heard from"))
    if dead:  # with no count at all it is the detector that is out, and not a lane
        return Interval(start, shares.estimate_total(lanes, counts, hour), whole=False, lanes=dead if counts else ())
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
