"""From samples to whole intervals. Each kind of sample has its own way there:

=========================  ===========================================================================
A vehicle or a heartbeat   ``vehicles.py`` counts it.
A whole interval's value   It needs only its place on the grid, from ``grid.py``.
A lane, or a short span    ``gathering.py`` waits for the interval's other parts.
A running total            ``totals.py`` gives its rise, which then goes on as one of the two above.
A total at each change     ``totals.py`` reads it off at the ends of intervals, as a running total.
=========================  ===========================================================================

The intake gives an interval for whatever time its samples are stamped with. Whether an old one is late, or shows that
a clock has gone back, is for the timeline to decide.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from kerbcast import saving
from kerbcast.bundle import Task
from kerbcast.clock import HOUR_S, format_duration, format_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.account import Account
from kerbcast.forecaster.intake.gathering import Gatherer
from kerbcast.forecaster.intake.grid import JITTER_S, StampGrid
from kerbcast.forecaster.intake.reading import COUNT, EVENTS, HEARTBEAT, MAX_LANES, RATE, TOTAL, VEHICLE, Sample
from kerbcast.forecaster.intake.totals import EventTotal, Rise, RunningTotal
from kerbcast.forecaster.intake.vehicles import Count, VehicleCounter
from kerbcast.series import Interval, or_nan
from kerbcast.variables import SPEED


class Terms(NamedTuple):
    """The grid and the unit that an intake works in. They are those of a bundle."""

    interval_s: int
    phase_s: int
    unit: str

    def fit(self, task: Task) -> bool:
        """Whether a bundle has the same grid."""
        return (self.interval_s, self.phase_s) == (task.calendar.interval_s, task.calendar.phase_s)

    def applied_to(self, task: Task) -> Task:
        calendar = dataclasses.replace(task.calendar, interval_s=self.interval_s, phase_s=self.phase_s)
        return dataclasses.replace(task, calendar=calendar, unit=self.unit)


@dataclass
class Intake:
    """Takes a series' samples, and gives each interval once it is whole or cannot become so.

    ``expected`` gives what the profile expects at a time, which tells a dead lane from a closed one.
    """

    for_task: InitVar[Task]
    expected: InitVar[Callable[[int], float] | None] = None
    account: InitVar[Account | None] = None
    terms: Terms = field(init=False)
    grid: StampGrid = field(default_factory=StampGrid)
    vehicles: VehicleCounter = field(init=False)
    gatherer: Gatherer = field(init=False)
    _totals: dict[str, RunningTotal] = field(default_factory=dict)  # by lane
    _event_totals: dict[str, EventTotal] = field(default_factory=dict)

    def __post_init__(self, task: Task, expected: Callable[[int], float] | None, account: Account | None) -> None:
        self._account = account = account or Account()
        self.task, self.variable, self._calendar = task, task.variable, task.calendar
        self._is_flow, self._interval_s = task.variable.is_count, task.calendar.interval_s
        self.terms = Terms(task.calendar.interval_s, task.calendar.phase_s, task.unit)
        self.vehicles = VehicleCounter(task.calendar, account)
        self.gatherer = Gatherer(task, expected or (lambda _: math.nan), account)

    def take_over(self, earlier: "Intake", stated_unit: str) -> None:
        """Go on with all that another intake on the same grid was gathering."""
        saving.load(self, saving.state_of(earlier) | {"terms": self.terms})
        if stated_unit:  # what waits there has been converted to the other bundle's unit
            factor = self.variable.unit_factor(earlier.terms.unit or stated_unit, self.terms.unit or stated_unit)
            self.vehicles.rescale_speeds(factor)
            self.gatherer.rescale(factor)

    def add(self, sample: Sample) -> list[Interval]:
        """The intervals that this sample closes, oldest first. Raises ``ReadingError`` if it is refused."""
        if sample.measure in EVENTS:
            return list(map(self._as_interval, self._count_event(sample)))
        if sample.measure == TOTAL and sample.polled:
            return self._add_event_total(sample)
        return self._add_span(sample)

    def _add_event_total(self, sample: Sample) -> list[Interval]:
        if sample.lane not in self._event_totals and len(self._event_totals) >= MAX_LANES:
            del self._event_totals[next(iter(self._event_totals))]
        last = self._event_totals.setdefault(sample.lane, EventTotal())
        time = self._calendar.nearest_at_wall(sample.time, last.time) if sample.local else sample.time
        total = self._value_of(sample, self._interval_s)
        if total is None or not (ends := last.at_ends(time, total, self._calendar)):
            self._account.repeat()  # the total at its interval's end covers it
            return []
        on_grid, closed = replace(sample, span_s=self._interval_s, local=False, polled=False), []
        for end, value in ends:  # the one input is put down to the last of them
            closed += self._add_span(replace(on_grid, time=end, value=value), inputs=int(end == ends[-1][0]))
        return closed

    def _add_span(self, sample: Sample, inputs: int = 1) -> list[Interval]:
        span = self._span_of(sample)
        value, start = self._value_of(sample, span), self.grid.start_of(sample, span, self._calendar)
        comes_too_soon = not sample.span_s and self.grid.is_crowded(start, span)
        if comes_too_soon and self._is_flow and sample.measure == COUNT:
            return [self._part_count(start, value)]
        if comes_too_soon and not self._stands_for_interval(sample, start):
            self._account.repeat()  # a sliding value, which the one on the grid covers
            return []
        time, offset_s = self.grid.place(start, span, self._calendar)
        if sample.lanes > 1 or sample.span_s:
            self.gatherer.admit_lane(sample, time)
        self.grid.accept(sample, start, span, time, offset_s)
        if sample.weight_is_rate and sample.weight:
            sample = replace(sample, weight=sample.weight * span / HOUR_S)
        covers_interval = span == self._interval_s and sample.lanes == 1
        if sample.measure == TOTAL and value is not None:
            rise = self._rise_of(sample.lane, time, value, span)
            return self._share_out(sample, time, rise, covers_interval, inputs)
        if covers_interval:
            whole = Interval(time, or_nan(value), source=sample.lane, inputs=1, vehicles=sample.weight or 0.0)
            if sample.weight == 0 and not value:  # no vehicles, so no speed: ``standstill.py`` says what that means
                is_covered = False if value is None else sample.is_covered
                whole = replace(whole, value=0.0, is_covered=is_covered)
            return [whole]
        return self.gatherer.add(sample, time, value, estimated=False)

    def _span_of(self, sample: Sample) -> int:
        span = sample.span_s or self._interval_s
        if self._interval_s % span:
            lengths = format_duration(span), format_duration(self._interval_s)
            raise ReadingError("a reading of {} does not divide the {} interval".format(*lengths), "interval")
        return span

    def _value_of(self, sample: Sample, span: int) -> float | None:
        """As a count over the span, or in the bundle's unit. A running total is left as it is."""
        value, variable = sample.value, self.variable
        if value is None or (sample.measure == TOTAL and value >= 0):
            return value
        if sample.measure == RATE:
            value *= span / HOUR_S
        elif sample.unit:
            value *= variable.unit_factor(sample.unit, self.task.unit)
        limit = variable.physical_limit(span)
        if not 0 <= value <= limit:
            raise ReadingError(f"{variable.name} {value:g} is not from 0 to {limit:g}", "value")
        return float(value)

    def _part_count(self, start: int, value: float | None) -> Interval:
        """A count that is shorter than an interval, but does not say so."""
        grid = self.grid
        grid.last_stamp = start
        grid.newest = max(self._calendar.floor(start - round(grid.offset_s) + JITTER_S), grid.newest)
        return Interval(grid.newest, or_nan(value), crowded=True, inputs=1)

    def _stands_for_interval(self, sample: Sample, start: int) -> bool:
        """Of averages, rates or totals that come more often than the interval, the one on the grid is taken."""
        grid = self.grid
        half_a_poll_s = (start - grid.last_stamp) / 2
        leeway_s = max(JITTER_S, half_a_poll_s) if sample.polled else JITTER_S
        if abs(grid.error_of(start, self._interval_s, self._calendar)) <= leeway_s:
            return True
        grid.last_stamp = start
        if sample.polled:
            return False
        raise ReadingError(
            f"{format_time(start)} is not on the {format_duration(self._interval_s)} grid; a shorter reading must "
            "give its length in interval_s",
            "interval",
        )

    def _rise_of(self, lane: str, time: int, total: float, span: int) -> Rise | None:
        if lane not in self._totals and len(self._totals) >= MAX_LANES:
            del self._totals[next(iter(self._totals))]
        return self._totals.setdefault(lane, RunningTotal()).add(time, total, span)

    def _share_out(
        self, sample: Sample, time: int, rise: Rise | None, covers_interval: bool, inputs: int
    ) -> list[Interval]:
        """Share a running total's rise evenly among its spans, of which the last starts at ``time``.

        If they lie in several intervals it is an estimate in each, and corrects all but the newest.
        """
        if rise is None:
            self._account.repeat(inputs)
            return []
        span, count = self._span_of(sample), None if rise.vehicles is None else rise.vehicles / rise.spans
        starts, newest = range(time - (rise.spans - 1) * span, time + 1, span), self._calendar.floor(time)
        is_shared = starts[0] < newest
        estimated = is_shared or not rise.sure
        if covers_interval:
            closed = [Interval(start, or_nan(count), not estimated, source=sample.lane) for start in starts]
            closed[-1] = replace(closed[-1], inputs=inputs)
        else:
            add = self.gatherer.add
            closed = [
                each for start in starts for each in add(sample, start, count, estimated, inputs * (start == time))
            ]
        return [replace(each, corrects=True) if is_shared and each.time < newest else each for each in closed]

    def _count_event(self, sample: Sample) -> list[Count]:
        counter, time = self.vehicles, sample.time
        if sample.local:  # in the hour that the clocks repeat, take the pass nearest to the last event
            time = self._calendar.nearest_at_wall(time, counter.newest)
        instant = time + sample.fraction_s
        if sample.measure == HEARTBEAT:
            return counter.heartbeat(instant, sample.received)
        if sample.measure != VEHICLE:
            return counter.sign_of_life(instant, sample.received)
        speed = or_nan(sample.value) * SPEED.unit_factor(sample.unit, self.task.unit)
        same_within_s = sample.same_within_s or math.inf
        return counter.vehicle(instant, speed, sample.key, same_within_s, sample.received, sample.is_resent)

    def _as_interval(self, count: Count) -> Interval:
        """A count is scaled up for the time that the device was dead, if that was little."""
        is_missing = math.isnan(count.vehicles)
        flow = count.vehicles if is_missing else float(round(count.vehicles / (1 - count.dead_share)))
        whole = not (is_missing or count.dead_share or count.loss or (count.may_be_short and self._is_flow))
        value = flow if self._is_flow else count.speed
        return Interval(
            count.start,
            value,
            whole,
            corrects=count.corrects,
            empty=count.vehicles == 0,
            recounts=count.corrects,
            inputs=count.inputs,
            loss=count.loss,
        )

    @property
    def waiting(self) -> int:
        """How many samples it holds that have yet to go out in an interval."""
        return self.vehicles.uncounted + self.gatherer.waiting

    def flush(self, intervals: int) -> list[Interval]:
        """The detector is overdue by so many intervals: close what has been waiting."""
        return [*map(self._as_interval, self.vehicles.overdue(intervals)), *self.gatherer.flush()]

    def rewind(self, newest: int) -> None:
        """The timeline has wound the series back, and this is now its newest interval."""
        self.grid.rewind()
        self.gatherer.rewind(newest)
