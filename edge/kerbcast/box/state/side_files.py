"""Small JSON files kept beside the database, which must outlive damage to it."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kerbcast.box.faults import Faults
from kerbcast.errors import KerbcastError
from kerbcast.files import write_atomically

VERSION = 1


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
