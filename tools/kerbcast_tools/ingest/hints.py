"""What the user says about the files, and what the reader says back."""

from dataclasses import dataclass, field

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


@dataclass
class Tally:
    """Rows set aside, by reason, each with where the first one is."""

    reasons: dict[str, tuple[int, str]] = field(default_factory=dict)

    def add(self, reason: str, count: int, where: str) -> None:
        if count:
            before, first = self.reasons.get(reason, (0, where))
            self.reasons[reason] = (before + count, first)

    def lines(self) -> list[str]:
        return [f"{count:,} {reason} (first: {where})" for reason, (count, where) in self.reasons.items()]
