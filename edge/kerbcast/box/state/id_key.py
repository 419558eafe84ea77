"""The secret that vehicles' ids are digested with. Plates are few enough to try them all against a plain digest."""

import hashlib
import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from kerbcast.files import write_atomically

FILE_NAME = "ids.key"
_KEY_BYTES = 32


class IdKey:
    """It lies apart from the database, for the service's user alone, and is made when the first id comes."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME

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
