"""Learning that a detector uploads in batches as its normal way, so that the pauses between them are no silence."""

from dataclasses import dataclass, field

from kerbcast.clock import DAY_S, HOUR_S

_CYCLES = 2  # pauses in a row that were made good, for the next to be expected
_REMEMBERED = 4
_LONGEST_CYCLE_S = DAY_S + HOUR_S
_TIMELY_READINGS = 3  # in a row, to show that it sends each reading in its own time again


@dataclass
class Batches:
    """Times are by the box's monotonic clock."""

    interval_s: int
    _pauses_s: list[float] = field(default_factory=list)
    _timely: int = 0
    _last: tuple[float, int] | None = None  # when the series last moved on, and to which interval

    def note(self, now: float, newest: int, moves: int) -> None:
        """The series has moved on by so many intervals, to this one."""
        last, self._last = self._last, (now, newest)
        if last is None or (pause_s := now - last[0]) < self.interval_s / 4:
            return
        left_no_gap = newest - last[1] == moves * self.interval_s
        if pause_s < 1.5 * self.interval_s:
            self._timely += 1
            self._pauses_s = [] if self._timely >= _TIMELY_READINGS else self._pauses_s
        elif left_no_gap and pause_s <= _LONGEST_CYCLE_S:
            self._timely, self._pauses_s = 0, [*self._pauses_s, pause_s][-_REMEMBERED:]

    @property
    def cycle_s(self) -> float:
        """The usual pause between two batches; 0 if it sends none. One long outage does not lengthen it."""
        return sorted(self._pauses_s)[-2] if len(self._pauses_s) >= _CYCLES else 0.0
