"""From a counter's running total to counts, through resets, glitches, freezes and lost messages.

A total that is sent whenever it changes, as a camera's is, is read off at the ends of intervals.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from kerbcast.clock import HOUR_S, Calendar
from kerbcast.forecaster.intake.grid import JITTER_S
from kerbcast.variables import FLOW

_LONGEST_SHARED_S = HOUR_S  # a rise is shared among the spans since the last sound total, up to this or 4 spans
_MEMORY = 0.8
_RUNS = 3
_FROZEN_S, _FROZEN_VEHICLES = 180, 20  # a total is frozen once it has stood still this long, and missed this many

_LONGEST_BRIDGED_S = 60  # between two totals, for one at a time between them to be interpolated


class Rise(NamedTuple):
    """The vehicles counted over the last ``spans`` spans together; None if that is unknown."""

    vehicles: float | None
    spans: int = 1
    sure: bool = True  # False for the zeros of a long freeze, which may also be a closed road


@dataclass
class Cursor:
    """Where one run of totals has got to."""

    time: int
    total: float
    peak_time: int = 0  # while the total is below what it once was: when that was,
    peak: float = 0.0  # and what
    stalled: bool = False  # it has not moved since it fell
    still_since: int = 0  # when it last moved, while it stands still
    shared_from: int = 0  # while it is frozen: the last time up to which its count has been given


@dataclass
class RunningTotal:
    """One lane's counter. It follows a few runs of totals, so that stamps out of order do not break the newest."""

    cursors: list[Cursor] = field(default_factory=list)  # the one used last comes last
    usual: float | None = None  # vehicles a span, lately

    def add(self, time: int, total: float, span: int) -> Rise | None:
        """The count up to the end of the span that starts at ``time``; None for a repeat."""
        longest = max(_LONGEST_SHARED_S, 4 * span)
        if any((cursor.time, cursor.total) == (time, total) for cursor in self.cursors):
            return None
        before = [cursor for cursor in self.cursors if 0 < time - cursor.time <= longest]
        if not before:
            frozen_from = min(
                (each.time for each in self.cursors if each.total == total and each.time < time), default=0
            )
            self.cursors = [*self.cursors, Cursor(time, total, shared_from=frozen_from)][-_RUNS:]
            return Rise(None)
        cursor = max(before, key=lambda cursor: (cursor.time + span == time, self.cursors.index(cursor)))
        # A run that this one overtakes had wrong stamps.
        others = [other for other in self.cursors if other is not cursor and not cursor.time <= other.time <= time]
        skips_spans = time - cursor.time > span  # whose totals may yet come, and would carry on from here
        self.cursors = [*others, *[replace(cursor)] * skips_spans, cursor][-_RUNS:]
        rise = self._rise(cursor, time, total, span, longest)
        cursor.time, cursor.total = time, total
        if rise.vehicles is None or rise.vehicles > FLOW.physical_limit(span * rise.spans):
            return Rise(None)
        each = rise.vehicles / rise.spans
        if not cursor.shared_from:  # what is usual is kept through a freeze, to judge its end by
            self.usual = each if self.usual is None else _MEMORY * self.usual + (1 - _MEMORY) * each
        return rise

    def _is_too_many(self, vehicles: float, spans: int) -> bool:
        return vehicles > spans * (3 * (self.usual or 0) + 20)

    def _rise_unless_frozen(self, cursor: Cursor, time: int, step: float, span: int, longest: int) -> Rise:
        """A gateway may repeat a total, and then catch up. So on a busy road no rise is no count, for a while."""
        spans = (time - cursor.time) // span
        if step == 0:
            cursor.still_since = cursor.still_since or cursor.time
            still_s = time - cursor.still_since
            if still_s >= _FROZEN_S and (self.usual or 0) * still_s / span >= _FROZEN_VEHICLES:
                cursor.shared_from = cursor.shared_from or cursor.time
            may_yet_catch_up = cursor.shared_from > 0 and time - cursor.shared_from < longest
            return Rise(None) if may_yet_catch_up else Rise(0.0, spans, sure=not cursor.shared_from)
        shared_from, cursor.still_since, cursor.shared_from = cursor.shared_from, 0, 0
        if not shared_from:
            return Rise(step, spans)
        if time - shared_from <= longest:
            return Rise(step, (time - shared_from) // span)
        return Rise(None) if self._is_too_many(step, spans) else Rise(step, spans)

    def _rise(self, cursor: Cursor, time: int, total: float, span: int, longest: int) -> Rise:
        """A total that falls has been reset, or has glitched and will come back. Until it is clear, nothing counts."""
        step, spans = total - cursor.total, (time - cursor.time) // span
        if step < 0:
            if not cursor.peak_time:
                cursor.peak_time, cursor.peak = cursor.time, cursor.total
            cursor.stalled, cursor.still_since, cursor.shared_from = False, 0, 0
            return Rise(None)
        if not cursor.peak_time:
            return self._rise_unless_frozen(cursor, time, step, span, longest)
        if step == 0 and time - cursor.peak_time > span:
            cursor.stalled = True
            return Rise(None)
        stalled, cursor.stalled, since = cursor.stalled, False, time - cursor.peak_time
        if total >= cursor.peak:
            cursor.peak_time = 0
            if self._is_too_many(step, spans):  # for a counter that started again
                return Rise(total - cursor.peak, since // span) if since <= longest else Rise(None)
            return Rise(None) if since <= 2 * span or stalled else Rise(step, spans)
        if since > longest and not stalled:
            cursor.peak_time = 0
        return Rise(None) if stalled else Rise(step, spans)


@dataclass
class EventTotal:
    """One lane's last total, and when that was."""

    time: int = 0
    total: float = 0.0

    def at_ends(self, time: int, total: float, calendar: Calendar) -> list[tuple[int, float]]:
        """The ends of intervals that have passed since the last total, with what it stood at, where that is known.

        Of a long silence only the first and the last are given, since the device may have been off between them.
        """
        since, before = self.time, self.total
        if since - calendar.interval_s < time < since:  # it was overtaken on its way
            return []
        self.time, self.total = time, total
        first, last = calendar.floor(since) + calendar.interval_s, calendar.floor(time)
        has_begun_again = not since or time < since
        if not has_begun_again and last < first:
            return []
        if not has_begun_again and (0 <= total - before <= 1 or total <= 1):  # so every vehicle was sent as it passed
            return [(end, before) for end in dict.fromkeys((first, last))]
        if time - last <= JITTER_S:
            return [(last, total)]
        if not has_begun_again and total > before and time - since <= _LONGEST_BRIDGED_S:
            return [(last, before + round((total - before - 1) * (last - since) / (time - since)))]
        return []
