"""The names of series, in topics, in files and on a screen."""

import re
from typing import NamedTuple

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
