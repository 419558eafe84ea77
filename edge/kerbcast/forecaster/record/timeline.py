"""What time it is at a detector, and undoing a wrong one.

No stamp can be checked when it comes: one far ahead may be a wrong clock, or the end of an outage. So every jump
forward is served at once, and remembered. Readings that then come from *behind* the newest are held until it is clear
what they are:

- If the newest timeline goes on, they were late. They fill their gaps, and publish nothing.
- If they go on themselves, theirs is the true timeline. The series is wound back to it, and what is displaced is kept
  in case that was the mistake. Where the step back cancels an earlier jump, the readings between move to their true
  times.

A live box also knows when each reading arrived. Readings that come much faster than real time are a backlog, and are
held for as long as they keep coming.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from kerbcast.arrays import Doubles
from kerbcast.clock import DAY_S
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.record.state import Readings, SeriesState

PROOFS = 3  # readings in a row that confirm a timeline
_LONGEST_BACKLOG_S = 62 * DAY_S
_MOST_HELD = 20_000
_RECENT_JUMPS, _LARGE_JUMPS = 4, 6
_CLOCKS_AGREE_S = 300
_LEAST_WAIT_S = 1.5


@dataclass(eq=False)
class Jump:
    """A break in the timeline, forward or back, with what is needed to undo it."""

    before: int  # the last interval of the old timeline
    start: int  # the first of the new
    checkpoint: Doubles | None
    displaced: Readings = field(default_factory=dict)  # by a step back
    overlaps: bool = False  # whether the new timeline began on top of the old one's readings


class Correction(NamedTuple):
    """A change of timeline, as it is announced."""

    since: int  # the stamp at which the timeline that is given up began, or from which it was displaced
    shift_s: int  # how far the stamps moved
    undone: bool  # an earlier jump was taken back, as opposed to a clock simply being set back


class Timeline:
    """Decides which intervals move a series on, and winds its state back first where that is needed."""

    def __init__(self, state: SeriesState) -> None:
        self._state, self._interval_s = state, state.bank.calendar.interval_s
        self.earliest = state.time
        """The end of the bundle's history, which no reading can wind back past."""
        self.newest = state.time
        """The newest interval that a reading has closed."""
        self.jumps: list[Jump] = []
        self.held: list[Interval] = []
        self.silent_intervals = 0
        self.before_silence: Doubles | None = None
        self.stale_until = 0
        """While readings come in a hurry, those up to this time are known to be old."""
        self.witnessed = False
        """Whether the box's own sense of time bore out the newest jump."""
        self.arrivals: list[float] = []
        """When the last few intervals arrived, by the box's clock."""
        self.corrections: list[Correction] = []
        self.ignored = {"old": 0, "repeat": 0}

    def _size(self, jump: Jump) -> int:
        return jump.start - jump.before - self._interval_s

    def _gaps_s(self) -> list[float]:
        return [abs(later - earlier) for earlier, later in zip(self.arrivals, self.arrivals[1:], strict=False)]

    def _is_hurried(self, gaps: int) -> bool:
        """Whether any of the last few intervals came hard on the heels of the one before."""
        return any(gap < self._interval_s / 4 for gap in self._gaps_s()[-gaps:])

    def _agrees_with_box(self, time: int) -> bool:
        lag = self.arrivals[-1] - time if self.arrivals else math.inf
        return -_CLOCKS_AGREE_S <= lag <= 2 * self._interval_s + _CLOCKS_AGREE_S

    @property
    def wait_s(self) -> float | None:
        """How long a pause would show that a backlog has ended, when ``settle`` is due; None if nothing waits."""
        if not self.arrivals or not (self.held or self.stale_until):
            return None
        gap = self._gaps_s()[-1] if self._is_hurried(1) else 0.0
        return min(max(3 * gap, _LEAST_WAIT_S), self._interval_s / 4)

    def place(self, interval: Interval, received: float | None) -> list[Interval]:
        """The intervals to move on by, oldest first. ``received`` is the box's clock, if there is one."""
        if received is not None:
            self.arrivals = [*self.arrivals[1 - PROOFS :], received]
        if interval.time <= self.newest:
            return self._hold(interval)
        if self.stale_until and not self._is_hurried(1):
            self.stale_until = 0
        reckoned = self.newest + self.silent_intervals * self._interval_s
        if received is not None and self.before_silence is not None and not self._agrees_with_box(interval.time):
            self.stale_until = reckoned - 2 * self._interval_s
        if interval.time > self.stale_until:
            self.stale_until = 0
        self._fill_from_held()
        self._end_silence()
        if interval.time > self.newest + self._interval_s:
            self.witnessed = self._agrees_with_box(interval.time) or (
                self.silent_intervals > 0 and abs(interval.time - reckoned) <= 2 * self._interval_s
            )
            self._step_forward(interval.time)
        self.newest, self.silent_intervals = interval.time, 0
        return [interval]

    def _step_forward(self, time: int) -> None:
        state = self._state
        if self._cancel_jump(time):
            return
        for jump in reversed(self.jumps):
            if self.newest < jump.before < time:  # the timeline that was given up goes on, so it was true after all
                self.jumps.remove(jump)
                self._remember(min((at for at in jump.displaced if at > self.newest), default=time))
                state.insert(jump.displaced, replace=jump.overlaps)
                if jump.overlaps:
                    self.corrections.append(Correction(jump.start, time - self.newest - self._interval_s, True))
                self.newest = state.time
                break
        self._remember(time)

    def _remember(self, start: int) -> None:
        if start > self.newest + self._interval_s and self.newest:
            self._add(Jump(self.newest, start, self._state.checkpoint()))

    def _add(self, jump: Jump) -> None:
        self.jumps.append(jump)
        if len(self.jumps) > _RECENT_JUMPS + _LARGE_JUMPS:
            self.jumps.remove(min(self.jumps[:-_RECENT_JUMPS], key=lambda old: abs(self._size(old))))

    def _cancelled_by(self, time: int) -> Jump | None:
        """The jump that a step to this time takes back exactly. A gap is only ever taken back by a step back."""
        step = time - self.newest - self._interval_s
        alike = (jump for jump in reversed(self.jumps) if self._size(jump) == -step and (step < 0 or jump.overlaps))
        return next((jump for jump in alike if jump.start <= self.newest), None)

    def _cancel_jump(self, time: int) -> bool:
        jump, state = self._cancelled_by(time), self._state
        if jump is None:
            return False
        shift = -self._size(jump)
        moved = {at + shift: value for at, value in state.readings_after(jump.start - 1).items()}
        state.rewind(min(jump.before, jump.start - 1), jump.checkpoint)
        state.insert(jump.displaced | moved)
        del self.jumps[self.jumps.index(jump) :]
        self.corrections.append(Correction(jump.start, shift, True))
        self.newest = time - self._interval_s
        return True

    def _gap_holding(self, time: int) -> Jump | None:
        return next((jump for jump in reversed(self.jumps) if jump.before < time < jump.start), None)

    def _hold(self, interval: Interval) -> list[Interval]:
        time, same = interval.time, self._state.compare(interval.time, interval.value)
        if self.held and not 0 < time - self.held[-1].time <= DAY_S:
            self._fill_from_held()
        if time <= self.earliest:
            if same is None:
                self._fill([interval])
            self.ignored["old"] += 1
            return []
        repeat = same or (math.isnan(interval.value) and not (self._gap_holding(time) or self._cancelled_by(time)))
        # On a timeline that differs from the newest, a value may still be the same by chance.
        if repeat and not any(self._state.compare(held.time, held.value) is False for held in self.held[:PROOFS]):
            self._fill_from_held()
            self.ignored["repeat"] += 1
            return []
        self.held.append(interval)
        if self._is_confirmed(hurried=self._is_hurried(min(len(self.held), PROOFS - 1))):
            return self._step_back()
        if len(self.held) >= _MOST_HELD:
            self._fill_from_held()
        return []

    def _is_confirmed(self, hurried: bool) -> bool:
        """Whether the held readings are the true timeline."""
        first, last = self.held[0].time, self.held[-1].time
        gap = self._gap_holding(first)
        # One reading is enough against a few from more than a day ahead, unless the box saw that time pass.
        doubtful = gap is not None and self.newest - gap.start <= PROOFS * self._interval_s and not self.witnessed
        if len(self.held) < (1 if doubtful and gap and gap.start - first > DAY_S else PROOFS):
            return False
        # A running total's first rise is shared with the interval that had the wrong stamp, which so comes first.
        starts = self.held[: 1 if self.held[0].whole else 2]
        if any(self._cancelled_by(start.time) for start in starts) or self._agrees_with_box(last):
            return True
        if last + self._interval_s >= (gap.start if gap else self.newest + self._interval_s):
            return False  # they lead up to what is there, as late readings do
        return not hurried or (gap is not None and gap.start - first > _LONGEST_BACKLOG_S)

    def _step_back(self) -> list[Interval]:
        state, adopted, self.held = self._state, self.held, []
        start = adopted[0].time
        self._end_silence()
        if not self._cancel_jump(start):
            gap = self._gap_holding(start)
            filled = gap is None or min(state.readings_after(gap.before), default=start) < start
            last = start - 1 if gap is None or filled else gap.before
            jump = Jump(self.newest, start, state.checkpoint(), state.readings_after(start - 1), overlaps=gap is None)
            state.rewind(last, gap.checkpoint if gap and not filled else None)
            self.jumps = [old for old in self.jumps if max(old.before, old.start) < start]
            self._add(jump)
            self.corrections.append(Correction(gap.start if gap else start, self._size(jump), gap is not None))
        self.newest, self.silent_intervals, self.stale_until, self.witnessed = adopted[-1].time, 0, 0, False
        return adopted

    def _fill_from_held(self) -> None:
        if self.held:
            held, self.held = self.held, []
            self.ignored["old"] += sum(self._state.compare(late.time, late.value) is not None for late in held)
            self._fill(held)

    def _fill(self, late: list[Interval]) -> None:
        bank = self._state.bank
        oldest = bank.time_of(bank.margin) if bank.head >= bank.margin else 0
        if readings := {i.time: i.value for i in late if i.time >= oldest and not math.isnan(i.value)}:
            self._end_silence()
            self._state.insert(readings)

    def correct(self, interval: Interval) -> None:
        """Replace an estimate by the whole value, now that all its lanes have come."""
        if self.earliest < interval.time <= self.newest and not math.isnan(interval.value):
            self._end_silence()
            self._state.insert({interval.time: interval.value}, replace=True)

    def settle(self) -> list[Interval]:
        """Readings have paused. Returns the held ones if they are the true timeline, rather than a backlog."""
        self.stale_until = 0
        if not self.held:
            return []
        if self.witnessed or not self._is_hurried(1):
            if len(self.held) >= PROOFS and self._is_hurried(1):
                self._fill_from_held()
            return []
        if self._is_confirmed(hurried=False):
            return self._step_back()
        if len(self.held) >= PROOFS:
            self._fill_from_held()
        return []

    def pass_silently(self, intervals: int) -> bool:
        """Move the state on through intervals with no reading. False if no reading has yet told what time it is.

        It is undone when a reading comes, since the box's sense of time may have run ahead of the detector's.
        """
        self.silent_intervals += intervals
        if self.newest == self.earliest:
            return False
        if self.before_silence is None:
            self.before_silence = self._state.checkpoint()
        self._state.advance(self.newest + self.silent_intervals * self._interval_s, math.nan)
        return True

    def _end_silence(self) -> None:
        if self.before_silence is not None:
            self._state.rewind(self.newest, self.before_silence)
            self.before_silence = None

    def reset(self, time: int) -> None:
        """Forget every reading after a time, for good."""
        self._end_silence()
        gap = self._gap_holding(time + 1)
        if time < self.newest:
            self._state.rewind(max(time, self.earliest), gap.checkpoint if gap else None)
        self.jumps = [jump for jump in self.jumps if max(jump.before, jump.start) <= time]
        self.newest, self.held, self.silent_intervals, self.stale_until = self._state.time, [], 0, 0
