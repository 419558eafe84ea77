"""The small files beside the database, which must outlive damage to it.

They hold the box's last name and its sessions at brokers; marks that keep ``seq`` from repeating when the database is
lost; and the secret that vehicles' ids are digested with, since plates are few enough to try against a plain digest.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from kerbcast.box.faults import Faults
from kerbcast.errors import KerbcastError
from kerbcast.files import write_atomically
from kerbcast.series import SeriesId, encode_name

VERSION = 1

_IDENTITY_FILE = "box.json"

RESERVE = 1000
_MARGIN = 400

_KEY_FILE = "ids.key"
_KEY_BYTES = 32


def read_side_file(path: Path, sound: Callable[[Any], bool], faults: Faults) -> dict[str, Any]:
    """Its entries by series; none if it is absent or damaged."""
    try:
        found = json.loads(path.read_bytes())
        if found["version"] > VERSION:
            raise KerbcastError(f"{path} has format version {found['version']}; upgrade kerbcast")
        if not all(map(sound, found["series"].values())):
            raise ValueError
        return dict(found["series"])
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        with suppress(OSError):
            path.replace(path.with_suffix(".damaged"))
        faults.report(path.name, f"{path} was damaged and was set aside")
        return {}


def side_file_text(entries: dict[str, Any]) -> bytes:
    return json.dumps({"version": VERSION, "series": entries}).encode()


def write_side_file(path: Path, entries: dict[str, Any]) -> None:
    write_atomically(path, side_file_text(entries))


def session_id(box: str, series: Iterable[SeriesId] | None) -> str:
    """The series keep two boxes of one name apart, and yet let a replaced card take up the readings that wait for it.

    A box of state version 1 had its name alone, and keeps that session: pass None.
    """
    digest = "" if series is None else "-" + hashlib.sha256(repr(sorted(series)).encode()).hexdigest()[:8]
    return f"kerbcast-{encode_name(box)}{digest}"


@dataclass
class Identity:
    """The contents of ``box.json``."""

    state_id: str = field(default_factory=lambda: os.urandom(8).hex())  # new whenever the state is
    session: str = ""  # chosen once, so that a change of name loses nothing that the broker holds
    session_name: str = ""  # the box's name at that time
    box: str = ""
    status_topic: str = ""
    plain_dots: bool = False
    former_names: list[str] = field(default_factory=list)
    stale_statuses: list[str] = field(default_factory=list)  # retained under a former name, and still to be cleared
    subscriptions: dict[str, list[str]] = field(default_factory=dict)  # by connection
    keys: str = ""  # a digest of the trusted keys under which the retained orders were read; empty until they are
    bundles: str = ""  # the folder, for commands that are given only the state


class IdentityFile:
    """Reads the identity at the start, and writes it whenever it has changed and the disk allows."""

    def __init__(self, folder: Path, faults: Faults) -> None:
        self._path, blank = folder / _IDENTITY_FILE, asdict(Identity())

        def is_sound(entry: dict[str, object]) -> bool:
            return all(isinstance(entry[key], type(value)) for key, value in blank.items()) and len(entry) == len(blank)

        self._saved = read_side_file(self._path, is_sound, faults).get("box")
        self.identity = Identity(**self._saved) if self._saved else Identity()
        self._saved = self._saved and asdict(self.identity)

    def save(self) -> None:
        if (entry := asdict(self.identity)) != self._saved:
            with suppress(OSError):  # the store reports a disk in trouble
                write_side_file(self._path, {"box": entry})
                self._saved = entry


class SeqMarks:
    """A number above every ``seq`` given out. If state is lost, ``seq`` skips to it and so never repeats."""

    def __init__(self, folder: Path, faults: Faults) -> None:
        self._path = folder / "seq.json"
        self._marks: dict[str, int] = read_side_file(self._path, lambda mark: isinstance(mark, int), faults)

    def after_loss(self, series: str, seq: int, damaged: bool) -> int | None:
        """The ``seq`` to go on from, if the saved one is behind what was given out."""
        mark = self._marks.get(series)
        return mark if mark is not None and seq < mark and (damaged or seq < mark - RESERVE) else None

    def cover(self, seqs: dict[str, int], saved: bool) -> None:
        """Call before ``seqs`` go out. The file is rewritten every few hundred messages; but each time while they are
        not ``saved``, so that a restart can tell that the database is behind."""
        if saved and not any(seq and seq + _MARGIN > self._marks.get(series, 0) for series, seq in seqs.items()):
            return
        marks = self._marks | {series: seq + RESERVE for series, seq in seqs.items() if seq}
        with suppress(OSError):  # the store reports a disk in trouble
            try:
                write_side_file(self._path, marks)
            except OSError:
                with self._path.open("r+b", buffering=0) as file:  # a full disk still lets its blocks be overwritten
                    file.write(side_file_text(marks).ljust(self._path.stat().st_size))
                    os.fsync(file.fileno())
            self._marks = marks


class IdKey:
    """It lies apart from the database, for the service's user alone, and is made when the first id comes."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _KEY_FILE

    @cached_property
    def _key(self) -> bytes:
        with suppress(OSError):
            if len(saved := self._path.read_bytes()) == _KEY_BYTES and any(saved):
                return saved
        key = os.urandom(_KEY_BYTES)
        with suppress(OSError):  # the store reports a disk in trouble
            write_atomically(self._path, key, private=True)
        return key

    def digest(self, plain: str) -> str:
        """What is saved in place of an id's plain digest."""
        return hashlib.blake2b(plain.encode(), digest_size=7, key=self._key).hexdigest()
