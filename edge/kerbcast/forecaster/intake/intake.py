"""From samples to whole intervals: lanes, short spans, hourly rates and running totals."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, HOUR_S, format_duration, format_time
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake import lanes as shares
from kerbcast.forecaster.intake.grid import JITTER_S, StampGrid
from kerbcast.forecaster.intake.lanes import Lane
from kerbcast.forecaster.intake.reading import COUNT, EVENTS, HEARTBEAT, MAX_LANES, RATE, TOTAL, VEHICLE, Sample
from kerbcast.forecaster.intake.totals import Cursor, RunningTotal
from kerbcast.forecaster.intake.vehicles import Count, VehicleCounter
from kerbcast.series import physical_limit, unit_factor

ENOUGH_COUNTED = 0.8  # of a lane's spans, for its count to be scaled up rather than dropped
ENOUGH_AVERAGED = 0.5
_LONE_LANE_WAIT_S = HOUR_S  # one lane running ahead of all the others is more likely an upload than a failure
_LONGEST_WAIT_S = DAY_S
_MOST_SAMPLES = 100_000


class Interval(NamedTuple):
    """One interval as the detector gave it."""

    time: int
    value: float  # NaN where missing
    whole: bool = True  # False if it is an estimate, or is missing for lack of parts
    lanes: tuple[str, ...] = ()  # those that gave no count
    corrects: bool = False  # it replaces an earlier estimate of the same interval
    crowded: bool = False  # its stamp came too soon after the last for it to be a whole interval
    extra: float = 0.0  # the sum of other values that were given for the same spans
    source: str = ""  # a lane that the message named, though no lanes are declared
    empty: bool = False  # no vehicle passed a working detector, which is why there is no speed


@dataclass
class _Open:
    """The samples of one interval: by lane and then by the span's start, a value and its weight."""

    lanes: dict[str, dict[str, list[float | None]]] = field(default_factory=dict)
    extra: float = 0.0
    estimated: bool = False
    closed: bool = False  # it went out incomplete, and is kept in case the rest comes


