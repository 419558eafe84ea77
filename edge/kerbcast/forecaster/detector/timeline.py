"""Deciding where in time each interval belongs, and putting a wrong time right. Only this writes the log.

A stamp cannot be checked when it comes. One that is far ahead may be a wrong clock, or the first reading after an
outage. So the series always jumps forward at once, and remembers the jump. If readings then come from *behind* the
newest interval, they are held until ``reversal.py`` says which of two things they are:

- They are late. They fill their gaps in the log, and no forecast is made from them.
- They have the true time, and the jump was wrong. The series is wound back to them. The readings that this pushes aside
  are kept, in case that was the mistake. If the step back is exactly as long as an earlier jump, the readings in
  between are moved to their true times.

Either way the log is changed first, and the model is then told. ``jumps.py`` does the undoing.

===========  ============================================  ==========================================================
Phase        Meaning                                       What ends it
===========  ============================================  ==========================================================
FOLLOWING    The model ends at the newest reading.         An overdue interval: SILENT.
SILENT       The model has gone on with no readings.       Any reading, which winds that back: FOLLOWING. If its stamp
                                                           is not near the box's own clock: CATCHING_UP.
CATCHING_UP  The readings are those that the silence       One that is recent, or comes in its own time; or a pause:
             missed, and bring no forecasts.               FOLLOWING.
===========  ============================================  ==========================================================
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import InitVar, dataclass, field
from enum import Enum, auto

from msgspec.structs import replace

from kerbcast.clock import DAY_S, LAST_TIME, format_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.detector.events import (
    BEFORE_SILENCE,
    ClockCorrected,
    Event,
    Expectations,
    Marked,
    Overdue,
    Revised,
    Withdrawn,
    WoundBack,
)
from kerbcast.forecaster.detector.jumps import JumpMender, Jumps
from kerbcast.forecaster.detector.reading_log import UNIT_CODES, Reading, ReadingLog
from kerbcast.forecaster.detector.reversal import PROOFS, Arrivals, Evidence, Verdict
from kerbcast.forecaster.intake.account import OLD, Account
from kerbcast.forecaster.intake.intake import Terms
from kerbcast.series import Interval

MAX_AHEAD_S = 10 * 365 * DAY_S
_RECKONING_INTERVALS = 2  # how far the box's count of silent intervals may be from the detector's clock
_LONGEST_HELD_STEP_S = DAY_S  # between two held readings of one run
_BACKLOG_S = 7 * DAY_S  # a reading from this long before the newest is ordinary, even within the bundle's history
_ESTIMATE_ERROR = 0.25  # an estimate within this share of a logged reading may be of the same interval


class Phase(Enum):
    """See the module's table."""

    FOLLOWING = auto()
    SILENT = auto()
    CATCHING_UP = auto()


class _Match(Enum):
    """How a reading compares with the one that the log has for its time."""

    NOTHING_THERE = auto()
    ESTIMATE_THERE = auto()  # and the new reading is whole
    SAME = auto()
    DIFFERENT = auto()


