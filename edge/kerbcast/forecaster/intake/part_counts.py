"""Noticing counts that are only part of an interval's, though nothing in them says so.

That happens when short samples do not give their length, and when several lanes are sent under one station with no
``lane``. The first such count cannot be told from a whole one. The second gives it away.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from kerbcast.series import Interval

SHORT, LANES = "short", "lanes"
REMEDIES = {
    SHORT: "its counts come more often than its interval, and do not give their length; add interval_s to each "
    "reading, or to its [[input]]",
    LANES: "several different counts come for each interval, as if from separate lanes; add lane and lanes to each "
    "reading, or lane_field and lanes to its [[input]]",
}
_CLEAN_INTERVALS = 2
_SHORTFALL = 0.2  # of one interval's first count; less will do when it falls short in many
_UNPROFILED_STREAK = 4


@dataclass
class PartCounts:
    """The counts given for the newest interval, and over the streak of intervals that have had more than one."""

    cause: str = ""
    time: int = 0
    parts: int = 0
    first: float = -1.0
    source: str = ""
    clean: int = 0
    streak: int = 0
    firsts: float = 0.0  # sums over the streak
    totals: float = 0.0
    expectations: float = 0.0
    crowded: bool = False  # the first count came too soon after the last interval's
    alone: list[list[float]] = field(default_factory=list)  # the time and count of each clean interval

    def is_part(self, interval: Interval, behind: bool, expected: Callable[[int], float]) -> bool:
        """Whether this interval's counts are not to be believed. ``expected`` is the profile, or NaN with none.

        A count that the timeline finds to be ``behind`` it is no second count: it is late, or a clock has gone back.
        """
        is_partial_repeat = interval.time == self.time and not interval.whole and not interval.extra
        if interval.corrects or ((behind or is_partial_repeat) and not self.cause):
            return False
        value = -1.0 if math.isnan(interval.value) else interval.value
        if interval.time != self.time:
            self._begin(interval, value)
            if interval.crowded:
                self.cause, self.clean = SHORT, 0
            if interval.extra and value >= 0:
                self._add(interval.extra, expected(interval.time))
        elif self.cause:
            self.parts += 1
        elif interval.source != self.source:
            self.cause, self.parts = LANES, 2
        elif value != self.first and min(value, self.first) >= 0:
            if interval.crowded:
                self.cause, self.parts = SHORT, 2
            else:
                self._add(value, expected(interval.time))
        return bool(self.cause)

    def take_cleared(self) -> list[Interval]:
        """Once the suspicion has ended: the counts that were not believed for it, though each stood alone."""
        if self.cause or not self.alone:
            return []
        cleared, self.alone = self.alone, []
        return [Interval(int(time), value, corrects=True) for time, value in cleared]

    def _begin(self, interval: Interval, value: float) -> None:
        if self.parts < 2:
            self.streak, self.firsts, self.totals, self.expectations = 0, 0.0, 0.0, 0.0
        if self.cause and self.parts < 2:  # the last interval's count stood alone
            has_count = self.first >= 0 and not self.crowded
            self.alone = [*self.alone, [self.time, self.first]] if has_count else []
            self.clean += 1
            if self.clean >= _CLEAN_INTERVALS:
                self.cause = ""
        else:
            self.clean, self.alone = 0, []
        self.time, self.parts, self.first, self.source = interval.time, 1, value, interval.source
        self.crowded = interval.crowded

    def _add(self, value: float, expected: float) -> None:
        """They are lanes if their sum is nearer the profile than the first is. Otherwise the first stands."""
        if self.parts == 1:
            self.streak += 1
            self.firsts += self.first
            self.totals += self.first
            self.expectations += 0.0 if math.isnan(expected) else expected
        self.parts += 1
        self.totals += value
        if not self.expectations:
            split = self.streak >= _UNPROFILED_STREAK
        else:
            short = self.expectations - self.firsts
            split = (
                short > self.expectations * _SHORTFALL / self.streak**0.5
                and abs(self.totals - self.expectations) < short
            )
        if split and not self.cause:
            self.cause = LANES