class Intake:
    """Gathers a series' samples, and gives each interval once it is whole or cannot become so.

    ``expected`` gives what the profile expects at a time, which tells a dead lane from a closed one.
    """

    def __init__(self, task: Task, expected: Callable[[int], float] = lambda _: math.nan) -> None:
        self._task, self._interval_s, self._expected = task, task.calendar.interval_s, expected
        self.grid = StampGrid()
        self.vehicles = VehicleCounter(task.calendar)
        self._open: dict[int, _Open] = {}
        self._lanes: dict[str, Lane] = {}
        self._totals: dict[str, RunningTotal] = {}
        self._span_s, self._lane_count = self._interval_s, 1
        self._newest_closed = 0
        self._lag_s = 0  # how far one lane has been seen to trail another
        self._last_received: float | None = None

    def add(self, sample: Sample) -> list[Interval]:
        """The intervals that this sample closes, oldest first. Raises ``ReadingError`` if it is refused."""
        if sample.measure in EVENTS:
            return self._counted(self._take_event(sample))
        span, calendar = sample.span_s or self._interval_s, self._task.calendar
        if self._interval_s % span:
            interval = format_duration(self._interval_s)
            raise ReadingError(
                f"a reading of {format_duration(span)} does not divide the {interval} interval", "interval"
            )
        value, start = self._value(sample, span), self.grid.start_of(sample, span, calendar)
        if not sample.span_s and self.grid.is_crowded(start, span):
            if self._task.series.variable == "flow" and sample.measure == COUNT:
                return [self._part_count(start, value)]
            if not self._stands_for_interval(sample, start):
                return []
        time, offset_s = self.grid.place(start, span, calendar)
        self._admit_lane(sample, time)
        self.grid.accept(sample, start, span, time, offset_s)
        whole = span == self._interval_s and sample.lanes == 1
        if whole and sample.measure != TOTAL:
            return [Interval(time, math.nan if value is None else value, source=sample.lane)]
        values, estimated = {time: value}, False
        if sample.measure == TOTAL and value is not None:
            rise = self._totals.setdefault(sample.lane, RunningTotal()).add(time, value, span)
            if rise is None:
                return []
            values = {
                time - i * span: rise.vehicles and rise.vehicles / rise.spans for i in reversed(range(rise.spans))
            }
            estimated = calendar.floor(min(values)) != calendar.floor(time)
        if whole:
            return [
                Interval(at, math.nan if each is None else each, not estimated, corrects=at < time, source=sample.lane)
                for at, each in values.items()
            ]
        self._span_s, self._lane_count = span, sample.lanes
        gathered = [closed for at, each in values.items() for closed in self._gather(sample, at, each, estimated)]
        # Earlier intervals that a total's rise was shared over are not arrivals of their own.
        shared_before = calendar.floor(time) if estimated else 0
        return [closed._replace(corrects=True) if closed.time < shared_before else closed for closed in gathered]

    def _take_event(self, sample: Sample) -> list[Count]:
        counter, time = self.vehicles, sample.time
        if sample.local:  # in the hour that the clocks repeat, take the pass nearest to the last event
            time = self._task.calendar.nearest_at_wall(time, counter.newest)
        instant = time + sample.fraction_s
        if sample.measure != VEHICLE:
            return counter.heartbeat(instant) if sample.measure == HEARTBEAT else counter.sign_of_life(instant)
        speed = math.nan if sample.value is None else sample.value * unit_factor("speed", sample.unit, self._task.unit)
        return counter.vehicle(instant, speed, sample.key, sample.same_within_s or math.inf)

    def _counted(self, counts: list[Count]) -> list[Interval]:
        flow = self._task.series.variable == "flow"
        return [
            Interval(start, vehicles if flow else speed, vehicles == vehicles, corrects=corrects, empty=vehicles == 0)
            for start, vehicles, speed, corrects in counts
        ]

    def _part_count(self, start: int, value: float | None) -> Interval:
        """A count that is shorter than an interval, but does not say so."""
        grid = self.grid
        grid.last_stamp = start
        grid.newest = max(self._task.calendar.floor(start - round(grid.offset_s) + JITTER_S), grid.newest)
        return Interval(grid.newest, math.nan if value is None else value, crowded=True)

    def _stands_for_interval(self, sample: Sample, start: int) -> bool:
        """Of averages, rates or totals that come more often than the interval, the one on the grid is taken."""
        grid, span = self.grid, self._interval_s
        error = grid.error_of(start, span, self._task.calendar)
        if abs(error) <= (max(JITTER_S, (start - grid.last_stamp) / 2) if sample.polled else JITTER_S):
            return True
        grid.last_stamp = start
        if sample.polled:
            return False
        raise ReadingError(
            f"{format_time(start)} is not on the {format_duration(span)} grid; a shorter reading must give its "
            "length in interval_s",
            "interval",
        )

    def _value(self, sample: Sample, span: int) -> float | None:
        value, variable = sample.value, self._task.series.variable
        if value is None or (sample.measure == TOTAL and value >= 0):
            return value
        if sample.measure == RATE:
            value *= span / HOUR_S
        elif sample.unit:
            value *= unit_factor(variable, sample.unit, self._task.unit)
        limit = physical_limit(variable, span)
        if not 0 <= value <= limit:
            raise ReadingError(f"{variable} {value:g} is not from 0 to {limit:g}", "value")
        return float(value)

    def _admit_lane(self, sample: Sample, time: int) -> None:
        """A new name takes the place of a lane that has stopped, as when a loop is renamed."""
        if sample.measure == TOTAL and sample.lane not in self._totals and len(self._totals) >= MAX_LANES:
            del self._totals[next(iter(self._totals))]
        if sample.lanes == 1 and not sample.span_s:
            return
        name = sample.lane if sample.lanes > 1 else ""
        if sample.lanes != self._lane_count:
            if self._lane_count:  # 0 in a state that did not record it
                self._lanes.clear()
                self._open.clear()
            self._lane_count = sample.lanes
        if name not in self._lanes and len(self._lanes) >= sample.lanes:
            stalest = min(self._lanes, key=lambda other: self._lanes[other].reached)
            if time - self._lanes[stalest].reached <= self._interval_s + self._lag_s:
                raise ReadingError(f"lane {brief(sample.lane)} is one more than the {sample.lanes} declared")
            self._lanes[name] = self._lanes.pop(stalest)
        self._lanes.setdefault(name, Lane())

    def _gather(self, sample: Sample, time: int, value: float | None, estimated: bool) -> list[Interval]:
        start, name = self._task.calendar.floor(time), sample.lane if sample.lanes > 1 else ""
        lone = start not in self._open
        record, lane = self._open.setdefault(start, _Open()), self._lanes[name]
        spans = record.lanes.setdefault(name, {})
        if (known := spans.get(str(time), [None])[0]) is not None:
            record.extra += value if value is not None and value != known else 0.0
            return []
        spans[str(time)] = [value, sample.weight]
        record.estimated |= estimated
        front = max(other.reached for other in self._lanes.values() if other is lane or not other.absent)
        if lone and front and time - front > _LONE_LANE_WAIT_S + self._interval_s and not self._is_complete(record):
            return self._drop_excess(time)  # one sample from far ahead may be a wrong stamp, and closes nothing
        if record.closed:
            self._lag_s = min(max(self._lag_s, front - time), _LONGEST_WAIT_S)
        paced = self._is_paced(sample.received)
        lane.reached, lane.absent = time, False
        if record.closed:
            return [self._close(start)._replace(corrects=True)] if self._is_complete(record, everyone=True) else []
        if time > front:
            self._give_up_on_lanes(time, paced)
        due = [at for at, other in self._open.items() if not other.closed and self._is_due(at, other)]
        if self._is_complete(record):
            due += [at for at, other in self._open.items() if not other.closed and at <= start and at not in due]
        return [self._close(at) for at in sorted(due)] + self._drop_excess(time)

    def _is_paced(self, received: float | None) -> bool:
        """Whether this sample came in its own time, and not as part of an upload."""
        before, self._last_received = self._last_received, received
        return received is not None and before is not None and abs(received - before) >= self._span_s / 4

    def _is_complete(self, record: _Open, everyone: bool = False) -> bool:
        spans = self._interval_s // self._span_s
        awaited = [name for name, lane in self._lanes.items() if everyone or not lane.absent]
        return (len(self._lanes) >= self._lane_count or (self._newest_closed > 0 and not everyone)) and all(
            len(record.lanes.get(name, ())) >= spans for name in awaited
        )

    def _is_due(self, start: int, record: _Open) -> bool:
        """Whether every lane that is waited for has finished the interval, or has gone a span past its end."""
        spans, past = self._interval_s // self._span_s, start + self._interval_s + self._span_s % self._interval_s
        if len(self._lanes) < self._lane_count and not self._newest_closed:  # a lane has never been heard from
            return min(lane.reached for lane in self._lanes.values()) >= past + _LONE_LANE_WAIT_S
        return all(
            lane.absent or lane.reached >= past or len(record.lanes.get(name, ())) >= spans
            for name, lane in self._lanes.items()
        )

    def _give_up_on_lanes(self, front: int, paced: bool) -> None:
        """Stop waiting for lanes that trail the leading one by more than any has been seen to."""
        trailing = [lane for lane in self._lanes.values() if front - lane.reached > self._span_s + self._lag_s]
        waiting = [at for at, record in self._open.items() if not record.closed and at <= front]
        behind_s = front - min(waiting, default=front) - self._interval_s - self._span_s % self._interval_s
        alone = len(trailing) >= len(self._lanes) - 1 and not paced
        if behind_s >= max(self._lag_s, _LONE_LANE_WAIT_S * alone):
            for lane in trailing:
                lane.absent = True

    def _drop_excess(self, time: int) -> list[Interval]:
        while len(self._open) * self._lane_count * (self._interval_s // self._span_s) > _MOST_SAMPLES:
            del self._open[max(self._open, key=lambda at: abs(at - time))]
        return []

    def flush(self) -> list[Interval]:
        """The detector is overdue: close what has been waiting, unless its lanes are known to come in turn."""
        waiting = sorted(at for at, record in self._open.items() if not record.closed)
        newest = max((lane.reached for lane in self._lanes.values()), default=0)
        ended = [at for at in waiting if self._newest_closed < at <= newest + self._span_s - self._interval_s]
        return self._counted(self.vehicles.flush()) + ([] if self._lag_s else [self._close(at) for at in ended])

    def _close(self, start: int) -> Interval:
        record, fresh = self._open[start], start > self._newest_closed
        combine = self._count if self._task.series.variable == "flow" else self._average
        interval = combine(start, record, fresh)
        if record.closed or self._is_complete(record, everyone=True):
            del self._open[start]
        record.closed = True
        if fresh:
            self._newest_closed = start
        # What lies far from every lane came from a wrong stamp, or will never be completed.
        reached = [lane.reached for lane in self._lanes.values() if not lane.absent] or [start]
        first, last = start - max(2 * self._lag_s, 6 * HOUR_S), max(reached) + self._interval_s
        self._open = {
            at: other for at, other in self._open.items() if first <= at <= last or (at < first and not other.closed)
        }
        return interval

    def _count(self, start: int, record: _Open, fresh: bool) -> Interval:
        spans, lanes = self._interval_s // self._span_s, self._lanes
        known = {
            name: [value for value, _ in record.lanes.get(name, {}).values() if value is not None] for name in lanes
        }
        counts = {
            name: math.fsum(values) * spans / len(values)
            for name, values in known.items()
            if len(values) >= ENOUGH_COUNTED * spans
        }
        whole = not record.estimated and not record.extra and all(len(values) >= spans for values in known.values())
        if self._lane_count == 1:
            return Interval(start, round(counts.get("", math.nan), 6), whole, extra=record.extra)
        hour = (start + self._task.calendar.offset(start)) // HOUR_S % 24
        if fresh:
            shares.watch_zeros(lanes, counts, hour, self._expected(start))
        dead = [
            name for name in lanes if name not in counts or (not counts[name] and shares.reads_only_zeros(lanes[name]))
        ]
        if len(lanes) < self._lane_count:
            return Interval(start, math.nan, False, (*dead, "never heard from"))
        if dead:
            return Interval(start, shares.estimate_total(lanes, counts, hour), False, tuple(dead) if counts else ())
        if whole and (fresh or record.closed):
            shares.learn_shares(lanes, counts, hour)
        return Interval(start, round(math.fsum(counts.values()), 6), whole, extra=record.extra)

    def _average(self, start: int, record: _Open, fresh: bool) -> Interval:
        expected = self._interval_s // self._span_s * self._lane_count
        samples = {name: list(spans.values()) for name, spans in record.lanes.items()}
        # A span with no vehicles has no speed, and is not a gap.
        answers = {name: sum(v is not None or w == 0 for v, w in samples.get(name, ())) for name in self._lanes}
        answered = sum(answers.values())
        dead = tuple(name for name, count in answers.items() if not count) if answered and self._lane_count > 1 else ()
        pairs = [(value, weight) for lane in samples.values() for value, weight in lane if value is not None]
        if not pairs or answered < ENOUGH_AVERAGED * expected:
            return Interval(start, math.nan, answered >= expected, dead, empty=answered >= expected)
        weights = [weight or 0.0 for _, weight in pairs]
        if not any(weights) or any(weight is None for _, weight in pairs):
            weights = [1.0] * len(pairs)
        mean = math.fsum(value * weight for (value, _), weight in zip(pairs, weights, strict=True)) / math.fsum(weights)
        return Interval(start, mean, answered >= expected, dead)

    def rewind(self, newest: int) -> None:
        """The series has been wound back, and this is now its newest interval."""
        self.grid.rewind()
        self._newest_closed = min(self._newest_closed, newest)
        self._open = {at: record for at, record in self._open.items() if at <= newest + self._interval_s}
        for lane in self._lanes.values():
            lane.reached = min(lane.reached, newest + self._interval_s)

    def save(self) -> dict[str, Any]:
        """As plain JSON values."""
        return {
            "grid": asdict(self.grid),
            "vehicles": self.vehicles.save(),
            "open": {str(start): asdict(record) for start, record in self._open.items()},
            "lanes": {name: asdict(lane) for name, lane in self._lanes.items()},
            "totals": {name: asdict(total) for name, total in self._totals.items()},
            "shape": [self._span_s, self._lane_count, self._newest_closed, self._lag_s, self._last_received],
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.grid = StampGrid(**saved["grid"])
        if "vehicles" in saved:
            self.vehicles.load(saved["vehicles"])
        self._open = {int(start): _Open(**record) for start, record in saved["open"].items()}
        self._lanes = {name: Lane(**lane) for name, lane in saved["lanes"].items()}
        self._totals = {
            name: RunningTotal([Cursor(**cursor) for cursor in total["cursors"]], total["usual"])
            for name, total in saved["totals"].items()
        }
        self._span_s, self._lane_count, self._newest_closed, self._lag_s, self._last_received = saved["shape"]
