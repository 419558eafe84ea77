"""What must survive a power cut: each series' snapshot and reading log, the inputs since, and the outbox.

Changes gather in memory and go to the database in one transaction. While the disk refuses them they stay in memory, and
the outbox is served from there. A database that is damaged is set aside.
"""

import sqlite3
import time
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from kerbcast.box.faults import Faults
from kerbcast.box.state.log_days import LogDays
from kerbcast.errors import KerbcastError

FILE_NAME = "state.sqlite3"
VERSION = 5
FIRST_WITH_A_LOG = 3  # of the versions
_WAL_MARKS = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83")
_PRAGMAS = (
    "journal_mode=WAL",
    "synchronous=FULL",
    "journal_size_limit=2000000",
    "cache_size=-128",
    "temp_store=MEMORY",
    "secure_delete=ON",  # digests of vehicles' ids must not linger in free pages
)
LOG_TABLE = """CREATE TABLE IF NOT EXISTS readings (
    series TEXT NOT NULL, day INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (series, day)
)"""
"""All that the tables of later versions have over those of versions 1 and 2."""
_SCHEMA = f"""
BEGIN;
CREATE TABLE snapshots (series TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE journal (id INTEGER PRIMARY KEY, series TEXT NOT NULL, seq INTEGER NOT NULL, event TEXT NOT NULL);
CREATE TABLE outbox (id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload TEXT NOT NULL);
CREATE TABLE counters (name TEXT PRIMARY KEY, count INTEGER NOT NULL);
{LOG_TABLE};
PRAGMA user_version = {VERSION};
COMMIT;
"""

MEMORY_MESSAGES = 20_000
BEFORE_ALL = -(2**63)  # below every message's id
_RETRY_S = 5.0
_SPARE_PAGES = 10_000
_DELIVERED_BATCH = 500
_BACKLOG = 50  # this many delivered at once were a backlog, and are worth a write of their own


def is_damage(error: Exception) -> bool:
    """As opposed to a disk that is full, read-only or failing, where the data may be sound."""
    if not isinstance(error, sqlite3.Error):
        return not isinstance(error, OSError)
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def connect(folder: Path) -> sqlite3.Connection:
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / f"{FILE_NAME}-wal"
    if log.exists():
        with log.open("rb") as file:
            if file.read(4) not in (b"", *_WAL_MARKS):  # SQLite would silently take it for empty
                raise sqlite3.DatabaseError("its write-ahead log is unreadable")
    connection = sqlite3.connect(folder / FILE_NAME, isolation_level=None, timeout=2)
    try:
        # An exclusive lock needs no shared-memory file, which a full disk could not make. Small pages and a short
        # log keep the bytes written low; FULL keeps the last commit through a power cut.
        connection.execute("PRAGMA locking_mode=EXCLUSIVE")
        if not connection.execute("PRAGMA page_count").fetchone()[0]:  # opening an old database must write nothing
            connection.executescript("PRAGMA page_size=1024; PRAGMA auto_vacuum=INCREMENTAL")
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise KerbcastError(
                f"{folder / FILE_NAME} has format version {version}, and this release reads up to {VERSION}; "
                "upgrade kerbcast"
            )
        if not version:
            connection.executescript(_SCHEMA)
        if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split())[:120])
    except BaseException:
        with closing(connection):
            raise
    return connection


def set_aside(folder: Path) -> None:
    """Only the latest damaged copy is kept, so that they cannot fill the disk."""
    for suffix in ("", "-wal", "-journal"):
        with suppress(OSError):
            (folder / f"{FILE_NAME}{suffix}").replace(folder / f"{FILE_NAME}.damaged{suffix}")


class OutboxMessage(NamedTuple):
    """A message that the broker has yet to accept. Ids rise in the order of sending."""

    id: int
    topic: str
    payload: str


