"""Readings whose messages have expired, kept a day to a row so that a bundle can still be built from them."""

import sqlite3
import zlib
from collections.abc import Iterable
from itertools import accumulate, groupby, pairwise

import msgspec

from kerbcast.clock import DAY_S

KEPT_DAYS = 400  # a bundle takes 371
SCHEMA = """
CREATE TABLE IF NOT EXISTS old_readings (
    series INTEGER, day INTEGER, received INTEGER NOT NULL, body BLOB NOT NULL, PRIMARY KEY (series, day)
) WITHOUT ROWID;
"""


def _packed(readings: dict[int, float]) -> bytes:
    """The steps between the times, which compress to almost nothing, and then the values."""
    times = sorted(readings)
    steps = [later - earlier for earlier, later in pairwise([0, *times])]
    return zlib.compress(msgspec.json.encode([steps, [readings[time] for time in times]]))


def between(db: sqlite3.Connection, series: int, times: range) -> dict[int, float]:
    """By time: those of the UTC days that these times touch."""
    query, found = "SELECT body FROM old_readings WHERE series = ? AND day BETWEEN ? AND ?", dict[int, float]()
    for (body,) in db.execute(query, (series, times.start // DAY_S, (times.stop - 1) // DAY_S)):
        steps, values = msgspec.json.decode(zlib.decompress(body))
        found.update(zip(accumulate(steps), values, strict=True))
    return found


def add(db: sqlite3.Connection, series: int, readings: Iterable[tuple[int, float]], received: float) -> None:
    """``readings`` are in order of time."""
    for day, own in groupby(readings, lambda reading: reading[0] // DAY_S):
        whole = between(db, series, range(day * DAY_S, (day + 1) * DAY_S)) | dict(own)
        db.execute("REPLACE INTO old_readings VALUES (?, ?, ?, ?)", (series, day, int(received), _packed(whole)))


def withdraw_from(db: sqlite3.Connection, series: int, first: int) -> None:
    day = first // DAY_S
    standing = {time: value for time, value in between(db, series, range(first, first + 1)).items() if time < first}
    db.execute("UPDATE old_readings SET body = ? WHERE series = ? AND day = ?", (_packed(standing), series, day))
    db.execute("DELETE FROM old_readings WHERE series = ? AND day > ?", (series, day))


def prune(db: sqlite3.Connection, series: int, now: float) -> None:
    db.execute("DELETE FROM old_readings WHERE series = ? AND received < ?", (series, now - KEPT_DAYS * DAY_S))
