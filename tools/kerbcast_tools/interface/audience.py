"""Who a function reports to while it works: a Python caller, or the person who typed a command.

Messages are written for the command line, and name its flags. A Python caller gets them with keywords instead.
"""

import json
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from kerbcast.errors import KerbcastError
from kerbcast.series import SeriesId, printable

_Result = TypeVar("_Result")
_MOST_FAILURES_QUOTED = 10
_SWITCHES = {
    "day-first": "day_first=True",
    "month-first": "day_first=False",
    **{flag: f"{flag.replace('-', '_')}=True" for flag in ("wide", "vehicles", "accept-dropped", "retrain-starter")},
}
_QUOTED = r"(?<!\w)'[^']*'|\"[^\"]*\"|`[^`]*`"
_PROSE = "and|as|for|gives|has|in|is|must|needs|option|or|runs_past_midnight|takes|the|to|with"  # a flag's next word
_FLAG = re.compile(
    rf"(?P<quoted>{_QUOTED})"  # users' own text, and whole commands, stay as they are
    rf"|(?<![\w-])--(?P<switch>{'|'.join(_SWITCHES)})\b"
    r"|(?<![\w-])--(?P<flag>[a-z][a-z-]*[a-z])"
    rf"(?: (?!(?:{_PROSE})\b)(?P<value>{_QUOTED}|\w(?:[\w/=%+-]|[.,]\w)*))?"
)


class IncompleteError(KerbcastError):
    """A file or a series failed. ``failures`` has a sentence for each, and ``result`` what was made of the rest.

    ``result`` is None if nothing could be made.
    """

    def __init__(self, failures: list[str], result: Any = None) -> None:
        super().__init__(failures, result)
        self.failures, self.result = failures, result

    def __str__(self) -> str:
        unquoted = len(self.failures) - _MOST_FAILURES_QUOTED
        return "\n".join([*self.failures[:_MOST_FAILURES_QUOTED], *[f"and {unquoted:,} more"] * (unquoted > 0)])


def in_keywords(message: str) -> str:
    """For example, ``add --unit speed=mph`` becomes ``add unit={"speed": "mph"}``."""

    def keyword(found: re.Match[str]) -> str:
        if found["quoted"] or found["switch"]:
            return found["quoted"] or _SWITCHES[found["switch"]]
        name, value = found["flag"].replace("-", "_"), found["value"]
        if value is None:
            return f"`{name}`"
        if re.fullmatch(rf"{_QUOTED}|[\d.]+", value):
            return f"{name}={value}"
        key, is_pair, setting = value.partition("=")
        return f"{name}={json.dumps({key: setting} if is_pair else value, ensure_ascii=False)}"

    return _FLAG.sub(keyword, message)


class Audience:
    """A Python caller. Use it as a context around the whole call.

    What was read goes to the logger ``kerbcast``, cautions become ``UserWarning``s, and errors name keywords.
    """

    def __init__(self, shows_progress: bool) -> None:
        self._shows_progress = shows_progress
        self._cautions: list[str] = []
        self.failures: list[str] = []

    @staticmethod
    def of(progress: "bool | Audience") -> "Audience":
        """From a function's keyword ``progress``. A command gives its own audience there."""
        return progress if isinstance(progress, Audience) else Audience(bool(progress))

    def __enter__(self) -> "Audience":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for caution in self._cautions:
            warnings.warn(caution, stacklevel=3)
        if isinstance(error, IncompleteError):
            error.failures[:] = map(self.worded, error.failures)
        elif isinstance(error, KerbcastError):
            error.args = (self.worded(str(error)),)

    def worded(self, message: str) -> str:
        """As this audience should read it."""
        return in_keywords(message)

    def say(self, line: str) -> None:
        """Tell of what is being done."""
        logging.getLogger("kerbcast").info("%s", line := printable(self.worded(line)))
        if self._shows_progress:
            print(line, file=sys.stderr)

    def caution(self, series: SeriesId | None, text: str) -> None:
        """Give a reason to take a series' result with care, or with None the whole result."""
        self._cautions.append(self.worded(f"{series}: {text}" if series else text))

    def fail(self, series: SeriesId, cause: object) -> None:
        """A series has failed. The others go on."""
        self.failures.append(f"{series}: {cause}")
        self.say(f"error: {self.failures[-1]}")

    def finished(self, result: _Result | None) -> _Result:
        """The result, unless anything has failed."""
        if self.failures or result is None:
            raise IncompleteError(self.failures or ["no series was found"], result)
        return result

    @contextmanager
    def counting(self, doing: str, total: int) -> Iterator[Callable[[], None]]:
        """Gives what to call as each series is finished. A terminal gets a bar, and a notebook or a log gets lines."""
        from kerbcast_tools.terminal import progress_bar

        with progress_bar(is_shown=self._shows_progress) as bar:
            task = bar.add_task(doing, total=total)

            def advance() -> None:
                bar.advance(task)
                if bar.disable:
                    self._say_how_far(f"{doing}: {bar.tasks[task].completed:,.0f} of {total:,} series")

            yield advance

    def _say_how_far(self, line: str) -> None:
        self.say(line)
