"""How a function tells of its work: to a Python caller, or to the person who typed a command."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from kerbcast.errors import Flag, KerbcastError, Sentence, worded
from kerbcast.series import SeriesId, printable

_Result = TypeVar("_Result")
_MOST_FAILURES_QUOTED = 10


class IncompleteError(KerbcastError):
    """A file or a series failed. ``failures`` has a sentence for each, and ``result`` what was made of the rest.

    ``result`` is None if nothing could be made.
    """

    def __init__(self, failures: list[str], result: Any = None) -> None:
        super().__init__(failures, result)
        self.failures, self.result = failures, result

    def __str__(self) -> str:
        quoted, unquoted = self.failures[:_MOST_FAILURES_QUOTED], self.failures[_MOST_FAILURES_QUOTED:]
        return "\n".join([*quoted, f"and {len(unquoted):,} more"] if unquoted else quoted)


class Reporter:
    """Reports to a Python caller. Use it as a context around the whole call.

    What was read goes to the logger ``kerbcast``, cautions become ``UserWarning``s, and errors name keywords.
    """

    def __init__(self, shows_progress: bool) -> None:
        self._shows_progress = shows_progress
        self._cautions: list[str] = []
        self.failures: list[str] = []

    @staticmethod
    def of(progress: "bool | Reporter") -> "Reporter":
        """From a function's keyword ``progress``. A command gives its own reporter there."""
        return progress if isinstance(progress, Reporter) else Reporter(bool(progress))

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for caution in self._cautions:
            warnings.warn(caution, stacklevel=3)
        if isinstance(error, KerbcastError) and not isinstance(error, IncompleteError):
            error.args = (worded(error.args, self.spelling),)

    def spelling(self, flag: Flag) -> str:
        """An option, as this reporter's reader would give it."""
        return flag.as_keyword()

    def say(self, line: str) -> None:
        """Tell of what is being done."""
        logging.getLogger("kerbcast").info("%s", line := printable(line))
        if self._shows_progress:
            print(line, file=sys.stderr)

    def caution(self, series: SeriesId | None, sentence: Sentence) -> None:
        """Give a reason to take a series' result with care, or with None the whole result."""
        text = worded(sentence, self.spelling)
        self._warn(f"{series}: {text}" if series else text)

    def _warn(self, text: str) -> None:
        self._cautions.append(text)

    def fail(self, series: SeriesId, cause: Sentence) -> None:
        """A series has failed. The others go on."""
        self.failures.append(f"{series}: {worded(cause, self.spelling)}")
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
