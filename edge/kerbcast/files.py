"""Reading a small file's text, and writing a file so that a crash leaves the old content or the new, never a part."""

import codecs
import json
import os
from contextlib import suppress
from pathlib import Path

from kerbcast.errors import Flag, UsageError, brief

_DRAFT_NAME = ".{}.part"


def unicode_text(content: bytes, errors: str = "strict") -> str:
    """The text of UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return content.decode(json.detect_encoding(content), errors)


def codec_named(name: str) -> codecs.CodecInfo:
    """The codec that a user has named with ``--encoding``."""
    try:
        b"a".decode(name, "replace")  # which refuses a codec that is not for text, such as hex
        return codecs.lookup(name)
    except (LookupError, ValueError):
        raise UsageError(Flag("encoding"), f" {brief(name)} is not a known text encoding") from None


def write_atomically(path: Path, content: bytes, private: bool = False) -> None:
    """A ``private`` file is for its owner alone."""
    draft = path.with_name(_DRAFT_NAME.format(f"{os.getpid()}.{os.urandom(4).hex()}"))
    try:
        draft.touch(0o600 if private else 0o666)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_drafts(folder: Path) -> None:
    """Remove the parts of files that a crash cut short. No other process may be writing in the folder."""
    with suppress(OSError):
        for draft in folder.glob(_DRAFT_NAME.format("*")):
            draft.unlink()
