"""One series from end to end: samples in, messages out."""

import math
from collections.abc import Sequence

import numpy as np

from kerbcast.bundle import Bundle
from kerbcast.clock import DAY_S, HOUR_S, format_time
from kerbcast.errors import BundleError, ReadingError
from kerbcast.forecaster.detector.reading_log import ReadingLog
from kerbcast.forecaster.detector.reversal import PROOFS
from kerbcast.forecaster.detector.second_intake import SecondIntake
from kerbcast.forecaster.detector.timeline import Timeline
from kerbcast.forecaster.intake.account import DISCARDED, EXTRA_LANE, PART_COUNT, Account
from kerbcast.forecaster.intake.intake import Intake
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.intake.part_counts import PartCounts
from kerbcast.forecaster.intake.reading import VEHICLE, Sample
from kerbcast.forecaster.model.learned import Learned
from kerbcast.forecaster.model.model import News, Reviews
from kerbcast.forecaster.output import messages
from kerbcast.forecaster.output.messages import Message, MessageWriter
from kerbcast.forecaster.output.outlook import Outlook, outlook, rest_of_day
from kerbcast.forecaster.output.warning import Warner
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT, OK, SILENT, STUCK, ZEROS
from kerbcast.forecaster.watch.recovery import Episode
from kerbcast.standstill import JUST_BEFORE_S, is_standstill
from kerbcast.variables import SPEED

SILENT_INTERVALS = 2
WARMING_UP_DAYS = 7
BACKFILL, INCOMPLETE, SUSPECT = "backfill", "incomplete", "suspect"
_CORRECTED_S = 2 * DAY_S  # a correction from further back is judged as any late reading is


