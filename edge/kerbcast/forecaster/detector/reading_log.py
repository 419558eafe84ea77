"""The reading log: what this box measured, whichever bundle was running.

It holds facts and no beliefs. A value that a bundle found absurd is here, and nothing of a bundle's own history is.
Only a reading, a corrected clock or a reset changes it.
"""

import struct
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, LAST_TIME, Calendar
from kerbcast.variables import Variable

KEPT_DAYS = 378
"""The newest days that hold a reading. They are counted and not dated, so that a wrong clock cannot flush the log."""
UNIT_CODES = ("", "km/h", "mph", "m/s", "%", "fraction", "s", "min")  # part of the format: only ever add to its end
ROW = np.dtype([("time", "<i8"), ("value", "<f8"), ("span_s", "<u2"), ("estimated", "u1"), ("unit", "u1")])
_pack_row = struct.Struct("<qdHBB").pack

Rows: TypeAlias = NDArray[Any]
"""An array of ROW, in order of time."""


class Reading(NamedTuple):
    """One row of the log."""

    time: int
    value: float
    span_s: int  # the length of its interval
    estimated: bool = False  # some of its lanes or spans were missing
    unit: int = 0  # its index in UNIT_CODES; 0 if the detector stated none


class Shelf(Protocol):
    """Where a log's saved days lie. A day is numbered from 1970 in UTC, and is the bytes of its rows."""

    def days_between(self, first: int, last: int) -> list[int]:
        """The numbers of the days that it holds, both ends included."""

    def read_day(self, day: int) -> bytes:
        """Empty if it does not hold that day."""


class _EmptyShelf:
    def days_between(self, first: int, last: int) -> list[int]:
        return []

    def read_day(self, day: int) -> bytes:
        return b""


def _keys(rows: Rows) -> Ints:
    """What makes a row one of a kind, in the order that rows are kept: its time, and then its length."""
    keys: Ints = rows["time"] * 2**16 + rows["span_s"]
    return keys


class ReadingLog:
    """One series' log. Days that have changed stay in memory until they are handed to the shelf, if there is one."""

    def __init__(self, shelf: Shelf | None = None) -> None:
        self._shelf = shelf or _EmptyShelf()
        self._changed: dict[int, bytearray] = {}
        self.newest = self._find_newest()
        """The time of the newest reading; 0 if there is none."""

    def _days_between(self, first: int, last: int) -> list[int]:
        """The days that may hold rows between two times."""
        first_day, last_day = first // DAY_S, last // DAY_S
        changed = (day for day in self._changed if first_day <= day <= last_day)
        return sorted({*changed, *self._shelf.days_between(first_day, last_day)})

    def _day(self, day: int) -> Rows:
        return np.frombuffer(bytes(self._changed[day]) if day in self._changed else self._shelf.read_day(day), ROW)

    def _find_newest(self) -> int:
        days = (self._day(day) for day in reversed(self._days_between(0, LAST_TIME)))
        return next((int(rows["time"][-1]) for rows in days if len(rows)), 0)

    def rows(self, first: int = 0, last: int = LAST_TIME) -> Rows:
        """From one time to another, both included."""
        rows = np.frombuffer(b"".join(self._day(day).tobytes() for day in self._days_between(first, last)), ROW)
        return rows[(rows["time"] >= first) & (rows["time"] <= last)]

    def measured(self, task: Task, first: int, last: int = LAST_TIME) -> tuple[Ints, Doubles]:
        """The time and value of each of a bundle's intervals that start between two times, in that bundle's unit."""
        calendar = task.calendar
        rows = self.rows(calendar.floor(first - 1) + calendar.interval_s, last + calendar.interval_s - 1)
        return on_grid(rows, calendar, task.variable, task.unit)

    def add(self, reading: Reading) -> None:
        """It replaces a reading of the same time and length."""
        if reading.time <= self.newest:
            self.add_many([reading], replace=True)
            return
        day = reading.time // DAY_S
        if day not in self._changed:
            self._changed[day] = bytearray(self._shelf.read_day(day))
            if len(self._changed) > KEPT_DAYS and isinstance(self._shelf, _EmptyShelf):
                del self._changed[min(self._changed)]
        self._changed[day] += _pack_row(*reading)
        self.newest = reading.time

    def add_many(self, readings: Iterable[Reading], replace: bool = False) -> None:
        """Of any times. Unless they ``replace``, a reading of the same time and length that is there stands."""
        rows = np.array(list(readings), ROW)
        days = rows["time"] // DAY_S
        for day in sorted(set(days.tolist())):
            new, old = rows[days == day], self._day(day)
            both = np.concatenate([new, old] if replace else [old, new])
            self._changed[day] = bytearray(both[np.unique(_keys(both), return_index=True)[1]].tobytes())
        self.newest = max(self.newest, int(rows["time"].max(initial=0)))

    def remove(self, first: int, last: int = LAST_TIME, span_s: int | None = None) -> list[Reading]:
        """Take out the readings between two times, both included, and return them. ``span_s`` picks one length."""
        removed = []
        for day in self._days_between(first, last):
            rows = self._day(day)
            going = (rows["time"] >= first) & (rows["time"] <= last)
            if span_s:
                going &= rows["span_s"] == span_s
            if going.any():
                self._changed[day] = bytearray(rows[~going].tobytes())
                removed += [Reading(*row) for row in rows[going].tolist()]
        if removed:
            self.newest = self._find_newest()
        return removed

    def hand_over_changes(self) -> dict[int, bytes]:
        """The days that have changed, which the shelf must give from now on. An empty one is to be deleted."""
        changed, self._changed = self._changed, {}
        return {day: bytes(rows) for day, rows in changed.items()}


def on_grid(rows: Rows, calendar: Calendar, variable: Variable, unit: str) -> tuple[Ints, Doubles]:
    """The time and value of each of a calendar's intervals that the rows cover, in ``unit`` where theirs is known.

    An interval is made up of the shortest readings that are all there, as those are the nearest to the detector's own.
    """
    factors = np.array([variable.unit_factor(stated, unit) for stated in UNIT_CODES])
    values, interval_s = rows["value"] * factors[rows["unit"]], calendar.interval_s
    starts = rows["time"] - (rows["time"] - calendar.phase_s) % interval_s
    times, found = [np.zeros(0, np.int64)], [np.zeros(0)]
    for span_s in sorted(set(rows["span_s"].tolist())):
        if interval_s % span_s:
            continue
        fitting = (rows["span_s"] == span_s) & ((rows["time"] - starts) % span_s == 0)
        own_starts, owners, parts = np.unique(starts[fitting], return_inverse=True, return_counts=True)
        sums, whole = np.bincount(owners, values[fitting]), parts == interval_s // span_s
        times.append(own_starts[whole])
        found.append((sums if variable.is_count else sums / parts)[whole])
    covered, from_shortest = np.unique(np.concatenate(times), return_index=True)
    return covered, np.concatenate(found)[from_shortest]
