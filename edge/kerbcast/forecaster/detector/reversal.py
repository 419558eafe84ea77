"""Deciding whether a detector's clock has gone back. No other file decides that.

Readings whose stamps are older than the newest interval are held. They are one of two things:

- *Late.* A link came back, and the detector sends a backlog. That comes in a hurry, and ends where the live readings
  began.
- *The true time.* The newest stamps were wrong, and the clock has been put right. Such readings come at the usual pace,
  and go on.

A *gap* is the time that a jump forward skipped. Its stamps have no readings yet, so a backlog usually lies in one.

The pace is that at which the last few intervals arrived, by the box's own clock. A replay knows nothing of that.
"""

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from enum import Enum, auto
from itertools import pairwise

from kerbcast.clock import DAY_S
from kerbcast.forecaster.detector.jumps import Jump, Jumps
from kerbcast.series import Interval

_REMEMBERED = 3
_HURRIED = 1 / 4  # of an interval: readings that come closer together than this are a backlog
_CLOCKS_AGREE_S = 300
_USUAL_DELAY_INTERVALS = 2  # from an interval's start to its arrival, at most
_PAUSE_GAPS, _LEAST_PAUSE_S = 3, 1.5  # a backlog has ended after this many of its own gaps, or this long

PROOFS = 3  # readings in a row that confirm a timeline
_FAR_S = DAY_S  # a jump this long that nothing confirms is more likely a wrong stamp than an outage
_LONGEST_BACKLOG_S = 62 * DAY_S
_MOST_HELD = 20_000  # readings; with more, they are taken to be late


@dataclass
class Arrivals:
    """Only the gaps between arrivals are relied on, unless the box's clock happens to agree with the detector's."""

    interval: InitVar[int]
    times: list[float] = field(default_factory=list)

    def __post_init__(self, interval: int) -> None:
        self.interval_s = interval

    def note(self, received: float | None) -> None:
        """An interval has arrived."""
        if received is not None:
            self.times = [*self.times, received][-_REMEMBERED:]

    def _gaps_s(self) -> list[float]:
        return [abs(later - earlier) for earlier, later in pairwise(self.times)]

    def are_hurried(self, intervals: int = 1) -> bool:
        """Whether any of the last few intervals came hard on the heels of the one before."""
        return any(gap < _HURRIED * self.interval_s for gap in self._gaps_s()[-intervals:])

    def bear_out(self, time: int) -> bool:
        """Whether the box's clock agrees that the interval that has just arrived began at this time."""
        delay_s = self.times[-1] - time if self.times else math.inf
        return -_CLOCKS_AGREE_S <= delay_s <= _USUAL_DELAY_INTERVALS * self.interval_s + _CLOCKS_AGREE_S

    @property
    def pause_s(self) -> float:
        """How long a pause would show that a backlog has ended."""
        gap_s = self._gaps_s()[-1] if self.are_hurried() else 0.0
        return min(max(_PAUSE_GAPS * gap_s, _LEAST_PAUSE_S), _HURRIED * self.interval_s)


class Verdict(Enum):
    """What the held readings are."""

    UNDECIDED = auto()
    LATE = auto()  # they fill their gaps, and publish nothing
    CLOCK_WENT_BACK = auto()  # the series is wound back to them


@dataclass
class Evidence:
    """The readings that are held, oldest first, and what else is known."""

    held: list[Interval]
    newest: int
    interval_s: int
    jumps: Jumps
    arrivals: Arrivals
    contradicts_log: Callable[[Interval], bool]

    def on_arrival(self) -> Verdict:
        """The verdict now that one more reading is held."""
        hurried = self.arrivals.are_hurried(min(len(self.held), PROOFS - 1))
        if self._shows_reversal(hurried):
            return Verdict.CLOCK_WENT_BACK
        return Verdict.LATE if len(self.held) >= _MOST_HELD else Verdict.UNDECIDED

    def with_trusted_stamps(self) -> Verdict:
        """The verdict where a program sends the readings, in an order of its own choosing. They are late.

        The exception is a few stamps from months ahead, such as a mistyped year. Trusting those would make every true
        reading late, and the series would give no forecast again.
        """
        gap = self.jumps.gap_holding(self.held[0].time)
        if gap and self._is_far_and_unproven(gap) and self._is_too_old_for_a_backlog(gap):
            return Verdict.CLOCK_WENT_BACK
        return Verdict.LATE if len(self.held) >= _MOST_HELD else Verdict.UNDECIDED

    def after_pause(self) -> Verdict:
        """The verdict now that readings have paused. A backlog would not have stopped short of the newest interval."""
        if not self.arrivals.are_hurried():
            return Verdict.UNDECIDED  # they come at the usual pace, so the next will tell
        if not self.jumps.newest_was_witnessed and self._shows_reversal(hurried=False):
            return Verdict.CLOCK_WENT_BACK
        return Verdict.LATE if len(self.held) >= PROOFS else Verdict.UNDECIDED

    def _shows_reversal(self, hurried: bool) -> bool:
        """Whether the held readings have the true time. ``hurried`` says that they came as fast as a backlog does."""
        gap = self.jumps.gap_holding(self.held[0].time)
        if len(self.held) < self._proofs_needed(gap, hurried):
            return False
        if self.arrivals.bear_out(self.held[-1].time):  # the box's own clock agrees with them
            return True
        may_be_a_backlog = hurried and not (gap and self._is_too_old_for_a_backlog(gap))
        if self._cancels_a_jump():
            # A backlog may be that far back by chance. It then comes in a hurry, or stops where its gap ends.
            return gap is None or not (may_be_a_backlog or self.held[-1].time + self.interval_s == gap.start)
        return not self._leads_up_to(gap) and not may_be_a_backlog

    def _proofs_needed(self, gap: Jump | None, hurried: bool) -> int:
        """How many readings must be held before they can be believed."""
        if gap and self._is_far_and_unproven(gap):
            return 1
        # After a jump of two intervals, the true stamps reach the newest one before a third can be held.
        has_caught_up = self.held[-1].time == self.newest
        undoes_small_jump = has_caught_up and not hurried and self._cancels_a_jump()
        return PROOFS - 1 if undoes_small_jump and self.contradicts_log(self.held[-1]) else PROOFS

    def _is_too_old_for_a_backlog(self, gap: Jump) -> bool:
        return gap.start - self.held[0].time > _LONGEST_BACKLOG_S

    def _is_far_and_unproven(self, gap: Jump) -> bool:
        """Whether only a few readings from far ahead stand against the held ones."""
        is_far = gap.start - self.held[0].time > _FAR_S
        is_young = self.newest - gap.start <= PROOFS * self.interval_s
        return is_far and is_young and not self.jumps.newest_was_witnessed

    def _cancels_a_jump(self) -> bool:
        """Whether the step back to the held readings is exactly as long as an earlier jump forward."""
        # With a running total, the first held interval is only an estimate, and the step may lead to the second.
        firsts = self.held[:1] if self.held[0].whole else self.held[:2]
        return any(self.jumps.cancelled_by(self.newest, first.time) for first in firsts)

    def _leads_up_to(self, gap: Jump | None) -> bool:
        """Whether the held readings end where the log's readings begin again, as a backlog does."""
        following = self.held[-1].time + self.interval_s
        if gap is None:
            return following > self.newest
        return gap.start <= following < gap.start + PROOFS * self.interval_s
