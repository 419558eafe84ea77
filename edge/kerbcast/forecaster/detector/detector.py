"""One detector, from its samples to its reading log. It lives as long as its series, whatever bundles come and go.

A sample goes straight down: the intake gathers it into an interval, the timeline decides where in time that belongs and
writes the log, and the model is told what changed.

A *second intake* keeps the log at the detector's own interval while a bundle of another interval runs. Say that a
detector sends 15-minute counts, and an hourly bundle is deployed by mistake. That bundle would add the counts up, or
refuse them, and a rollback could not bring them back. But the box cannot know that it is a mistake: the detector may
have been set to hourly too. So the earlier intake goes on beside the new one, and feeds only the log, until the
readings show which is right.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import InitVar, dataclass, field
from typing import Any

from msgspec.structs import replace

from kerbcast import saving
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.errors import ReadingError
from kerbcast.forecaster.detector.events import Appended, Event, Expectations
from kerbcast.forecaster.detector.reading_log import ReadingLog
from kerbcast.forecaster.detector.reversal import PROOFS
from kerbcast.forecaster.detector.timeline import Timeline
from kerbcast.forecaster.intake.account import DISCARDED, EXTRA_LANE, PART_COUNT, Account
from kerbcast.forecaster.intake.intake import Intake, Terms
from kerbcast.forecaster.intake.part_counts import PartCounts
from kerbcast.forecaster.intake.reading import EVENTS, VEHICLE, Sample
from kerbcast.series import Interval
from kerbcast.standstill import JUST_BEFORE_S, is_standstill
from kerbcast.variables import SPEED

_CORRECTED_S = 2 * DAY_S  # a correction from further back is judged as any late reading is


@dataclass
class SecondIntake:
    """The intake of an earlier bundle, and the evidence for and against its interval."""

    intake: Intake
    previous: Interval | None = None  # its last reading, whose length the next one may prove
    unused_s: int = 0  # how much the bundle's own intake has read since this one gave anything
    bundle_newest: int = 0  # the last reading of the bundle's own intake

    def take(self, sample: Sample) -> list[Interval]:
        """The readings to log. One that does not give its length must lie next to another, as proof of it."""
        proven, interval_s = [], self.intake.terms.interval_s
        with suppress(ReadingError):
            for interval in self.intake.add(sample):
                previous, self.previous = self.previous, None if interval.crowded else interval
                if sample.span_s or sample.measure in EVENTS:
                    proven.append(interval)
                elif previous and not interval.crowded and interval.time - previous.time == interval_s:
                    proven += [previous, interval]
        if proven:
            self.unused_s = 0
        return proven

    def is_needless_after(self, time: int, interval_s: int) -> bool:
        """Note a reading that the bundle's own intake gave. True once that intake is all that the log needs."""
        is_adjacent = time - self.bundle_newest == interval_s
        self.bundle_newest = time
        self.unused_s += interval_s
        can_be_made_up = self.intake.terms.interval_s % interval_s == 0
        return (can_be_made_up and is_adjacent) or self.unused_s > DAY_S