class SeriesForecaster:
    """What ``run``, ``replay`` and ``backtest`` all drive.

    Its state is a function of its bundle and of its inputs, which are the calls of ``take``, ``refuse``, ``silence``,
    ``settle``, ``accept`` and ``reset``. Each leaves the messages to publish with ``writer``.
    ``resuming.py`` saves and restores it.

    Work that a forecast need not wait for is left to ``write_day`` and ``prepare``. The next input does whatever they
    have not, so the messages are the same whenever they are called.
    """

    def __init__(self, bundle: Bundle) -> None:
        self.bundle_id, self.task, self.series = bundle.id, bundle.task, bundle.task.series
        self.interval_s = bundle.task.calendar.interval_s
        try:
            self.learned = Learned(bundle)
        except BundleError as error:
            raise BundleError(f"{bundle.name}: {error}") from None
        self.account = Account()
        self.intake = Intake(bundle.task, self.learned.expected, self.account)
        self.second_intake: SecondIntake | None = None
        self.part_counts = PartCounts()
        self.timeline = Timeline(self.learned, self.account)
        self.reviews = Reviews(self.learned)
        self.writer = MessageWriter(bundle.task, bundle.id)
        self.warner = Warner(bundle, self.learned)
        self._usual_steps = np.array([0, *bundle.task.steps])
        self.state = OK
        """The detector's state, as last announced."""
        self.lanes_out: tuple[str, ...] = ()
        self.events: list[Message] = []
        """What is to be announced with the next forecast."""
        self.day_hour = self._hour_ahead()
        """The start of the local hour for which the day curve was last sent."""
        self.unpublished: tuple[float | None, str] | None = None
        """The observation and state of the newest interval, if it was learned as part of a backlog."""
        self._published = np.zeros((0, 3))  # the newest forecast's rows, which its day curve begins with
        self.day_due = False
        """Whether the newest forecast is still to be followed by a ``day`` message."""
        self.announced_doubt: Episode | None = None
        """The doubt that subscribers have been told of, if it has not ended."""
        self._unprepared = self._unreviewed = False

    @property
    def seq(self) -> int:
        return self.writer.seq

    @seq.setter
    def seq(self, seq: int) -> None:
        self.writer.seq = seq

    @property
    def log(self) -> ReadingLog:
        """What the detector has measured."""
        return self.learned.log

    @property
    def time(self) -> int:
        """The newest interval that a reading has closed."""
        return self.timeline.newest

    def feed(self, sample: Sample) -> list[Message]:
        """Take a sample, and return all the messages that follow from it."""
        self.take(sample)
        return self.messages()

    def messages(self) -> list[Message]:
        """Collect every message that is due, as a dictionary."""
        self.write_day()
        return self.writer.collect()

    def take(self, sample: Sample) -> None:
        """Raises ``ReadingError``, having learned nothing from the sample, if it is refused."""
        self.prepare()
        try:
            intervals = self._intervals_of(sample)
        except ReadingError as error:
            self.refuse(error.cause, is_vehicle=sample.measure == VEHICLE)
            raise
        self.account.received += 1
        for interval in intervals:
            self._close(interval, sample.received, sample.clock_is_good)

    def _intervals_of(self, sample: Sample) -> list[Interval]:
        self.timeline.check(sample.time)
        if sample.value is not None:
            self.timeline.stated_unit = sample.unit if sample.unit in self.task.variable.units else ""
        if second := self.second_intake:
            taken = (self._with_zero_read(each, second.interval_s) for each in second.take(sample))
            self.timeline.log_only(taken, second.interval_s, second.intake.task.unit)
        return self.intake.add(sample)

    def refuse(self, cause: str, is_vehicle: bool = True) -> None:
        """An input came for this series that cannot be used. One that could not be read may have been a vehicle."""
        self.prepare()
        self.account.received += 1
        self.account.drop(cause)
        if is_vehicle:
            self.intake.vehicles.lose(cause)
        if cause == EXTRA_LANE and self.task.variable.is_count:
            self._take_back(self.intake.extra_lane_in)

    @property
    def waiting(self) -> int:
        """How many inputs the intake and the timeline hold."""
        return self.intake.waiting + sum(held.inputs for held in self.timeline.held)

    def discard_lost_inputs(self) -> None:
        """Call after the intake or the timeline has been replaced: what it held will never count.

        What its replacement already holds, from a time beside another bundle, is received a second time.
        """
        lost = self.account.waiting - self.waiting
        self.account.drop(DISCARDED, max(lost, 0))
        self.account.received -= min(lost, 0)

    def write_day(self) -> None:
        """Write the ``day`` message, if one is due."""
        self._write_day(self.state)

    def _write_day(self, state: str) -> None:
        learned = self.learned
        learned.finish_day()
        if self.day_due:
            self.day_due, self.day_hour = False, self._hour_ahead()
            curves = rest_of_day(learned, self._published, self.task.level, state == ZEROS)
            usual = learned.usual(np.arange(1, curves.shape[1] + 1))
            self.writer.day(learned.time, learned.day.level, curves, usual)

    def prepare_a_little(self) -> bool:
        """One short step of ``prepare``, so that a box can serve other series in between. True if more is left."""
        self.write_day()
        if self._unprepared and self.learned.bank.make_some_room():
            return True
        self.prepare()
        return False

    def prepare(self) -> None:
        """Write the ``day`` message if one is due, and then learn what the next forecast will need."""
        if self._unprepared:
            self.write_day()
            self._unprepared = False
            self.learned.bank.make_room()
            if self._unreviewed:
                self._unreviewed = False
                self._tell(self.reviews.note_reading())
            self.learned.prepare()

    def outlook(self, seconds: float, quantiles: Sequence[float] = ()) -> Outlook:
        """The days ahead. It is no input: every later message is the same with it or without."""
        self.prepare()
        return outlook(self.learned, self.task.level, seconds, quantiles, self.warner.limit())

    def _tell(self, news: list[News]) -> None:
        """It goes out with the next forecast."""
        self.events += map(messages.review_event, news)
        if news:
            self.announced_doubt = self.learned.doubt.episode

    def _tell_of_doubt(self) -> None:
        """Where a doubt has come or gone by other means than a review: with a corrected clock, or another bundle."""
        episode, announced = self.learned.doubt.episode, self.announced_doubt
        if episode and not announced:
            self.events.append(messages.review_event(episode))
        elif announced and not episode:
            self.events.append(messages.doubt_ended_event(announced.since, "its readings are no longer in doubt"))
        self.announced_doubt = episode

    def accept(self) -> Episode | None:
        """A person says that the road is now as it reads. Returns the doubt that this ends, if there was one."""
        self.prepare()
        if self.learned.doubt.episode:
            self.timeline.end_silence()
        if episode := self.reviews.accept():
            self.announced_doubt, self._unprepared = None, True
            self.events.append(messages.doubt_ended_event(episode.since, "its readings have been accepted as true"))
            self._announce(self.state)
        return episode

    def _close(self, interval: Interval, received: float | None, clock_is_good: bool = False) -> None:
        if self._unprepared:  # by an interval that the same input closed
            self.write_day()
        timeline, interval = self.timeline, self._with_zero_read(interval, self.interval_s)
        is_flow, expected = self.task.variable.is_count, self.learned.expected
        if is_flow and self.part_counts.is_part(interval, timeline.is_behind(interval), expected):
            if interval.time <= self.time:
                self.account.drop(PART_COUNT, interval.inputs)
                self._take_back(interval.time)
                return
            interval = Interval(interval.time, math.nan, whole=False, inputs=interval.inputs, loss=PART_COUNT)
        for cleared in self.part_counts.take_cleared():
            timeline.correct(cleared)
        if interval.corrects and self.time - _CORRECTED_S <= interval.time <= self.time:
            timeline.correct(interval)
        else:
            self._move_on(timeline.place(interval, received), received if clock_is_good else None)

    def _with_zero_read(self, interval: Interval, span_s: int) -> Interval:
        """A speed of 0 stays if it is a standstill, and else becomes a missing value."""
        if interval.value != 0 or self.task.variable != SPEED:
            return interval
        within_s = max(JUST_BEFORE_S, span_s)
        held = [
            each for each in self.timeline.held if 0 < interval.time - each.time <= within_s and not each.is_missing
        ]
        before = held[-1].value if held else self.learned.reading_before(interval.time, within_s)
        if is_standstill(before, self.warner.slow_below(), interval.vehicles * HOUR_S / span_s):
            return interval
        return interval._replace(value=math.nan, empty=True, gave_zero=True)

    def _take_back(self, time: int) -> None:
        """The newest count went out as a whole one before the rest came, so its origin is sent again without it."""
        learned = self.learned
        if self.timeline.earliest < time == learned.time == learned.value_time:
            self.timeline.withdraw_newest()
            self._publish(None, INCOMPLETE, self.state)

    def _move_on(self, intervals: list[Interval], true_time: float | None = None) -> None:
        """``true_time`` is when the last of them arrived, if the box's clock is known to be good."""
        timeline = self.timeline
        if timeline.corrections:
            if any(correction.shift_s < 0 for correction in timeline.corrections):
                self.intake.rewind(self.time)
                if self.second_intake:
                    self.second_intake.intake.rewind(self.time)
                self.part_counts = PartCounts()
            self.events += map(messages.clock_event, timeline.corrections)
            timeline.corrections = []
        for number, interval in enumerate(intervals, 1):
            self.prepare()
            still_to_come = len(intervals) - number
            self._advance(interval, still_to_come >= PROOFS, None if still_to_come else true_time)

    def _advance(self, interval: Interval, overtaken: bool, true_time: float | None) -> None:
        learned, time, missing = self.learned, interval.time, interval.is_missing
        self.timeline.log(interval)
        if self.second_intake and not missing and self.second_intake.is_needless_after(time):
            self.second_intake = None
        fault = learned.advance(time, interval.value, interval.gave_zero)
        self._unreviewed = not missing
        if true_time is not None:
            self._tell(self.reviews.check_stamp(time, true_time))
        state = fault or (INCIDENT if learned.health.incident else OK)
        if (
            missing
            and not interval.empty
            and (self.state in FAULTS or time - learned.value_time >= SILENT_INTERVALS * self.interval_s)
        ):
            state = self.state if self.state in FAULTS else SILENT
        if interval.lanes != self.lanes_out and (interval.lanes or interval.whole):
            self.lanes_out = interval.lanes
            self.events.append(messages.lanes_event(time, interval.lanes))
        observed = None if missing else interval.value
        if self.timeline.is_backlog(time):
            self.unpublished, self._unprepared = (observed, state), True
            return
        reason = fault or (INCOMPLETE if not interval.whole else "missing" if missing else None)
        self._publish(observed, BACKFILL if overtaken and not learned.doubt.episode else reason, state)

    def settle(self) -> None:
        """Readings that came in a hurry have paused for ``timeline.wait_s``."""
        self.prepare()
        self._move_on(self.timeline.settle())
        if self.unpublished:
            observed, state = self.unpublished
            self._publish(observed, SUSPECT if self.learned.doubt.episode else BACKFILL, state)

    def silence(self, intervals: int) -> None:
        """This many more intervals have passed with none closed: forecast from the last of them."""
        self.prepare()
        before = self.time
        for interval in self.intake.flush(intervals):
            self._close(interval, None)
        intervals -= max(self.time - before, 0) // self.interval_s
        if intervals <= 0:
            return
        self.prepare()
        knows_the_time = self.timeline.pass_silently(intervals)
        state = SILENT if self.timeline.silent_intervals >= SILENT_INTERVALS else self.state
        if knows_the_time:
            self._publish(None, SILENT, state)
        else:
            self._announce(state)

    def skip_seq(self, by: int) -> None:
        """Earlier messages of this series have turned up, from state that was lost."""
        self.seq += by
        self.events.append(messages.state_lost_event(self.time))
        if self.time > self.timeline.earliest:
            self._announce(self.state)

    def reset(self, time: int) -> None:
        """Forget every reading after a time; with 0, after the bundle's history. ``seq`` goes on."""
        self.prepare()
        self.timeline.reset(time)
        self.intake, self.part_counts = Intake(self.task, self.learned.expected, self.account), PartCounts()
        self.discard_lost_inputs()
        if self.second_intake:
            self.second_intake.intake.rewind(self.time)
        if self.time <= self.timeline.earliest:
            self.learned.forget_live_learning()
        self.lanes_out, self.unpublished, self._unprepared = (), None, self.time > 0
        self.day_hour = self._hour_ahead()
        self.events = [messages.reset_event(self.time)]
        self._tell_of_doubt()
        self._announce(OK)

    def _publish(self, observed: float | None, reason: str | None, state: str) -> None:
        learned, bank = self.learned, self.learned.bank
        self._unprepared, self.unpublished = True, None
        if not learned.value_time:  # a new station has yet to give a value, so there is nothing to forecast from
            self._announce(state)
            return
        rows = self._published = learned.forecast()
        if reason is None:
            if learned.doubt.episode:
                reason = SUSPECT
            elif bank.is_young and bank.experience().days < WARMING_UP_DAYS:
                reason = "warming_up"
            elif bank.has_recent_gap():
                reason = "gap"
        notes: Message = {"lanes_out": list(self.lanes_out)} if self.lanes_out else {}
        if offset_s := self.intake.grid.notable_offset_s:
            notes["clock_offset_s"] = offset_s
        is_sound = reason in messages.BELIEVED and state not in FAULTS and not learned.doubt.episode
        if warning := self.warner.warn(rows, observed, state in FAULTS, is_sound):
            notes["warning"] = warning
        self.writer.forecast(learned.time, observed, reason, rows, learned.usual(self._usual_steps), notes)
        self.day_due = not 0 <= learned.time + self.interval_s - self.day_hour < HOUR_S and learned.knows_a_day()
        if learned.doubt.episode is not self.announced_doubt:
            self._tell_of_doubt()
        if self.events or state != self.state:
            self._announce(state)

    def _hour_ahead(self) -> int:
        """When the local hour of the next interval began."""
        bank = self.learned.bank
        if bank.head < bank.margin:
            return 0
        return bank.time_of(bank.head + 1) - bank.slot_of(bank.head + 1) % (bank.slots // 24) * self.interval_s

    def _announce(self, state: str) -> None:
        """A ``detector`` message for each waiting event, and one for a change of state."""
        learned, health = self.learned, self.learned.health
        self._write_day(state)  # it stays next to its forecast
        for event in self.events:
            self.writer.detector(learned.time, self.state, self.state, event)
        self.events = []
        if state == self.state:
            return
        since = {
            SILENT: learned.value_time + self.interval_s,
            STUCK: health.since,
            ZEROS: health.since,
            INCIDENT: learned.time - max(abs(health.outside) - 1, 0) * self.interval_s,
        }.get(state, learned.time)
        facts: Message = {"since": format_time(int(since))}
        if state == INCIDENT:
            facts["direction"] = "above" if health.incident > 0 else "below"
        previous, self.state = self.state, state
        self.writer.detector(learned.time, state, previous, facts)
