"""Errors whose message is meant for the user, who never sees a traceback.

A message names an option with a ``Flag``, and not in text. So the command line can say ``add --unit speed=mph`` where a
Python caller is told ``add unit={"speed": "mph"}``.
"""

import json
import os
import shlex
import warnings
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Flag:
    """An option, by its keyword. As text, it is what one types on the command line."""

    name: str
    value: str | float | tuple[str, object] | list[str] | None = None
    """True for a switch, a pair for KEY=VALUE, and a list to give the flag once for each. None only names it."""

    def __str__(self) -> str:
        flag = "--" + self.name.replace("_", "-")
        if self.value is None or self.value is True:
            return flag
        value = "=".join(map(str, self.value)) if isinstance(self.value, tuple) else self.value
        return " ".join(f"{flag} {shlex.quote(str(each))}" for each in (value if isinstance(value, list) else [value]))

    def as_keyword(self) -> str:
        """What one writes in a Python call."""
        if self.value is None:
            return f"`{self.name}`"
        value = dict([self.value]) if isinstance(self.value, tuple) else self.value
        return f"{self.name}={True if value is True else json.dumps(value, ensure_ascii=False)}"


Sentence = str | tuple[str | Flag, ...]
"""Plain text, or text in parts with the options that it names between them."""
Spelling = Callable[[Flag], str]
"""``str`` for the command line, or ``Flag.as_keyword``."""


def parts_of(sentence: Sentence) -> tuple[str | Flag, ...]:
    return (sentence,) if isinstance(sentence, str) else sentence


def worded(sentence: Sentence, spelling: Spelling = str) -> str:
    return "".join(spelling(part) if isinstance(part, Flag) else str(part) for part in parts_of(sentence))


class KerbcastError(Exception):
    """Something the user can put right. The message says what, where, and what to do.

    Its arguments are the parts of that ``Sentence``.
    """

    def __str__(self) -> str:
        return worded(self.args)


class UsageError(KerbcastError):
    """A wrong flag or configuration key."""


class BundleError(KerbcastError):
    """A bundle or a saved state that is damaged, hostile, or of a newer format."""


class ReadingError(KerbcastError):
    """A refused reading. ``cause`` is the short name under which it is counted."""

    def __init__(self, message: str, cause: str = "malformed") -> None:
        super().__init__(message)
        self.cause = cause
        self.station: str | None = None
        """Whose message it was, if that could be read."""


class WriteError(KerbcastError, OSError):
    """A file that a Python caller asked for could not be written."""


class NoFolderError(WriteError, FileNotFoundError):
    """Its folder does not exist."""


def hide_library_warnings() -> None:
    """For a process of Kerbcast's own. A library's warning is for developers, who see it with KERBCAST_DEBUG=1."""
    if not os.environ.get("KERBCAST_DEBUG"):
        warnings.showwarning = lambda *_, **__: None


def brief(value: object, limit: int = 60) -> str:
    """Quote outside text for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."
