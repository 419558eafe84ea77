"""What time it is at a detector, and undoing a wrong one. Only the timeline writes to the reading log.

No stamp can be checked when it comes: one far ahead may be a wrong clock, or the end of an outage. So every jump
forward is served at once, and remembered. Readings that then come from *behind* the newest are held until
``reversal.py`` says what they are:

- Late. They fill their gaps, and publish nothing. Held readings are late too if the newest timeline goes on.
- The true timeline. The series is wound back to it, and what is displaced is kept in case that was the mistake. Where
  the step back cancels an earlier jump, the readings between move to their true times.

Either way the log is changed first, and the bank is then derived from it again.

===========  ============================================  ==========================================================
Phase        Meaning                                       What ends it
===========  ============================================  ==========================================================
FOLLOWING    The bank ends at the newest reading.          An overdue interval: SILENT.
SILENT       The bank has gone on with no readings.        Any reading, which winds that back: FOLLOWING. If the box's
                                                           clock does not bear its stamp out: CATCHING_UP.
CATCHING_UP  The readings are those that the silence       One that is recent, or comes in its own time; or a pause:
             missed, and bring no forecasts.               FOLLOWING.
===========  ============================================  ==========================================================
"""

import math
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

from kerbcast.arrays import Doubles
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, format_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.detector.arrivals import Arrivals
from kerbcast.forecaster.detector.jumps import Jump, Jumps
from kerbcast.forecaster.detector.reading_log import UNIT_CODES, Reading
from kerbcast.forecaster.detector.reversal import PROOFS, Evidence, Verdict
from kerbcast.forecaster.intake.account import OLD, Account
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.model.learned import Learned, Match
from kerbcast.models.bank import LATE_DAYS

MAX_AHEAD_S = 10 * 365 * DAY_S
_RECKONING_INTERVALS = 2  # how far the box's count of silent intervals may be from the detector's clock
_LONGEST_HELD_STEP_S = DAY_S  # between two held readings of one run
_FEWEST_MOVED = 2
_MOST_WORSE = 1.2  # times their misfit to the profile
_TOO_SHORT_TO_JUDGE_S = HOUR_S


class Phase(Enum):
    """See the module's table."""

    FOLLOWING = auto()
    SILENT = auto()
    CATCHING_UP = auto()


class Correction(NamedTuple):
    """A change of timeline, as it is announced."""

    since: int  # the stamp at which the timeline that is given up began, or from which it was displaced
    shift_s: int  # how far the stamps moved
    undone: bool  # an earlier jump was taken back, as opposed to a clock simply being set back