@dataclass
class Timeline:
    """Decides which intervals move a series on, and winds the log and the model back first where that is needed."""

    log: InitVar[ReadingLog]
    account: InitVar[Account]
    model: InitVar[Expectations]
    tell: InitVar[Callable[[Event], None]]
    stated_unit: str = ""  # the unit that the detector's samples state, if they do
    earliest: int = 0  # the end of the bundle's history, which no reading can wind the series back past
    newest: int = 0  # the newest interval that a reading has closed
    phase: Phase = Phase.FOLLOWING
    silent_intervals: int = 0  # that have passed since the newest, by the box's own count
    held: list[Interval] = field(default_factory=list)  # readings from behind the newest, which await a verdict
    _jumps: Jumps = field(init=False)
    _arrivals: Arrivals = field(init=False)
    _missed_until: int = 0  # while CATCHING_UP: the last interval that is known to be old

    def __post_init__(
        self, log: ReadingLog, account: Account, model: Expectations, tell: Callable[[Event], None]
    ) -> None:
        self._log, self._account = log, account
        self.newest, self.interval_s = model.time, model.task.calendar.interval_s
        self._jumps, self._arrivals = Jumps(self.interval_s), Arrivals(self.interval_s)
        self.trusts_stamps = False
        """Whether a program that chooses the order of its readings sends them, so that an old one is simply late."""
        self.corrections: list[ClockCorrected] = []
        """Those that have yet to be told of."""
        self.serve(model, tell)

    def serve(self, model: Expectations, tell: Callable[[Event], None]) -> None:
        """Go on for a model on the same grid. What lies within its bundle's history can no longer be changed."""
        self._model, self._tell, self.earliest = model, tell, model.history_end
        self._terms = Terms(self.interval_s, model.task.calendar.phase_s, model.task.unit)
        self._mender = JumpMender(self._jumps, self._log, model, tell, self.corrections)
        self.held = [held for held in self.held if held.time > self.earliest]
        self._jumps.kept = [jump for jump in self._jumps.kept if jump.start > self.earliest]

    def forget_marks(self) -> None:
        """The model is about to be replaced by one that ends at the newest reading, and that has noted no mark."""
        self.phase = Phase.FOLLOWING if self.phase is Phase.SILENT else self.phase
        for jump in self._jumps.kept:
            jump.mark = None

    def reading_before(self, time: int, within_s: int) -> float:
        """The last reading in so long before a time, be it held, logged or the bundle's last; NaN with none."""
        held = [each.value for each in self.held if 0 < time - each.time <= within_s and not each.is_missing]
        if recent := held or self._log.measured(self._model.task, time - within_s, time - 1)[1].tolist():
            return float(recent[-1])
        return float(self._model.last_of_history) if 0 < time - self.earliest <= within_s else math.nan

    def _has_whole_reading(self, time: int) -> bool:
        """Whether the log has a reading of this bundle's interval at a time, which is no estimate."""
        rows = self._log.rows(time, time)
        return not rows["estimated"][rows["span_s"] == self.interval_s].all()

    def _match(self, interval: Interval) -> _Match:
        """Values that a bank would round alike are the same: a log that began as a released bank has them rounded."""
        _, logged = self._log.measured(self._model.task, interval.time, interval.time)
        if not len(logged):
            return _Match.NOTHING_THERE
        if interval.whole and not self._has_whole_reading(interval.time):
            return _Match.ESTIMATE_THERE
        leeway = 1e-6 if interval.whole else _ESTIMATE_ERROR
        is_same = math.isclose(logged[0], interval.value, rel_tol=leeway, abs_tol=self._model.rounding)
        return _Match.SAME if is_same else _Match.DIFFERENT

    def check(self, time: int) -> None:
        """Raises ``ReadingError`` for a stamp that no outage and no backlog could explain."""
        last_measured = min(self.newest, self._log.newest or LAST_TIME)  # a bundle may end in the future
        is_fed_again = self.trusts_stamps and time >= self._model.history_start
        # With no history to go by, the first stamps may be the wrong ones: a detector boots in 1970 or 2000.
        if self.earliest and time > self.newest + MAX_AHEAD_S:
            problem = f"more than 10 years after the newest reading, {format_time(self.newest)}"
        elif time < self.earliest and time < last_measured - _BACKLOG_S and not is_fed_again:
            problem = f"long before the end of the bundle's history, {format_time(self.earliest)}"
        else:
            return
        raise ReadingError(f"{format_time(time)} is {problem}; check the detector's clock", "time")

    def is_behind(self, interval: Interval) -> bool:
        """Whether an interval is from before the newest, or carries on from held ones that are."""
        return interval.time < self.newest or (interval.time == self.newest and bool(self.held))

    def is_backlog(self, time: int) -> bool:
        """Whether an interval that moves the series on is known to be too old to forecast from."""
        return time <= self._missed_until and self.phase is Phase.CATCHING_UP

    @property
    def wait_s(self) -> float | None:
        """How long a pause would show that a backlog has ended, when ``settle`` is due; None if nothing waits."""
        is_waiting = bool(self.held) or self.phase is Phase.CATCHING_UP
        return self._arrivals.pause_s if is_waiting and self._arrivals.times else None

    def place(self, interval: Interval, received: float | None) -> list[Interval]:
        """The intervals to move on by, oldest first; give each to ``record``. ``received`` is by the box's clock."""
        self._arrivals.note(received)
        if interval.time <= self.newest:
            return self._take_from_behind(interval)
        reckoned = self.newest + self.silent_intervals * self.interval_s
        if self.phase is not Phase.FOLLOWING:
            self._choose_phase(interval.time, reckoned, is_timed=received is not None)
        elif self.held:
            self.take_held_as_late()
        if interval.time > self.newest + self.interval_s:
            self._jump_forward(interval.time, reckoned)
        self.newest, self.silent_intervals = interval.time, 0
        return [interval]

    def _choose_phase(self, time: int, reckoned: int, is_timed: bool) -> None:
        """A newer reading has come during a silence or a backlog. ``is_timed`` says that its arrival was noted."""
        ends_silence = self.phase is Phase.SILENT
        self.take_held_as_late()
        self.end_silence()
        if ends_silence and is_timed and not self._arrivals.bear_out(time):
            self.phase, self._missed_until = Phase.CATCHING_UP, reckoned - _RECKONING_INTERVALS * self.interval_s
        elif not self._arrivals.are_hurried():
            self.phase = Phase.FOLLOWING
        if not self.is_backlog(time):
            self.phase = Phase.FOLLOWING

    def record(self, interval: Interval) -> None:
        """Record an interval that the series is moving on by."""
        self._account.outcome.moved += 1
        self._account.take(interval)
        self._account.next_interval()
        if not interval.is_missing:
            self._log.add(self._as_reading(interval, self._terms))

    def log_only(self, intervals: Iterable[Interval], terms: Terms) -> None:
        """Record readings that this bundle has no use for, of any length. One that is already there stands."""
        measured = [each for each in intervals if not each.is_missing]
        for corrects in {each.corrects for each in measured}:
            chosen = (self._as_reading(each, terms) for each in measured if each.corrects == corrects)
            self._log.add_many(chosen, replace=corrects)

    def _as_reading(self, interval: Interval, terms: Terms) -> Reading:
        """The intake has converted a stated unit to its bundle's, if that has one."""
        unit = terms.unit if self.stated_unit and terms.unit in UNIT_CODES[1:] else self.stated_unit
        return Reading(interval.time, interval.value, terms.interval_s, not interval.whole, UNIT_CODES.index(unit))

    def _jump_forward(self, time: int, reckoned: int) -> None:
        """A stamp has skipped some intervals. That is an outage, a wrong clock, or the end of an earlier jump back.

        ``reckoned`` is the time that it should be by the box's own count of silent intervals.
        """
        as_reckoned = self.silent_intervals > 0 and abs(time - reckoned) <= _RECKONING_INTERVALS * self.interval_s
        self._jumps.newest_was_witnessed = as_reckoned or self._arrivals.bear_out(time)
        waited_through = self.silent_intervals > 0 and time <= reckoned + self.interval_s
        cancelled = self._jumps.cancelled_by(self.newest, time)
        if cancelled and not waited_through:
            self._mender.undo(cancelled, time)
            return
        if abandoned := self._jumps.resumed_by(self.newest, time):
            self.newest = self._mender.resume(abandoned, self.newest, time)
        self._mender.remember_gap(self.newest, time, outage=waited_through or self._arrivals.bear_out(time))

    def _take_from_behind(self, interval: Interval) -> list[Interval]:
        if self.held and interval.time == self.held[-1].time:
            self._take_second_value(interval)
            return []
        match = self._match(interval)
        if self.held and not 0 < interval.time - self.held[-1].time <= _LONGEST_HELD_STEP_S:
            self.take_held_as_late()
        if interval.time <= self.earliest:
            self.log_only([interval], self._terms)
            self._account.drop(OLD, interval.inputs)
            return []
        if self._is_repeat(interval, match):
            self.take_held_as_late()
            self._account.repeat(interval.inputs)
            return []
        self.held.append(interval)
        evidence = self._evidence()
        return self._act_on(evidence.with_trusted_stamps() if self.trusts_stamps else evidence.on_arrival())

    def _take_second_value(self, interval: Interval) -> None:
        """Another value for the interval that was held last. Two whole ones that differ may be lanes, so both go."""
        first = self.held[-1]
        if interval.value == first.value or interval.is_missing or not interval.whole:
            self._account.repeat(interval.inputs)
        elif first.extra or (first.whole and not first.is_missing):
            self._account.drop(OLD, first.inputs + interval.inputs)
            self.held[-1] = Interval(first.time, math.nan, whole=False, extra=interval.value)
        else:
            self.held[-1] = replace(interval, inputs=first.inputs + interval.inputs)

    def _is_repeat(self, interval: Interval, match: _Match) -> bool:
        if interval.is_missing:  # it says nothing new, unless its stamp shows where a jump is undone
            time = interval.time
            says_nothing_new = not self._jumps.gap_holding(time) and not self._jumps.cancelled_by(self.newest, time)
        else:
            says_nothing_new = match is _Match.SAME
        # If the readings held so far differ from the log, one that matches it does so by chance, and is held too.
        return says_nothing_new and not any(map(self._contradicts_log, self.held[:PROOFS]))

    def _evidence(self) -> Evidence:
        return Evidence(self.held, self.newest, self.interval_s, self._jumps, self._arrivals, self._contradicts_log)

    def _contradicts_log(self, interval: Interval) -> bool:
        return self._match(interval) is _Match.DIFFERENT

    def _act_on(self, verdict: Verdict) -> list[Interval]:
        if verdict is Verdict.CLOCK_WENT_BACK:
            return self._go_back()
        if verdict is Verdict.LATE:
            self.take_held_as_late()
        return []

    def _go_back(self) -> list[Interval]:
        """Make the held readings the timeline, and return them."""
        adopted, self.held = self.held, []
        self.end_silence()
        cancelled = self._jumps.cancelled_by(self.newest, adopted[0].time)
        if cancelled and self._mender.is_safe_to_move(cancelled, self.newest):
            self._mender.undo(cancelled, adopted[0].time)
        else:
            self._mender.displace(self.newest, adopted[0].time)
        self.phase, self.newest, self.silent_intervals = Phase.FOLLOWING, adopted[-1].time, 0
        self._jumps.newest_was_witnessed = False
        return adopted

    def take_held_as_late(self) -> None:
        """The held readings fill their gaps, and replace estimates. Any other reading that is already there stands."""
        if not self.held:
            return
        held, self.held, useful = self.held, [], []
        for late in held:
            if self._match(late) in (_Match.NOTHING_THERE, _Match.ESTIMATE_THERE):
                self._account.take(late)
                useful.append(replace(late, corrects=True))
            else:
                self._account.drop(OLD, late.inputs)
        self._revise([late for late in useful if not late.is_missing])

    def correct(self, interval: Interval) -> None:
        """Replace an estimate by a better value, now that more of its parts have come. A whole reading stands."""
        estimate = next((held for held in self.held if held.time == interval.time), None)
        if interval.is_missing:
            self._account.take(interval)
        elif not self.earliest < interval.time <= self.newest:
            self._account.drop(OLD, interval.inputs)
        elif estimate:
            better = replace(interval, corrects=False, inputs=estimate.inputs + interval.inputs)
            self.held = [better if held is estimate else held for held in self.held]
        elif interval.recounts or not self._has_whole_reading(interval.time):
            self._account.take(interval)
            self._revise([interval])
        else:
            self._account.repeat(interval.inputs)

    def _revise(self, intervals: list[Interval]) -> None:
        if intervals:
            self.end_silence()
            self.log_only(intervals, self._terms)
            self._tell(Revised(intervals[0].time, self.newest, intervals[-1].time))

    def withdraw(self, time: int) -> None:
        """The count at a time was only a part of its interval. If it is the newest in the bank, take it back."""
        if self.earliest < time == self._model.time == self._model.value_time:
            self._log.remove(self.newest, self.newest, self.interval_s)
            self._tell(Withdrawn())

    def settle(self) -> list[Interval]:
        """Readings have paused. Returns the held ones if they are the true timeline, rather than a backlog."""
        if self.phase is Phase.CATCHING_UP:
            self.phase = Phase.FOLLOWING
        return self._act_on(self._evidence().after_pause()) if self.held else []

    def pass_silently(self, intervals: int) -> None:
        """Have the model go on through intervals with no reading, if any reading has yet told what time it is.

        That is undone when a reading comes, since the box's sense of time may have run ahead of the detector's.
        """
        self.silent_intervals += intervals
        self._account.next_interval()
        knows_the_time = self.newest != self.earliest
        if knows_the_time and self.phase is not Phase.SILENT:
            self.phase = Phase.SILENT
            self._tell(Marked(BEFORE_SILENCE, self._jumps.marks_in_use))
        reckoned = self.newest + self.silent_intervals * self.interval_s
        self._tell(Overdue(self.silent_intervals, reckoned if knows_the_time else None))

    def end_silence(self) -> None:
        """Wind the model back to the newest reading, if it has gone on without any."""
        if self.phase is Phase.SILENT:
            self.phase = Phase.FOLLOWING
            self._tell(WoundBack(self.newest, BEFORE_SILENCE))

    def reset(self, time: int) -> None:
        """Forget for good every reading after a time; with 0, after the bundle's history."""
        self.end_silence()
        last_kept = time or self.earliest
        gap = self._jumps.gap_holding(last_kept + 1)
        self._log.remove(last_kept + 1)
        if last_kept < self.newest:
            self._tell(WoundBack(last_kept, gap.mark if gap else None))
        self._jumps.forget_after(last_kept)
        self.phase, self.newest = Phase.FOLLOWING, self._model.time
        self.held, self.silent_intervals = [], 0