class Store:
    """The database, with the changes that wait for the next ``commit``. It reports disk trouble and never raises it."""

    def __init__(self, folder: Path, max_messages: int, faults: Faults) -> None:
        self._folder, self.max_messages, self._faults = folder, max_messages, faults
        self._connection: sqlite3.Connection | None = None
        self._events: list[tuple[str, int, str]] = []
        self._snapshots: dict[str, bytes] = {}
        self._unsaved: deque[OutboxMessage] = deque()
        self._delivered: set[int] = set()  # still on disk; they go with the next commit, to spare a write
        self._on_disk = self._next_id = 0
        self._retry_at = 0.0
        self.dropped = 0
        self.failing = False
        self.incomplete = False
        """Inputs were not journalled, so every series needs a new snapshot."""
        self.revision = 0
        """Rises when messages appear or change behind those already read."""
        self.version = VERSION
        """Of the database as it was found. The first write brings it up to date."""
        self.logs = LogDays(self._log_rows, faults)
        self.lost_logs = False
        """The database has been set aside, and the logs with it."""
        self._rewritten: dict[int, str] = {}
        self._open()

    @property
    def depth(self) -> int:
        return self._on_disk - len(self._delivered) + len(self._unsaved)

    def _open(self) -> None:
        for _ in range(2):
            try:
                self._connection = connection = connect(self._folder)
                self._on_disk, newest = connection.execute(
                    "SELECT count(*), coalesce(max(id), 0) FROM outbox"
                ).fetchone()
                if self._next_id and self._on_disk:  # opened late: what it holds is older than what is in memory
                    connection.execute("UPDATE outbox SET id = id - 2 * ?", (max(newest, 2**40),))
                self._next_id = self._next_id or max(newest, 0) + 1
                self.dropped = max(
                    self.dropped, *connection.execute("SELECT coalesce(max(count), 0) FROM counters").fetchone()
                )
                self.revision += 1
                self.version = connection.execute("PRAGMA user_version").fetchone()[0]
                return
            except (sqlite3.Error, OSError, UnicodeError) as error:
                self._trouble(error)
                if not is_damage(error):
                    break
        self._next_id = self._next_id or 1

    def _trouble(self, error: Exception) -> None:
        self.incomplete = True
        self._events.clear()
        self._snapshots.clear()
        if is_damage(error):
            self.close()
            set_aside(self._folder)
            self.lost_logs = True
            self._on_disk, self._delivered, self._rewritten = 0, set(), {}
            self._faults.report("database", f"{self._folder / FILE_NAME} was damaged ({error}) and was set aside")
        else:
            self.failing, self._retry_at = True, time.monotonic() + _RETRY_S
            cause = getattr(error, "strerror", None) or error
            self._faults.report(
                "disk", f"state cannot be saved in {self._folder} ({cause}); forecasts go on from memory"
            )

    def _rows(self, query: str, *parameters: object) -> list[tuple]:  # type: ignore[type-arg]
        try:
            return self._connection.execute(query, parameters).fetchall() if self._connection else []
        except sqlite3.Error as error:
            self._trouble(error)
            return []

    def _log_rows(self, query: str, *parameters: object) -> list[Any]:
        return self._rows(query, *parameters) if self.version >= FIRST_WITH_A_LOG else []

    def saved_snapshot(self, series: str) -> bytes | None:
        return next(
            (bytes(row[0]) for row in self._rows("SELECT content FROM snapshots WHERE series = ?", series)), None
        )

    def saved_events(self, series: str) -> list[tuple[int, str]]:
        """Each input since the snapshot, after the ``seq`` that it brought the series to."""
        return self._rows("SELECT seq, event FROM journal WHERE series = ? ORDER BY id", series)

    def record(self, series: str, seq: int, event: str) -> None:
        if not self.failing:
            self._events.append((series, seq, event))

    def snapshot(self, series: str, content: bytes, log_days: dict[int, bytes]) -> None:
        """The days of its log that have changed go in the same commit, so the journal's inputs follow on from both."""
        self.logs.put(series, log_days)
        self._snapshots[series] = content
        self._events = [event for event in self._events if event[0] != series]

    def post(self, topic: str, payload: str) -> None:
        self._unsaved.append(OutboxMessage(self._next_id, topic, payload))
        self._next_id += 1
        if self.failing and len(self._unsaved) > min(MEMORY_MESSAGES, self.max_messages):
            self._unsaved.popleft()
            self.dropped += 1

    def waiting(self, after: int, held: Collection[str], most: int) -> list[OutboxMessage]:
        """The next messages in order, but for topics that are held back."""
        marks = ",".join("?" * len(held))
        query = f"SELECT id, topic, payload FROM outbox WHERE id > ? AND topic NOT IN ({marks}) ORDER BY id LIMIT ?"

        def batch(after: int) -> Iterator[OutboxMessage]:
            while self._on_disk > len(self._delivered) and (rows := self._rows(query, after, *held, most)):
                for number, topic, payload in rows:
                    if number not in self._delivered:
                        yield OutboxMessage(number, topic, self._rewritten.get(number, payload))
                after = rows[-1][0]
            if self.failing:  # otherwise nothing goes out before it is committed
                yield from (queued for queued in self._unsaved if queued.id > after and queued.topic not in held)

        return list(islice(batch(after), most))

    def queued_under(self, prefix: str) -> list[OutboxMessage]:
        """Every undelivered message whose topic starts so, in order."""
        rows = self._rows(
            "SELECT id, topic, payload FROM outbox WHERE topic >= ? AND topic < ? ORDER BY id", prefix, prefix + "~"
        )
        on_disk = [OutboxMessage(*row) for row in rows if row[0] not in self._delivered]
        return on_disk + [queued for queued in self._unsaved if queued.topic.startswith(prefix)]

    def rewrite(self, payloads: dict[int, str]) -> None:
        """Replace waiting messages, by id, in the next commit."""
        self._rewritten |= payloads
        self._unsaved = deque(
            queued._replace(payload=payloads.get(queued.id, queued.payload)) for queued in self._unsaved
        )
        self.revision += 1

    def delivered(self, queued: OutboxMessage) -> None:
        if self._unsaved and queued.id >= self._unsaved[0].id:
            with suppress(ValueError):
                self._unsaved.remove(queued)
        elif self._rows("SELECT 1 FROM outbox WHERE id = ?", queued.id):  # the cap may have taken it meanwhile
            self._delivered.add(queued.id)

    @property
    def may_write(self) -> bool:
        return not self.failing or time.monotonic() >= self._retry_at

    def commit(self, everything: bool = False) -> None:
        due = everything or self.failing or len(self._delivered) >= (_DELIVERED_BATCH if self.depth else _BACKLOG)
        if not self.may_write or not (due or self._events or self._snapshots or self._unsaved):
            return
        if self._connection is None:
            self._open()
        if self._connection is None:
            return
        try:
            self._write(self._connection)
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                self._connection.rollback()
            self._trouble(error)
            self.failing = True

    def _write(self, connection: sqlite3.Connection) -> None:
        connection.execute("BEGIN")
        connection.executemany("DELETE FROM outbox WHERE id = ?", [(number,) for number in self._delivered])
        for series, content in self._snapshots.items():
            connection.execute("DELETE FROM journal WHERE series = ?", (series,))
            connection.execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?)", (series, content))
        connection.executemany("INSERT INTO journal (series, seq, event) VALUES (?, ?, ?)", self._events)
        connection.executemany("INSERT INTO outbox VALUES (?, ?, ?)", self._unsaved)
        connection.executemany("UPDATE outbox SET payload = ?2 WHERE id = ?1", self._rewritten.items())
        if self.version != VERSION:
            connection.execute(LOG_TABLE)
            connection.execute(f"PRAGMA user_version = {VERSION}")
        self.logs.write(connection)
        excess = max(self.depth - self.max_messages, 0)
        if excess:
            connection.execute("DELETE FROM outbox WHERE id IN (SELECT id FROM outbox ORDER BY id LIMIT ?)", (excess,))
            connection.execute("INSERT OR REPLACE INTO counters VALUES ('dropped', ?)", (self.dropped + excess,))
        connection.execute("COMMIT")
        self._on_disk, self.dropped = self.depth - excess, self.dropped + excess
        drained = len(self._delivered) >= _BACKLOG
        for pending in (self._delivered, self._snapshots, self._events, self._unsaved, self._rewritten):
            pending.clear()
        self.logs.saved()
        self.failing, self.version = False, VERSION
        self._faults.clear("disk")
        # Giving back a drained backlog's room needs room itself. If that fails, the commit stands all the same.
        with suppress(sqlite3.Error):
            if drained and connection.execute("PRAGMA freelist_count").fetchone()[0] > _SPARE_PAGES:
                connection.executescript(f"PRAGMA incremental_vacuum({_SPARE_PAGES // 2})")

    def close(self) -> None:
        if self._connection is not None:
            with suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None