class Timeline:
    """Decides which intervals move a series on, and winds its log and its state back first where that is needed."""

    def __init__(self, state: Learned, account: Account) -> None:
        self._account = account
        self._state, self._interval_s = state, state.bank.calendar.interval_s
        self.earliest = state.history_end
        """The end of the bundle's history, which no reading can wind the bank back past."""
        self.newest = state.time
        """The newest interval that a reading has closed."""
        self.stated_unit = ""
        """The unit that the detector's samples state, if they do."""
        self.phase = Phase.FOLLOWING
        self.silent_intervals = 0
        self.moves = 0
        """How many intervals the series has moved on by since the start, in whichever direction."""
        self.held: list[Interval] = []
        self.corrections: list[Correction] = []
        """Those that have yet to be announced."""
        self._jumps, self._arrivals = Jumps(self._interval_s), Arrivals(self._interval_s)
        self._before_silence: Doubles | None = None  # while SILENT: the checkpoint to wind back to
        self._missed_until = 0  # while CATCHING_UP: the last interval that is known to be old

    def check(self, time: int) -> None:
        """Raises ``ReadingError`` for a stamp that no outage and no backlog could explain."""
        last_measured = min(self.newest, self._state.log.newest or LAST_TIME)  # a bundle may end in the future
        # With no history to go by, the first stamps may be the wrong ones: a detector boots in 1970 or 2000.
        if self.earliest and time > self.newest + MAX_AHEAD_S:
            problem = f"more than 10 years after the newest reading, {format_time(self.newest)}"
        elif time < self.earliest and time < last_measured - LATE_DAYS * DAY_S:
            problem = f"long before the end of the bundle's history, {format_time(self.earliest)}"
        else:
            return
        raise ReadingError(f"{format_time(time)} is {problem}; check the detector's clock", "time")

    def is_behind(self, interval: Interval) -> bool:
        """Whether an interval is from before the newest, or carries on from held ones that are."""
        return interval.time < self.newest or (interval.time == self.newest and bool(self.held))

    def is_backlog(self, time: int) -> bool:
        """Whether an interval that moves the series on is known to be too old to forecast from."""
        return self.phase is Phase.CATCHING_UP and time <= self._missed_until

    @property
    def wait_s(self) -> float | None:
        """How long a pause would show that a backlog has ended, when ``settle`` is due; None if nothing waits."""
        is_waiting = bool(self.held) or self.phase is Phase.CATCHING_UP
        return self._arrivals.pause_s if is_waiting and self._arrivals.times else None

    def place(self, interval: Interval, received: float | None) -> list[Interval]:
        """The intervals to move on by, oldest first; give each to ``log``. ``received`` is the box's clock, if any."""
        self._arrivals.note(received)
        if interval.time <= self.newest:
            return self._take_from_behind(interval)
        reckoned = self.newest + self.silent_intervals * self._interval_s
        ends_silence = self.phase is Phase.SILENT
        self._take_held_as_late()
        self.end_silence()
        if ends_silence and received is not None and not self._arrivals.bear_out(interval.time):
            self.phase, self._missed_until = Phase.CATCHING_UP, reckoned - _RECKONING_INTERVALS * self._interval_s
        elif self.phase is Phase.CATCHING_UP and not self._arrivals.are_hurried():
            self.phase = Phase.FOLLOWING
        if not self.is_backlog(interval.time):
            self.phase = Phase.FOLLOWING
        if interval.time > self.newest + self._interval_s:
            self._jump_forward(interval.time, reckoned)
        self.newest, self.silent_intervals = interval.time, 0
        return [interval]

    def log(self, interval: Interval) -> None:
        """Record an interval that the series is moving on by."""
        self.moves += 1
        self._account.take(interval)
        self._account.next_interval()
        if not interval.is_missing:
            self._state.log.add(self._as_reading(interval, self._interval_s, self._state.unit))

    def log_only(self, intervals: Iterable[Interval], span_s: int, unit: str) -> None:
        """Record readings that this bundle has no use for, of any length. One that is already there stands."""
        measured = [each for each in intervals if not each.is_missing]
        for corrects in {each.corrects for each in measured}:
            chosen = (self._as_reading(each, span_s, unit) for each in measured if each.corrects == corrects)
            self._state.log.add_many(chosen, replace=corrects)

    def _as_reading(self, interval: Interval, span_s: int, bundle_unit: str) -> Reading:
        """The intake has converted a stated unit to its bundle's, if that has one."""
        unit = bundle_unit if self.stated_unit and bundle_unit in UNIT_CODES[1:] else self.stated_unit
        return Reading(interval.time, interval.value, span_s, not interval.whole, UNIT_CODES.index(unit))

    def _jump_forward(self, time: int, reckoned: int) -> None:
        """``reckoned`` is where the box's own count of silent intervals has got to."""
        as_reckoned = self.silent_intervals > 0 and abs(time - reckoned) <= _RECKONING_INTERVALS * self._interval_s
        self._jumps.newest_was_witnessed = as_reckoned or self._arrivals.bear_out(time)
        waited_through = self.silent_intervals > 0 and time <= reckoned + self._interval_s
        cancelled = self._jumps.cancelled_by(self.newest, time)
        if cancelled and not waited_through:
            self._undo(cancelled, time)
            return
        if abandoned := self._jumps.resumed_by(self.newest, time):
            self._resume(abandoned, time)
        self._remember_gap_until(time, outage=waited_through or self._arrivals.bear_out(time))

    def _remember_gap_until(self, start: int, outage: bool = False) -> None:
        if self.newest and start > self.newest + self._interval_s:
            self._jumps.add(Jump(self.newest, start, self._state.checkpoint(), outage=outage))

    def _resume(self, jump: Jump, time: int) -> None:
        """The timeline that a step back gave up goes on at ``time``, so it was true after all."""
        self._jumps.kept.remove(jump)
        times = [reading.time for reading in jump.displaced]
        self._remember_gap_until(min((at for at in times if at > self.newest), default=time))
        if jump.overlaps:
            self.corrections.append(Correction(jump.start, time - self.newest - self._interval_s, undone=True))
        if times:
            self._state.log.add_many(jump.displaced, replace=True)
            self.newest = max(self.newest, self._state.bank.calendar.floor(max(times)))
            self._state.derive(min(times), self.newest)

    def _undo(self, jump: Jump, time: int) -> None:
        """A step to ``time`` takes a jump back, so the readings since the jump move to their true times."""
        state, shift_s = self._state, -self._jumps.size_of(jump)
        last_sound = min(jump.before, jump.start - 1)
        since_jump = [each for each in state.log.remove(last_sound + 1) if each.time >= jump.start]
        state.log.add_many(jump.displaced)
        state.log.add_many((each._replace(time=each.time + shift_s) for each in since_jump), replace=True)
        self.newest = time - self._interval_s
        state.rewind(last_sound, jump.checkpoint)
        state.derive(last_sound + 1, self.newest)
        self._jumps.forget_from(jump)
        self.corrections.append(Correction(jump.start, shift_s, undone=True))

    def _take_from_behind(self, interval: Interval) -> list[Interval]:
        if self.held and interval.time == self.held[-1].time:
            self._take_second_value(interval)
            return []
        match = self._state.match(interval)
        if self.held and not 0 < interval.time - self.held[-1].time <= _LONGEST_HELD_STEP_S:
            self._take_held_as_late()
        if interval.time <= self.earliest:
            self.log_only([interval], self._interval_s, self._state.unit)
            self._account.drop(OLD, interval.inputs)
            return []
        if self._is_repeat(interval, match):
            self._take_held_as_late()
            self._account.repeats += interval.inputs
            return []
        self.held.append(interval)
        return self._act_on(self._evidence().on_arrival())

    def _take_second_value(self, interval: Interval) -> None:
        """For the interval that was held last. Two whole values that differ may each be a part, so neither is kept."""
        first = self.held[-1]
        if interval.value == first.value or interval.is_missing or not interval.whole:
            self._account.repeats += interval.inputs
        elif first.extra or (first.whole and not first.is_missing):
            self._account.drop(OLD, first.inputs + interval.inputs)
            self.held[-1] = Interval(first.time, math.nan, whole=False, extra=interval.value)
        else:
            self.held[-1] = interval._replace(inputs=first.inputs + interval.inputs)

    def _is_repeat(self, interval: Interval, match: Match) -> bool:
        if interval.is_missing:  # it says nothing new, unless its stamp shows where a jump is undone
            time = interval.time
            says_nothing_new = not self._jumps.gap_holding(time) and not self._jumps.cancelled_by(self.newest, time)
        else:
            says_nothing_new = match is Match.SAME
        # On a timeline that differs from the newest, a value may still be the same by chance.
        return says_nothing_new and not any(map(self._contradicts_log, self.held[:PROOFS]))

    def _evidence(self) -> Evidence:
        return Evidence(self.held, self.newest, self._interval_s, self._jumps, self._arrivals, self._contradicts_log)

    def _contradicts_log(self, interval: Interval) -> bool:
        return self._state.match(interval) is Match.DIFFERENT

    def _act_on(self, verdict: Verdict) -> list[Interval]:
        if verdict is Verdict.CLOCK_WENT_BACK:
            return self._go_back()
        if verdict is Verdict.LATE:
            self._take_held_as_late()
        return []

    def _go_back(self) -> list[Interval]:
        """Make the held readings the timeline, and return them."""
        adopted, self.held = self.held, []
        self.end_silence()
        cancelled = self._jumps.cancelled_by(self.newest, adopted[0].time)
        if cancelled and self._is_safe_to_move(cancelled):
            self._undo(cancelled, adopted[0].time)
        else:
            self._displace_from(adopted[0].time)
        self.phase, self.newest, self.silent_intervals = Phase.FOLLOWING, adopted[-1].time, 0
        self._jumps.newest_was_witnessed = False
        return adopted

    def _is_safe_to_move(self, jump: Jump) -> bool:
        """A gap may be an outage that was by chance as long as this step back, and a move cannot be taken back.

        So its readings move only if they are more than a stray one, and suit their new times about as well as the old.
        """
        times, values = self._state.measured(jump.start, self.newest)
        if len(times) < _FEWEST_MOVED:
            return False
        shifts = 0, self._jumps.size_of(jump)
        as_stamped, moved = (self._state.misfit(times - shift, values, jump.before) for shift in shifts)
        return moved <= _MOST_WORSE * as_stamped or len(times) * self._interval_s <= _TOO_SHORT_TO_JUDGE_S

    def _displace_from(self, start: int) -> None:
        """Set aside the readings from a time on, as a jump back that may yet be undone."""
        state, gap = self._state, self._jumps.gap_holding(start)
        cancels_a_jump, displaced = self._jumps.cancelled_by(self.newest, start) is not None, state.log.remove(start)
        # Stamps that go on from before a gap, or from late readings in it, or that cancel a jump, show that what came
        # after it was wrongly stamped.
        follows_on = (
            gap is not None and start == max(gap.before, state.log.newest) + self._interval_s and not gap.outage
        )
        jump = Jump(self.newest, start, state.checkpoint(), displaced, overlaps=not (follows_on or cancels_a_jump))
        if gap and state.log.newest < gap.before + self._interval_s:  # no late reading has come into the gap since
            state.rewind(gap.before, gap.checkpoint)
        else:
            state.rewind(start - 1)
        self._jumps.forget_after(start - 1)
        self._jumps.add(jump)
        self.corrections.append(Correction(gap.start if gap else start, self._jumps.size_of(jump), gap is not None))

    def _take_held_as_late(self) -> None:
        """They fill their gaps, and replace estimates. Any other reading that is already there stands."""
        if not self.held:
            return
        held, self.held, useful = self.held, [], []
        for late in held:
            if self._state.match(late) in (Match.NOTHING_THERE, Match.ESTIMATE_THERE):
                self._account.take(late)
                useful.append(late._replace(corrects=True))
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
            better = interval._replace(corrects=False, inputs=estimate.inputs + interval.inputs)
            self.held = [better if held is estimate else held for held in self.held]
        elif interval.recounts or not self._state.has_whole_reading(interval.time):
            self._account.take(interval)
            self._revise([interval])
        else:
            self._account.repeats += interval.inputs

    def _revise(self, intervals: list[Interval]) -> None:
        if intervals:
            self.end_silence()
            self.log_only(intervals, self._interval_s, self._state.unit)
            self._state.derive(intervals[0].time, self.newest)

    def withdraw_newest(self) -> None:
        """The newest reading has turned out not to be a whole interval's."""
        self._state.log.remove(self.newest, self.newest, self._interval_s)
        self._state.withdraw_newest()

    def settle(self) -> list[Interval]:
        """Readings have paused. Returns the held ones if they are the true timeline, rather than a backlog."""
        if self.phase is Phase.CATCHING_UP:
            self.phase = Phase.FOLLOWING
        return self._act_on(self._evidence().after_pause()) if self.held else []

    def pass_silently(self, intervals: int) -> bool:
        """Move the state on through intervals with no reading. False if no reading has yet told what time it is.

        It is undone when a reading comes, since the box's sense of time may have run ahead of the detector's.
        """
        self.silent_intervals += intervals
        self._account.next_interval()
        if self.newest == self.earliest:
            return False
        if self.phase is not Phase.SILENT:
            self.phase, self._before_silence = Phase.SILENT, self._state.checkpoint()
        self._state.advance(self.newest + self.silent_intervals * self._interval_s, math.nan)
        return True

    def end_silence(self) -> None:
        """Wind the state back to the newest reading, if it has gone on without any."""
        if self.phase is Phase.SILENT:
            self._state.rewind(self.newest, self._before_silence)
            self.phase, self._before_silence = Phase.FOLLOWING, None

    def reset(self, time: int) -> None:
        """Forget for good every reading after a time; with 0, after the bundle's history."""
        self.end_silence()
        last_kept = time or self.earliest
        gap = self._jumps.gap_holding(last_kept + 1)
        self._state.log.remove(last_kept + 1)
        if last_kept < self.newest:
            self._state.rewind(last_kept, gap.checkpoint if gap else None)
        self._jumps.forget_after(last_kept)
        self.phase, self.newest, self.held, self.silent_intervals = Phase.FOLLOWING, self._state.time, [], 0

    def save(self) -> tuple[dict[str, Any], dict[str, Doubles]]:
        """Plain JSON values, and the checkpoints by name."""
        jumps = self._jumps.kept
        marks = {
            "earliest": self.earliest,
            "newest": self.newest,
            "stated_unit": self.stated_unit,
            "silent_intervals": self.silent_intervals,
            "stale_until": self._missed_until if self.phase is Phase.CATCHING_UP else 0,
            "witnessed": self._jumps.newest_was_witnessed,
            "arrivals": self._arrivals.times,
            "held": self.held,
            "jumps": [[jump.before, jump.start, jump.displaced, jump.overlaps, jump.outage] for jump in jumps],
        }
        checkpoints = {f"jump_{i}": jump.checkpoint for i, jump in enumerate(jumps)} | {"silence": self._before_silence}
        return marks, {name: array for name, array in checkpoints.items() if array is not None}

    def load(self, marks: dict[str, Any], checkpoints: dict[str, Doubles]) -> None:
        """Resume from what ``save`` gave. The checkpoints of another bundle are of no use, and are left out."""
        self.silent_intervals, self._missed_until = marks["silent_intervals"], marks["stale_until"]
        self._before_silence = checkpoints.get("silence")
        if self._before_silence is not None:
            self.phase = Phase.SILENT
        elif self._missed_until:
            self.phase = Phase.CATCHING_UP
        self._arrivals.times, self._jumps.newest_was_witnessed = marks["arrivals"], marks["witnessed"]
        self.held = [Interval(*held)._replace(lanes=tuple(held[3])) for held in marks["held"]]
        self.held = [held for held in self.held if held.time > self.earliest]
        self._jumps.kept = [
            Jump(before, start, checkpoints.get(f"jump_{i}"), [Reading(*row) for row in displaced], *flags)
            for i, (before, start, displaced, *flags) in enumerate(marks["jumps"])
            if start > self.earliest
        ]
