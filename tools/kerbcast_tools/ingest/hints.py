"""What the user says about the files, and what the reader says back."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from kerbcast.errors import Flag, KerbcastError, Sentence, Spelling, parts_of, worded
from kerbcast_tools.ingest.layout import Layout

ACCEPT_DROPPED = Flag("accept_dropped", True)
_KEYWORDS = {
    "interval_s": "interval",
    "variables": "variable",
    "columns": "column",
    "units": "unit",
    "station_columns": "station_column",
    "ignored_columns": "ignore_column",
}
"""The option that fills each field of ``Hints``, where their names differ."""
_WORTH_ASKING_AGAIN = {"unit", "station_column", "ignore_column", "missing_if", "day_first", "accept_dropped"}


class FileError(KerbcastError):
    """A file that cannot be read. The reader puts the file's name in front."""


@dataclass(frozen=True)
class Hints:
    """The options for reading a history. None or empty means that the reader works it out."""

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
    add_lanes: bool = False

    @classmethod
    def of(cls, checked: Mapping[str, Any]) -> "Hints":
        """From the checked value of each option, by its keyword."""
        return cls(**{each.name: checked[_KEYWORDS.get(each.name, each.name)] for each in fields(cls)})

    def has(self, flag: Flag) -> bool:
        """Whether an option has been given, so that it would not help to give it again."""
        if flag.name == "column" and isinstance(flag.value, tuple):
            return flag.value[0] in self.columns
        names = {_KEYWORDS.get(name, name) for name, value in vars(self).items() if value}
        return flag.name in names - _WORTH_ASKING_AGAIN


def flag_for(field_name: str) -> Flag:
    """The option that fills a field of ``Hints``."""
    return Flag(_KEYWORDS.get(field_name, field_name))


class Form(NamedTuple):
    """The interval and the unit that a series' bundle has."""

    interval_s: int
    unit: str = ""


class QuestionError(FileError):
    """A file that the user's word could make readable.

    ``assume`` is a possible answer, as changes to the hints, with which reading can go on to find the next question.
    """

    def __init__(self, cause: Sentence, *remedies: Sentence, assume: dict[str, Any] | None = None) -> None:
        super().__init__(*parts_of(cause))
        self.remedies, self._assume = remedies, assume or {}

    def worded_for(self, hints: Hints, spelling: Spelling) -> str:
        """With the remedies that have not been tried already."""

        def was_tried(remedy: Sentence) -> bool:
            flags = [part for part in parts_of(remedy) if isinstance(part, Flag)]
            return bool(flags) and all(map(hints.has, flags))

        last_resort = "correct the layout" if hints.layout else ("describe the file in a ", Flag("layout"))
        untried = [remedy for remedy in self.remedies if not was_tried(remedy)] or [last_resort]
        return f"{worded(self.args, spelling)}; {'; or '.join(worded(remedy, spelling) for remedy in untried)}"

    def answered(self, hints: Hints) -> Hints:
        """The same hints, if no answer can be assumed."""
        columns = hints.columns | self._assume.get("columns", {})
        return replace(hints, **{**self._assume, "columns": columns})


TRACE_ROWS, TRACE_SHARE = 2, 0.01


def is_a_trace(lost: int, rows: int) -> bool:
    """Whether so few of a file's or a series' rows were lost that a note is enough."""
    return lost <= max(TRACE_ROWS, TRACE_SHARE * rows)


@dataclass
class Remarks:
    """What the reader has said of a file or a series, for those who see only the result."""

    doubts: list[str] = field(default_factory=list)  # which could make the result wrong
    notes: list[str] = field(default_factory=list)

    def take(self, tally: "Tally", spelling: Spelling, heading: str = "") -> None:
        """A doubt is whatever offers a remedy, or has lost more rows than a stray one or two."""
        for reason, line in zip(tally.reasons, tally.lines(spelling), strict=True):
            has_remedy = any(isinstance(part, Flag) for part in parts_of(reason))
            is_doubt = has_remedy or tally.lost.get(worded(reason), 0) > TRACE_ROWS
            (self.doubts if is_doubt else self.notes).append(heading + line)


@dataclass
class Tally:
    """Rows set aside, by reason, each with where the first one is.

    Some are *lost*: they may have been observations, unlike a repeat, a total, or a value that is marked as missing.
    """

    reasons: dict[Sentence, tuple[int, str]] = field(default_factory=dict)
    lost: dict[str, int] = field(default_factory=dict)  # by reason
    kept: list[Flag] = field(default_factory=list)  # what the series took from its earlier bundle

    def add(self, reason: Sentence, count: int, where: str, lost: int = 0) -> None:
        if count:
            before, first = self.reasons.get(reason, (0, where))
            self.reasons[reason] = (before + count, first)
        if lost:
            self.lost[worded(reason)] = self.lost.get(worded(reason), 0) + lost

    def lines(self, spelling: Spelling = str, only_lost: bool = False) -> list[str]:
        shown = (entry for entry in self.reasons.items() if entry[0] in self.lost or not only_lost)
        return [f"{count:,} {worded(reason, spelling)} (first: {where})" for reason, (count, where) in shown]

    def question(self, rows: int, *remedies: Sentence) -> QuestionError | None:
        """None if no more than a trace of so many rows were lost."""
        if is_a_trace(sum(self.lost.values()), rows):
            return None
        cause = f"too many of its {rows:,} rows would be lost: {'; '.join(self.lines(only_lost=True))}"
        return QuestionError(
            cause, *remedies, ("add ", ACCEPT_DROPPED, " to do without them"), assume={"accept_dropped": True}
        )
