"""A series: its name in topics, in files and on a screen, and the reading of one of its intervals."""

import math
import re
from typing import NamedTuple

from msgspec import Struct

MAX_NAME_BYTES = 200  # once encoded, so that a bundle's file name fits any file system
ESCAPED_STARTS = ("=", "+", "-", "@", "\t", "\r", "'", '"')


def encode_name(name: str) -> str:
    """Percent-encode a name for a topic level or a file name."""
    return re.sub(
        r"[^A-Za-z0-9_-]",
        lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode(errors="replace")),
        name,
    )


def printable(text: str) -> str:
    """Outside text for a terminal or a log, with control characters shown rather than obeyed."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def as_spreadsheet_text(cell: str) -> str:
    """Outside text for a CSV file, which a spreadsheet must not take for a formula. Reading strips the apostrophe.

    Text that begins with a quote gets one too, so that reading does not take that quote for the file's own.
    """
    return "'" + cell if cell.startswith(ESCAPED_STARTS) else cell


def from_spreadsheet_text(cell: str) -> str:
    """The text that ``as_spreadsheet_text`` made a cell of."""
    return cell[1:] if cell.startswith("'") and cell.startswith(ESCAPED_STARTS, 1) else cell


class SeriesId(NamedTuple):
    """One variable at one station."""

    station: str
    variable: str

    @property
    def path(self) -> str:
        """The two topic levels that name the series."""
        return f"{encode_name(self.station)}/{self.variable}"

    @property
    def file_name(self) -> str:
        return f"{encode_name(self.station)}.{self.variable}.kcb"

    def __str__(self) -> str:
        return f"{printable(self.station)} {self.variable}"


class Interval(Struct, frozen=True):
    """One interval as the detector gave it. Saved state holds its fields in this order."""

    time: int
    value: float  # NaN where missing
    whole: bool = True  # False if it is an estimate, or is missing for lack of parts
    lanes: tuple[str, ...] = ()  # those that gave no count
    corrects: bool = False  # it replaces an earlier estimate of the same interval
    crowded: bool = False  # its stamp came too soon after the last for it to be a whole interval
    extra: float = 0.0  # the sum of other values that were given for the same spans
    source: str = ""  # a lane that the message named, though no lanes are declared
    empty: bool = False  # no vehicle passed a working detector, which is why there is no speed
    recounts: bool = False  # it corrects a count of vehicles, which may have seemed whole before the late ones came
    inputs: int = 0  # the samples behind it that have yet to be accounted for
    loss: str = ""  # why some that came for it were dropped, if any were
    vehicles: float = 0.0  # the count that came with a speed; 0 if none did
    gave_zero: bool = False  # it is missing because the detector sent a speed of 0 that is no reading
    is_covered: bool | None = None  # for a speed with no vehicles: whether some stood over the detector, if it tells

    @property
    def is_missing(self) -> bool:
        """Whether it has no value."""
        return math.isnan(self.value)


def or_nan(value: float | None) -> float:
    """A sample's value as an interval holds it."""
    return math.nan if value is None else value
