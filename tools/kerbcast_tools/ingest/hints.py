"""What the user says about the files, and what the reader says back."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from kerbcast.errors import KerbcastError
from kerbcast_tools.ingest.layout import Layout


class FileError(KerbcastError):
    """A file that cannot be read. The reader puts the file's name in front."""


@dataclass(frozen=True)
class Hints:
    """The reading flags of a command. None or empty means that the reader works it out."""

    timezone: str
    interval_s: int | None = None
    variables: tuple[str, ...] = ()
    columns: dict[str, str] = field(default_factory=dict)  # variable: header
    units: dict[str, str] = field(default_factory=dict)  # variable: unit
    station_columns: tuple[str, ...] = ()
    station: str | None = None
    time_column: str | None = None
    stamp: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    wide: bool = False
    vehicles: bool = False
    layout: Layout | None = None
    sheet: str | None = None
    ignored_columns: tuple[str, ...] = ()
    missing_if: tuple[tuple[str, str], ...] = ()  # a header, and what it says where a row is no observation
    accept_dropped: bool = False
    only: tuple[str, ...] = ()  # the stations to read; empty for all

    @property
    def given(self) -> set[str]:
        """The flags that have been given, and that it would not help to give again."""
        flags = {
            "--interval": self.interval_s,
            "--variable": self.variables,
            "--station": self.station,
            "--time-column": self.time_column,
            "--stamp": self.stamp,
            "--decimal": self.decimal,
            "--encoding": self.encoding,
            "--wide": self.wide,
            "--vehicles": self.vehicles,
            "--layout": self.layout,
            "--sheet": self.sheet,
        }
        return {flag for flag, value in flags.items() if value} | {f"--column {name}" for name in self.columns}


class QuestionError(FileError):
    """A file that the user's word could make readable.

    Each remedy names the flags that it needs. ``assume`` is a possible answer, as changes to the hints, with which
    reading can go on to find the next question.
    """

    def __init__(self, cause: str, *remedies: str, assume: dict[str, Any] | None = None) -> None:
        super().__init__(cause)
        self._remedies, self._assume = remedies, assume or {}

    def worded_for(self, hints: Hints) -> str:
        """With the remedies that have not been tried already."""
        untried = [
            remedy
            for remedy in self._remedies
            if not (flags := set(re.findall(r"--column \w+|--[a-z-]+", remedy))) or flags - hints.given
        ]
        last_resort = "correct the layout" if hints.layout else "describe the file in a --layout"
        return f"{self}; {'; or '.join(untried) or last_resort}"

    def answered(self, hints: Hints) -> Hints:
        """The same hints, if no answer can be assumed."""
        columns = hints.columns | self._assume.get("columns", {})
        return replace(hints, **{**self._assume, "columns": columns})


TRACE_ROWS, TRACE_SHARE = 2, 0.01


def is_a_trace(lost: int, rows: int) -> bool:
    """Whether so few of a file's or a series' rows were lost that a note is enough."""
    return lost <= max(TRACE_ROWS, TRACE_SHARE * rows)


@dataclass
class Tally:
    """Rows set aside, by reason, each with where the first one is.

    Some are *lost*: they may have been observations, unlike a repeat, a total, or a value that is marked as missing.
    """

    reasons: dict[str, tuple[int, str]] = field(default_factory=dict)
    lost: dict[str, int] = field(default_factory=dict)  # by reason

    def add(self, reason: str, count: int, where: str, lost: int = 0) -> None:
        if count:
            before, first = self.reasons.get(reason, (0, where))
            self.reasons[reason] = (before + count, first)
        if lost:
            self.lost[reason] = self.lost.get(reason, 0) + lost

    def lines(self, only_lost: bool = False) -> list[str]:
        shown = (entry for entry in self.reasons.items() if entry[0] in self.lost or not only_lost)
        return [f"{count:,} {reason} (first: {where})" for reason, (count, where) in shown]

    def question(self, rows: int, *remedies: str) -> QuestionError | None:
        """None if no more than a trace of so many rows were lost."""
        if is_a_trace(sum(self.lost.values()), rows):
            return None
        cause = f"too many of its {rows:,} rows would be lost: {'; '.join(self.lines(only_lost=True))}"
        return QuestionError(
            cause, *remedies, "add --accept-dropped to do without them", assume={"accept_dropped": True}
        )
