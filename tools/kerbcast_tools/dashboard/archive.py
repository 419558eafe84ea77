"""The messages that the dashboard has received, in SQLite."""

import math
import os
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.output.messages import BELIEVED, Message, taken_back_from
from kerbcast.forecaster.watch.health import OK
from kerbcast_tools.dashboard import old_readings

VERSION = 4  # earlier ones had fewer tables, columns, and fields in ``latest``. All are added as it is opened.
AROUND_AN_INCIDENT_S = HOUR_S
"""So much of a route's intervals, on either side of an incident, is kept with it for good."""
ALL_TIMES = range(LAST_TIME)
WITHDRAWN, DOUBTED, SOUND = range(3)
"""A reading's standing: it is of a timeline that was given up; or its box doubts it; or its box believes it."""
_READINGS = ("forecasts", "earlier")  # the tables that hold readings
_SCHEMA = """
CREATE TABLE IF NOT EXISTS latest (kind TEXT, name TEXT, body TEXT NOT NULL, PRIMARY KEY (kind, name));
CREATE TABLE IF NOT EXISTS forecasts (
    series INTEGER, origin INTEGER, seq INTEGER, received INTEGER NOT NULL, standing INTEGER NOT NULL, observed REAL,
    reason TEXT, points BLOB NOT NULL, usual REAL, PRIMARY KEY (series, origin, seq)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS earlier (
    series INTEGER, origin INTEGER, seq INTEGER, received INTEGER NOT NULL, standing INTEGER NOT NULL,
    observed REAL NOT NULL, PRIMARY KEY (series, origin, seq)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS notices (
    series INTEGER, origin INTEGER, seq INTEGER, received INTEGER NOT NULL, body TEXT NOT NULL,
    PRIMARY KEY (series, origin, seq)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS roads (
    route TEXT, origin INTEGER, received INTEGER NOT NULL, body TEXT NOT NULL, PRIMARY KEY (route, origin)
);
CREATE TABLE IF NOT EXISTS incidents (
    route TEXT, id TEXT, since INTEGER NOT NULL, last_seen INTEGER NOT NULL, is_over INTEGER NOT NULL,
    body TEXT NOT NULL, PRIMARY KEY (route, id)
);
CREATE INDEX IF NOT EXISTS incidents_by_time ON incidents (since);
CREATE TABLE IF NOT EXISTS alerts (
    number INTEGER PRIMARY KEY AUTOINCREMENT, target TEXT NOT NULL, made INTEGER NOT NULL, body TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS days (
    series INTEGER, date INTEGER, messages INTEGER NOT NULL, intervals INTEGER NOT NULL, sound INTEGER NOT NULL,
    level REAL, PRIMARY KEY (series, date)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS scores (
    series INTEGER, date INTEGER, horizon_s INTEGER, forecasts INTEGER NOT NULL, error REAL NOT NULL,
    last_error REAL NOT NULL, usual_error REAL, hits INTEGER NOT NULL, PRIMARY KEY (series, date, horizon_s)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS months (
    series INTEGER, month TEXT, horizon_s INTEGER, is_nearest INTEGER NOT NULL, forecasts INTEGER NOT NULL,
    error REAL NOT NULL, last_error REAL NOT NULL, usual_error REAL, hits INTEGER NOT NULL,
    PRIMARY KEY (series, month, horizon_s)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS months_of_the_fleet
    ON months (month, forecasts, error, last_error, usual_error, hits, is_nearest) WHERE is_nearest;
"""
_KEPT_OF_A_ROAD = ("sign", "speeds_kmh", "usual_counts", "estimated", "incidents")
Row = tuple[int, int, int, float | None, str | None, bytes, float | None]
"""A forecast: origin, seq, standing, observed, reason, float32 rows of horizon, value, lower and upper, and usual."""


def as_json(value: object) -> str:
    """The standard library writes numbers so slowly that it would hold up each burst. Named tuples become lists."""
    return msgspec.json.encode(value).decode()


def pack(points: list[list[float]]) -> bytes:
    return b"".join(struct.pack("<4f", *point) for point in points)


