"""From a counter's running total to counts, through resets, glitches and lost messages."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kerbcast.clock import HOUR_S
from kerbcast.series import physical_limit

_LONGEST_SHARED_S = HOUR_S  # a rise is shared among the spans since the last sound total, up to this or 4 spans
_MEMORY = 0.8


class Rise(NamedTuple):
    """The vehicles counted over the last ``spans`` spans together; None if that is unknown."""

    vehicles: float | None
    spans: int = 1


@dataclass
class Cursor:
    """Where one run of totals has got to."""

    time: int
    total: float
    peak_time: int = 0  # while the total is below what it once was: when that was,
    peak: float = 0.0  # and what
    stalled: bool = False  # it has not moved since it fell


@dataclass
class RunningTotal:
    """One lane's counter. It follows two runs of totals, so that stamps out of order do not break the newest."""

    cursors: list[Cursor] = field(default_factory=list)  # the one used last comes last
    usual: float | None = None  # vehicles a span, lately

    def add(self, time: int, total: float, span: int) -> Rise | None:
        """The count up to the end of the span that starts at ``time``; None for a repeat."""
        longest = max(_LONGEST_SHARED_S, 4 * span)
        if any((cursor.time, cursor.total) == (time, total) for cursor in self.cursors):
            return None
        before = [cursor for cursor in self.cursors if 0 < time - cursor.time <= longest]
        if not before:
            self.cursors = [*self.cursors[-1:], Cursor(time, total)]
            return Rise(None)
        cursor = max(before, key=lambda cursor: (cursor.time + span == time, self.cursors.index(cursor)))
        self.cursors = [*(other for other in self.cursors if other is not cursor), cursor]
        rise = self._rise(cursor, time, total, span, longest)
        cursor.time, cursor.total = time, total
        if rise.vehicles is None or rise.vehicles > physical_limit("flow", span * rise.spans):
            return Rise(None)
        each = rise.vehicles / rise.spans
        self.usual = each if self.usual is None else _MEMORY * self.usual + (1 - _MEMORY) * each
        return rise

    def _rise(self, cursor: Cursor, time: int, total: float, span: int, longest: int) -> Rise:
        """A total that falls has been reset, or has glitched and will come back. Until it is clear, nothing counts."""
        step, spans = total - cursor.total, (time - cursor.time) // span
        if step < 0:
            if not cursor.peak_time:
                cursor.peak_time, cursor.peak = cursor.time, cursor.total
            cursor.stalled = False
            return Rise(None)
        if not cursor.peak_time:
            return Rise(step, spans)
        if step == 0 and time - cursor.peak_time > span:
            cursor.stalled = True
            return Rise(None)
        stalled, cursor.stalled, since = cursor.stalled, False, time - cursor.peak_time
        if total >= cursor.peak:
            cursor.peak_time = 0
            if step > spans * (3 * (self.usual or 0) + 20):  # too many for a counter that started again
                return Rise(total - cursor.peak, since // span) if since <= longest else Rise(None)
            return Rise(None) if since <= 2 * span or stalled else Rise(step, spans)
        if since > longest and not stalled:
            cursor.peak_time = 0
        return Rise(None) if stalled else Rise(step, spans)
