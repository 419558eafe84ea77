"""Between times, a bank's positions, and slots of the local wall clock. ``kernels/layout.py`` explains the terms."""

from bisect import bisect_right

import numpy as np

from kerbcast.arrays import Ints, Ints2
from kerbcast.clock import Calendar
from kerbcast.kernels import layout
from kerbcast.kernels.layout import LENGTH, START, TIME


class DayTable:
    """The local days that a bank spans, a row each."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar, self.slots = calendar, calendar.slots
        self.margin = 2 * self.slots  # blank positions before the first day, so that no lag is out of bounds

    @staticmethod
    def spanning(calendar: Calendar, first: int, last: int) -> "DayTable":
        """The days from one time's to another's."""
        table, days = DayTable(calendar), map(calendar.day, range(calendar.date(first), calendar.date(last) + 1))
        table._set_days(np.array([[*day, 0] for day in days if day.length], np.int64))
        return table

    def _set_days(self, days: Ints2) -> None:
        days[:, START] = self.margin + np.cumsum(days[:, LENGTH]) - days[:, LENGTH]
        self.days = days
        self._starts: list[int] = days[:, START].tolist()
        self._times: list[int] = days[:, TIME].tolist()
        self._end = int(days[-1, START] + days[-1, LENGTH]) if len(days) else self.margin

    def slot_of(self, position: int) -> int:
        """A position's interval of the local wall clock, from 0 at midnight."""
        day = self.day_of(position)
        index = position - self._starts[day]
        if index >= self.days.item(day, layout.CHANGE):
            index -= self.days.item(day, layout.SHIFT)
        return min(max(index, 0), self.slots - 1)

    def day_of(self, position: int) -> int:
        """The row of the day table that holds a position."""
        return bisect_right(self._starts, position) - 1

    def days_of(self, positions: Ints) -> Ints:
        """``day_of`` for many at once."""
        days: Ints = self.days[:, START].searchsorted(positions, side="right") - 1
        return days

    def last_of(self, day: int) -> int:
        return (self._starts[day + 1] if day + 1 < len(self._starts) else self._end) - 1

    def time_of(self, position: int) -> int:
        day = self.day_of(position)
        return self._times[day] + (position - self._starts[day]) * self.calendar.interval_s

    def times_of(self, positions: Ints) -> Ints:
        rows = self.days.take(self.days_of(positions), axis=0)
        times: Ints = rows[:, TIME] + (positions - rows[:, START]) * self.calendar.interval_s
        return times

    def position_at(self, time: int) -> int | None:
        """None if the time is outside the bank's days."""
        day = bisect_right(self._times, time) - 1
        if day < 0:
            return None
        position = self._starts[day] + (time - self._times[day]) // self.calendar.interval_s
        return position if position <= self.last_of(day) else None

    def wall_positions(self, days: Ints, slots: Ints) -> Ints2:
        """The positions of wall-clock slots (columns) on days (rows); ``layout.position_of`` for many at once."""
        rows = self.days[days][:, :, None]
        index = slots + np.where(slots >= rows[:, layout.CHANGE], rows[:, layout.SHIFT], 0)
        positions: Ints2 = rows[:, START] + np.minimum(np.maximum(index, 0), rows[:, LENGTH] - 1)
        return positions

    def slots_of(self, positions: Ints) -> Ints:
        """``layout.slot_of`` for many at once."""
        rows = self.days.take(self.days_of(positions), axis=0)
        index = positions - rows[:, START]
        index -= np.where(index >= rows[:, layout.CHANGE], rows[:, layout.SHIFT], 0)
        slots: Ints = np.minimum(np.maximum(index, 0), self.slots - 1)
        return slots
