"""From samples to whole intervals: lanes, short spans, hourly rates and running totals."""

import json
import math
from typing import NamedTuple

from kerbcast.bundle import Task
from kerbcast.bundle.part import Part
from kerbcast.clock import DAY_S, HOUR_S, format_duration, format_time
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.reading import MAX_LANES, RATE, TOTAL, Sample
from kerbcast.series import physical_limit, unit_factor

JITTER_S = 5
_MOST_OPEN = 8
_ENOUGH_COUNTED = 0.8  # of every lane's spans, for a count to be scaled up rather than dropped
_ENOUGH_AVERAGED = 0.5

_Lanes = dict[str, dict[str, list[float | None]]]  # lane, then the span's start: value and weight


class Interval(NamedTuple):
    time: int
    value: float  # NaN where missing
    whole: bool = True


class Intake:
    def __init__(self, task: Task) -> None:
        self._task, self._interval_s = task, task.calendar.interval_s
        self._open: dict[int, _Lanes] = {}
        self._totals: dict[str, list[float]] = {}  # for each lane: time, total, and the total before a drop
        self.changes = 0

    def add(self, sample: Sample) -> list[Interval]:
        """The intervals that this sample closes, oldest first."""
        span = sample.span_s or self._interval_s
        time = self._aligned(sample, span)
        value = self._value(sample, time, span)
        if span == self._interval_s and sample.lanes == 1:
            return [Interval(time, math.nan if value is None else value)]
        start = self._task.calendar.floor(time)
        lanes = self._open.setdefault(start, {})
        if sample.lane not in lanes and len(lanes) >= sample.lanes:
            raise ReadingError(f"lane {brief(sample.lane)} is one more than the {sample.lanes} declared")
        spans = lanes.setdefault(sample.lane, {})
        if str(time) in spans:
            return []
        spans[str(time)] = [value, sample.weight]
        self.changes += 1
        held = sum(map(len, lanes.values()))
        complete = held >= sample.lanes * self._interval_s // span
        # Lanes of one span may come in any order, so an interval stays open for one span more. A lone sample
        # from far ahead may be a wrong stamp, and closes nothing.
        horizon = time - self._interval_s - span % self._interval_s
        due = [
            at for at in self._open if (complete and at <= start) or (at <= horizon and (held > 1 or time - at < DAY_S))
        ]
        closed = [self._close(at, span, sample.lanes) for at in sorted(due)]
        if len(self._open) > _MOST_OPEN:
            del self._open[max(self._open, key=lambda at: abs(at - time))]
        return closed

    def _aligned(self, sample: Sample, span: int) -> int:
        if self._interval_s % span:
            interval = format_duration(self._interval_s)
            raise ReadingError(
                f"a reading of {format_duration(span)} does not divide the {interval} interval", "interval"
            )
        time = sample.time - span * (sample.ends or sample.measure == TOTAL)
        early = (self._task.calendar.phase_s - time + span // 2) % span - span // 2
        if span == self._interval_s and abs(early) > JITTER_S:
            raise ReadingError(
                f"{format_time(sample.time)} is not on the {format_duration(span)} grid; a shorter reading must "
                "give its length in interval_s",
                "interval",
            )
        return time + early

    def _value(self, sample: Sample, time: int, span: int) -> float | None:
        value, variable = sample.value, self._task.series.variable
        if value is None:
            return None
        if sample.measure == TOTAL and value >= 0:
            return self._difference(sample.lane, time, value, span)
        value *= span / HOUR_S if sample.measure == RATE else unit_factor(variable, sample.unit, self._task.unit)
        limit = physical_limit(variable, span)
        if not 0 <= value <= limit:
            raise ReadingError(f"{variable} {value:g} is not from 0 to {limit:g}", "value")
        return value

    def _difference(self, lane: str, time: int, total: float, span: int) -> float | None:
        """A total that falls has reset or glitched (N, 0, N + d). Either way that span's count is unknown."""
        then, last, before_drop = self._totals.get(lane, (-math.inf, 0.0, -1.0))
        if then - DAY_S < time <= then or (lane not in self._totals and len(self._totals) >= MAX_LANES):
            return None
        self._totals[lane] = [time, total, last if total < last else -1.0]
        self.changes += 1
        recovered = 0 <= before_drop <= total
        if time - then != span or total < last or recovered or total - last > physical_limit("flow", span):
            return None
        return total - last

    def _close(self, start: int, span: int, lane_count: int) -> Interval:
        lanes, spans = self._open.pop(start), self._interval_s // span
        known = [[(value, weight) for value, weight in lane.values() if value is not None] for lane in lanes.values()]
        if self._task.series.variable == "flow":
            fewest = min(map(len, known)) if len(known) >= lane_count else 0
            if fewest < _ENOUGH_COUNTED * spans:
                return Interval(start, math.nan, False)
            total = sum(math.fsum(value for value, _ in lane) * spans / len(lane) for lane in known)
            return Interval(start, total, fewest >= spans)
        # A span with no vehicles has no speed, and is not a gap.
        answered = sum(value is not None or weight == 0 for lane in lanes.values() for value, weight in lane.values())
        pairs = [pair for lane in known for pair in lane]
        if not pairs or answered < _ENOUGH_AVERAGED * spans * lane_count:
            return Interval(start, math.nan, answered >= spans * lane_count)
        weights = [weight or 0.0 for _, weight in pairs]
        if not any(weights) or any(weight is None for _, weight in pairs):
            weights = [1.0] * len(pairs)
        mean = math.fsum(value * weight for (value, _), weight in zip(pairs, weights, strict=True)) / math.fsum(weights)
        return Interval(start, mean, answered >= spans * lane_count)

    def save(self) -> Part:
        return Part(json.loads(json.dumps({"open": self._open, "totals": self._totals})))

    def load(self, part: Part) -> None:
        settings = json.loads(json.dumps(part.settings))
        self._open = {int(start): lanes for start, lanes in settings["open"].items()}
        self._totals = settings["totals"]