class Archive:
    """One thread writes, and commits when it chooses. Any other reads through ``reading``."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.db = db = sqlite3.connect(path, check_same_thread=False)
            if db.execute("PRAGMA user_version").fetchone()[0] > VERSION:
                raise KerbcastError(f"{path} was written by a later version; upgrade, or give another --data")
            db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 64000000;"
            )
            db.executescript(f"{_SCHEMA} {old_readings.SCHEMA} PRAGMA user_version = {VERSION};")
            if not db.execute("SELECT 1 FROM pragma_table_info('forecasts') WHERE name = 'usual'").fetchone():
                db.execute("ALTER TABLE forecasts ADD COLUMN usual REAL")
            if not self.get("session", ""):
                self.put("session", "", f"kerbcast-page-{os.urandom(4).hex()}")
            db.commit()
        except sqlite3.Error as error:
            raise KerbcastError(f"{path}: {error}; move it aside, or give another --data") from None

    def put(self, kind: str, name: object, value: object) -> None:
        """Keep the latest of something, as JSON."""
        self.db.execute("REPLACE INTO latest VALUES (?, ?, ?)", (kind, str(name), as_json(value)))

    def get(self, kind: str, name: object) -> Any:
        return latest(self.db, kind, name)

    def every(self, kind: str) -> list[Any]:
        return [
            msgspec.json.decode(body) for (body,) in self.db.execute("SELECT body FROM latest WHERE kind = ?", (kind,))
        ]

    def forget(self, kind: str, name: object) -> None:
        self.db.execute("DELETE FROM latest WHERE kind = ? AND name = ?", (kind, str(name)))

    def add(self, series: int, message: Message, now: float, was_overtaken: bool = False) -> bool:
        """False if it is a repeat. Of a series' day curves, only the latest is kept.

        A forecast that ``was_overtaken`` by later messages may be one that they have taken back.
        """
        key = (series, message["origin"], message["seq"], int(now))
        if message["kind"] == "forecast":
            standing = SOUND if message["reason"] in BELIEVED else DOUBTED
            row = (
                *key,
                standing,
                message["observed"],
                message["reason"],
                pack(message["points"]),
                message.get("usual"),
            )
            added = self.db.execute("INSERT OR IGNORE INTO forecasts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            if earlier := [(series, time, *key[2:], standing, value) for time, value in message["earlier"]]:
                self.db.executemany("INSERT OR IGNORE INTO earlier VALUES (?, ?, ?, ?, ?, ?)", earlier)
            if added.rowcount and was_overtaken:
                later = self.db.execute(
                    "SELECT body FROM notices WHERE series = ? AND seq > ?", (series, message["seq"])
                )
                for notice in [msgspec.json.decode(body) for (body,) in later]:
                    if "seq" in notice:  # or it is an event of the dashboard's own
                        self._take_back(series, notice)
            return added.rowcount > 0
        if message["kind"] == "day":
            before = self.get("day", series)
            if fresh := not before or before["seq"] < message["seq"] or before["origin"] < message["origin"]:
                self.put("day", series, _with_earlier_usual(message, before))
            return bool(fresh)
        added = self.db.execute("INSERT OR IGNORE INTO notices VALUES (?, ?, ?, ?, ?)", (*key, as_json(message)))
        if added.rowcount:
            self._take_back(series, message)
        return added.rowcount > 0

    def add_event(self, series: int, forecast: Message, now: float, event: str, text: str) -> None:
        """Something that a forecast has shown, for the series' log."""
        body = as_json({"state": OK, "since": forecast["origin"], "event": event, "text": text})
        row = (series, forecast["origin"], forecast["seq"], int(now), body)
        self.db.execute("INSERT OR IGNORE INTO notices VALUES (?, ?, ?, ?, ?)", row)

    def _take_back(self, series: int, message: Message) -> None:
        if (first := taken_back_from(message)) is not None:
            # The forecast that came with an event is the first of the new timeline, and stands with all that it held.
            changes_timeline = message.get("event") not in (None, "doubt_began")
            standing, before = (WITHDRAWN if changes_timeline else DOUBTED), message["seq"]
            if changes_timeline and message["origin"] >= first:
                query = "SELECT max(seq) FROM forecasts WHERE series = ? AND origin = ? AND seq < ?"
                before = self.db.execute(query, (series, message["origin"], before)).fetchone()[0] or before
            for table in _READINGS:
                self.db.execute(
                    f"UPDATE {table} SET standing = min(standing, ?) WHERE series = ? AND origin >= ? AND seq < ?",
                    (standing, series, first, before),
                )
            if changes_timeline:
                old_readings.withdraw_from(self.db, series, first)

    def prune(self, series: int, before: float, now: float) -> None:
        """By when messages came, since a detector's clock may be wrong. Their readings are kept for longer."""
        old_readings.add(self.db, series, readings_of(self.db, series, received_before=before), before)
        old_readings.prune(self.db, series, now)
        for table in (*_READINGS, "notices"):
            self.db.execute(f"DELETE FROM {table} WHERE series = ? AND received < ?", (series, before))

    def has_more_of(self, series: int) -> bool:
        """Whether it has scores or readings that outlast its messages."""
        query = (
            "SELECT 1 FROM scores WHERE series = :series UNION ALL SELECT 1 FROM old_readings WHERE series = :series"
        )
        return self.db.execute(query, {"series": series}).fetchone() is not None

    def add_road(self, route: str, forecast: Message, now: float) -> None:
        """What a route said of its road in one interval. A later word on the same interval replaces it."""
        road = {key: forecast["route"][key] for key in _KEPT_OF_A_ROAD}
        road |= {key: forecast.get(key) for key in ("origin", "observed", "usual")}
        self.db.execute("REPLACE INTO roads VALUES (?, ?, ?, ?)", (route, forecast["origin"], int(now), as_json(road)))

    def prune_roads(self, route: str, before: float) -> None:
        self.db.execute(
            "DELETE FROM roads WHERE route = :route AND received < :before AND NOT EXISTS (SELECT 1 FROM incidents "
            "WHERE route = :route AND roads.origin BETWEEN since - :around AND last_seen + :around)",
            {"route": route, "before": before, "around": AROUND_AN_INCIDENT_S},
        )

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with closing(
            sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", uri=True, check_same_thread=False)
        ) as db:
            yield db


