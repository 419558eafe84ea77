"""Opening the state database, and setting it aside when it is damaged."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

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
