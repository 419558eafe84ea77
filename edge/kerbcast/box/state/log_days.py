"""The reading logs on disk: a row of the database for each day of each series."""

import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from kerbcast.box.faults import Faults
from kerbcast.clock import DAY_S, format_time
from kerbcast.forecaster.detector.reading_log import KEPT_DAYS, ROW

_DROP_OLD_DAYS = """DELETE FROM readings WHERE series = ?1 AND day <= (
    SELECT day FROM readings WHERE series = ?1 ORDER BY day DESC LIMIT 1 OFFSET ?2
)"""


class LogDays:
    """A day that has changed stays in memory until a commit has saved it. ``query`` gives no rows if the disk fails."""

    def __init__(self, query: Callable[..., list[Any]], faults: Faults) -> None:
        self._query, self._faults = query, faults
        self._unsaved: dict[str, dict[int, bytes]] = defaultdict(dict)

    def put(self, series: str, days: dict[int, bytes]) -> None:
        """Replace days by their numbers; an empty one is deleted."""
        self._unsaved[series] |= days

    def between(self, series: str, first: int, last: int) -> list[int]:
        """The numbers of a series' days, both ends included."""
        saved = self._query("SELECT day FROM readings WHERE series = ? AND day BETWEEN ? AND ?", series, first, last)
        return [*(day for (day,) in saved), *(day for day in self._unsaved.get(series, ()) if first <= day <= last)]

    def read(self, series: str, day: int) -> bytes:
        """Empty if there is no such day. One that fails its checksum is reported, and costs only itself."""
        if (unsaved := self._unsaved.get(series, {}).get(day)) is not None:
            return unsaved
        found = self._query("SELECT content FROM readings WHERE series = ? AND day = ?", series, day)
        try:
            rows = zlib.decompress(found[0][0]) if found else b""
            if len(rows) % ROW.itemsize == 0:
                return rows
        except (zlib.error, TypeError):
            pass
        date = format_time(day * DAY_S)[:10]
        self._faults.report(f"log of {series}", f"the readings of {series} on {date} were damaged, and are lost")
        return b""

    def write(self, connection: sqlite3.Connection) -> None:
        """Within a transaction. Call ``saved`` once that is committed."""
        for series, days in self._unsaved.items():
            for day, rows in days.items():
                connection.execute("DELETE FROM readings WHERE series = ? AND day = ?", (series, day))
                if rows:
                    connection.execute("INSERT INTO readings VALUES (?, ?, ?)", (series, day, zlib.compress(rows)))
            connection.execute(_DROP_OLD_DAYS, (series, KEPT_DAYS))

    def saved(self) -> None:
        """What ``write`` wrote is on disk."""
        self._unsaved.clear()


class SeriesShelf(NamedTuple):
    """One series' days, as its ``ReadingLog`` asks for them."""

    days: LogDays
    series: str

    def days_between(self, first: int, last: int) -> list[int]:
        """Their numbers, both ends included."""
        return self.days.between(self.series, first, last)

    def read_day(self, day: int) -> bytes:
        """Empty if there is no such day."""
        return self.days.read(self.series, day)