def _with_earlier_usual(day: Message, before: Message | None) -> Message:
    """A day curve has only the rest of its day, so the usual readings of the day before it are carried along."""
    earlier, step = list[float](), day["interval_s"]
    if before and before["interval_s"] == step:
        known = before.get("usual_before", []) + before.get("usual", [])
        passed = len(before.get("usual_before", [])) + (day["start"] - before["start"]) // step
        earlier = known[:passed][-DAY_S // step :] if 0 <= passed <= len(known) else []
    return day | {"usual_before": earlier}


def latest(db: sqlite3.Connection, kind: str, name: object) -> Any:
    row = db.execute("SELECT body FROM latest WHERE kind = ? AND name = ?", (kind, str(name))).fetchone()
    return row and msgspec.json.decode(row[0])


def forecasts_of(db: sqlite3.Connection, series: int, first: int = 0) -> list[Row]:
    """Oldest first. Of an origin that was sent again, the last message stands."""
    query = (
        "SELECT origin, max(seq), standing, observed, reason, points, usual FROM forecasts "
        "WHERE series = ? AND origin >= ? AND standing > ? GROUP BY origin ORDER BY origin"
    )
    return db.execute(query, (series, first, WITHDRAWN)).fetchall()


def readings_of(db: sqlite3.Connection, series: int, received_before: float = math.inf) -> list[tuple[int, float]]:
    """Oldest first: all that its messages say was measured, and has not been withdrawn. The last word stands."""
    query = """
        SELECT origin, max(seq), observed FROM (
            SELECT series, origin, seq, received, standing, observed FROM forecasts WHERE reason IS NOT 'silent'
            UNION ALL SELECT series, origin, seq, received, standing, observed FROM earlier
        ) WHERE series = :series AND standing > :withdrawn AND received < :before GROUP BY origin ORDER BY origin
    """
    found = db.execute(query, {"series": series, "withdrawn": WITHDRAWN, "before": received_before})
    return [(origin, observed) for origin, _, observed in found if observed is not None]


def readings_since(db: sqlite3.Connection, series: int, first: int) -> list[tuple[int, int, str | None, float]]:
    """From a time on: each origin that has a reading, with its standing, its reason and that reading."""
    query = (
        "SELECT origin, max(seq), standing, reason, observed FROM forecasts "
        "WHERE series = ? AND origin >= ? AND standing > ? GROUP BY origin"
    )
    return [(row[0], *row[2:]) for row in db.execute(query, (series, first, WITHDRAWN)) if row[-1] is not None]


def roads_between(db: sqlite3.Connection, route: str, first: int, last: int) -> list[Message]:
    """What ``Archive.add_road`` kept of each interval, oldest first."""
    query = "SELECT body FROM roads WHERE route = ? AND origin BETWEEN ? AND ? ORDER BY origin"
    return [msgspec.json.decode(body) for (body,) in db.execute(query, (route, first, last))]


def notices_of(db: sqlite3.Connection, series: int) -> list[Message]:
    """The ``detector`` messages, in the order sent."""
    rows = db.execute("SELECT body FROM notices WHERE series = ? ORDER BY seq", (series,))
    return [msgspec.json.decode(body) for (body,) in rows]