@dataclass
class Detector:
    """``tell`` is given each event as it happens. ``model`` is only ever asked what it expects."""

    log_given: InitVar[ReadingLog]
    model: InitVar[Expectations]
    tell: InitVar[Callable[[Event], None]]
    account: Account = field(default_factory=Account)
    intake: Intake = field(init=False)
    second_intake: SecondIntake | None = None
    part_counts: PartCounts = field(default_factory=PartCounts)
    timeline: Timeline = field(init=False)

    def __post_init__(self, log_given: ReadingLog, model: Expectations, tell: Callable[[Event], None]) -> None:
        self.log, self._model, self._tell = log_given, model, tell
        self.intake = Intake(model.task, model.expected, self.account)
        self.timeline = Timeline(self.log, self.account, model, tell)

    def load(self, state: dict[str, Any]) -> None:
        """Resume from a saved state, which may be from the time of another bundle. ``serve`` must follow."""
        task = self._model.task
        self.intake = Intake(Terms(*state["intake"]["terms"]).applied_to(task))
        if second := state["second_intake"]:
            self.second_intake = SecondIntake(Intake(Terms(*second["intake"]["terms"]).applied_to(task)))
        saving.load(self, state)

    def goes_on_under(self, model: Expectations) -> bool:
        """Whether its place in time holds for another bundle. If not, that bundle starts from the end of the log."""
        timeline = self.timeline
        has_moved_on = timeline.newest > timeline.earliest and timeline.newest >= model.history_end
        return has_moved_on and self.intake.terms.fit(model.task)

    def log_unproven_reading(self, model: Expectations) -> None:
        """A second intake holds a reading until the next proves its length. A bundle of that length proves it too."""
        if (second := self.second_intake) and second.previous and second.intake.terms.fit(model.task):
            self.timeline.log_only([second.previous], second.intake.terms)

    def serve(self, model: Expectations, tell: Callable[[Event], None], keeps_its_place: bool) -> None:
        """Tell this model of all that comes from now on. It must have caught up with the log."""
        self._model, self._tell = model, tell
        own, second, stated = self.intake, self.second_intake, self.timeline.stated_unit
        if not own.terms.fit(model.task):
            self.part_counts = PartCounts()
            if second and second.intake.terms.fit(model.task):
                own, self.second_intake = second.intake, None
            if self.second_intake is None and self.log.newest:
                self.second_intake = SecondIntake(Intake(self.intake.task))
                saving.load(self.second_intake.intake, saving.state_of(self.intake))
        self.intake = Intake(model.task, model.expected, self.account)
        if own.terms.fit(model.task):
            self.intake.take_over(own, stated)
        if keeps_its_place:
            self.timeline.serve(model, tell)
        else:
            self.timeline = Timeline(self.log, self.account, model, tell, stated_unit=stated)
        self.account.balance(self.waiting)

    @property
    def waiting(self) -> int:
        """How many inputs the intake and the timeline hold."""
        return self.intake.waiting + sum(held.inputs for held in self.timeline.held)

    def take(self, sample: Sample) -> None:
        """Raises ``ReadingError``, having learned nothing from the sample, if it is refused."""
        try:
            self.timeline.check(sample.time)
            if sample.value is not None:
                self.timeline.stated_unit = sample.unit if sample.unit in self.intake.variable.units else ""
            if second := self.second_intake:
                terms = second.intake.terms
                self.timeline.log_only([self._read_zero(each, terms.interval_s) for each in second.take(sample)], terms)
            intervals = self.intake.add(sample)
        except ReadingError as error:
            self.refuse(error.cause, is_vehicle=sample.measure == VEHICLE)
            raise
        self.account.received += 1
        for interval in intervals:
            self._close(interval, sample.received, sample.clock_is_good)

    def take_whole(self, interval: Interval, received: float | None) -> None:
        """Take an interval that needs no gathering, as a route's travel time does. Raises ``ReadingError``."""
        try:
            self.timeline.check(interval.time)
        except ReadingError as error:
            self.refuse(error.cause, is_vehicle=False)
            raise
        self.account.received += 1
        self.timeline.stated_unit = self._model.task.unit
        self._close(interval, received)

    def refuse(self, cause: str, is_vehicle: bool) -> None:
        """An input came that cannot be used. One that could not be read may have been a vehicle."""
        self.account.received += 1
        self.account.drop(cause)
        if is_vehicle:
            self.intake.vehicles.lose(cause)
        if cause == EXTRA_LANE and self.intake.variable.is_count:
            self.timeline.withdraw(self.intake.gatherer.extra_lane_in)

    def settle(self) -> None:
        """Readings that came in a hurry have paused for ``timeline.wait_s``."""
        self._move_on(self.timeline.settle())

    def silence(self, intervals: int) -> None:
        """This many more intervals should have closed by now. Any that the intake has parts of closes as it is."""
        before = self.timeline.newest
        for interval in self.intake.flush(intervals):
            self._close(interval)
        if (intervals := intervals - max(self.timeline.newest - before, 0) // self.intake.terms.interval_s) > 0:
            self.timeline.pass_silently(intervals)

    def reset(self, time: int) -> None:
        """Forget every reading after a time; with 0, after the bundle's history."""
        self.timeline.reset(time)
        self.account.drop(DISCARDED, self.account.waiting)
        self.intake, self.part_counts = Intake(self._model.task, self._model.expected, self.account), PartCounts()
        if self.second_intake:
            self.second_intake.intake.rewind(self.timeline.newest)

    def _close(self, interval: Interval, received: float | None = None, clock_is_good: bool = False) -> None:
        timeline = self.timeline
        if interval.value == 0:
            interval = self._read_zero(interval, self.intake.terms.interval_s)
        is_count = self.intake.variable.is_count
        if is_count and self.part_counts.is_part(interval, timeline.is_behind(interval), self._model.expected):
            if interval.time <= timeline.newest:
                self.account.drop(PART_COUNT, interval.inputs)
                timeline.withdraw(interval.time)
                return
            interval = Interval(interval.time, math.nan, whole=False, inputs=interval.inputs, loss=PART_COUNT)
        for cleared in self.part_counts.take_cleared():
            timeline.correct(cleared)
        if interval.corrects and timeline.newest - _CORRECTED_S <= interval.time <= timeline.newest:
            timeline.correct(interval)
        else:
            self._move_on(timeline.place(interval, received), received if clock_is_good else None)

    def _read_zero(self, interval: Interval, span_s: int) -> Interval:
        """A speed of 0 stays if it is a standstill, and otherwise becomes a missing value."""
        if interval.value != 0 or self.intake.variable != SPEED:
            return interval
        has_stopped = None if interval.vehicles else interval.is_covered
        if has_stopped is None:
            before = self.timeline.reading_before(interval.time, max(JUST_BEFORE_S, span_s))
            has_stopped = is_standstill(before, self._model.slow_below(), interval.vehicles * HOUR_S / span_s)
        return interval if has_stopped else replace(interval, value=math.nan, empty=True, gave_zero=True)

    def _move_on(self, intervals: list[Interval], true_time: float | None = None) -> None:
        """``true_time`` is when the last of the intervals arrived, if the box's clock is known to be good."""
        timeline = self.timeline
        while timeline.corrections:
            self._tell(correction := timeline.corrections.pop(0))
            if correction.shift_s < 0:
                self.part_counts = PartCounts()
                for intake in (self.intake, *([self.second_intake.intake] if self.second_intake else [])):
                    intake.rewind(timeline.newest)
        for number, interval in enumerate(intervals, 1):
            timeline.record(interval)
            second, to_come = self.second_intake, len(intervals) - number
            if second and not interval.is_missing and second.is_needless_after(interval.time, timeline.interval_s):
                self.second_intake = None
            self._tell(
                Appended(
                    interval, timeline.is_backlog(interval.time), to_come >= PROOFS, None if to_come else true_time
                )
            )
