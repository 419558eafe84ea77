"""The small files that go with a history, such as a calendar or a list of stations, and the dates in them."""

import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.clock import LAST_TIME
from kerbcast.csv_files import RowError, find_header, with_decimal_point
from kerbcast.errors import KerbcastError, brief
from kerbcast_tools.ingest.hints import FileError, Hints
from kerbcast_tools.ingest.open.formats import cause_of
from kerbcast_tools.ingest.open.sources import Decoder
from kerbcast_tools.ingest.stamps import UNREADABLE, parse_stamps
from kerbcast_tools.ingest.wording import Row, clean, key


class SmallTable(NamedTuple):
    """The cells of a small file, or of a frame that stands in for one."""

    name: str
    header: Row
    rows: dict[int, Row]  # by number
    row_word: str

    def has(self, column: str) -> bool:
        """``column`` is as ``key`` spells it. It may be several names, parted by ``|``."""
        return _places(self.header, [column]) != [None]

    def others_than(self, columns: Sequence[str]) -> dict[str, Row]:
        """The cells of every other column that has any, by its header. One of them may be a misspelt one of these."""
        places = _places(self.header, columns)
        others = (place for place in range(len(self.header)) if place not in places)
        cells = {self.header[place]: [row[place] for row in self.rows.values() if row[place]] for place in others}
        return {header: column for header, column in cells.items() if header and column}

    def under(self, columns: Sequence[str]) -> tuple[list[bool], dict[str, Row]]:
        """Whether it has each of some columns, and their cells by where each row is. An absent one gives blanks."""
        places = _places(self.header, columns)
        return [place is not None for place in places], {
            f"{self.row_word} {number}": ["" if place is None else row[place] for place in places]
            for number, row in self.rows.items()
            if any(row)
        }


@contextmanager
def text_of(path: Path, timezone: str, most_bytes: int, mended: Callable[[bytes], bytes] = bytes) -> Iterator[str]:
    """The file's text, whatever its encoding, after its bytes have been ``mended``. It may be all on one line.

    A ``FileError`` raised in the block gets the file's name in front.
    """
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
        if len(content) > most_bytes:
            raise FileError(f"is over {most_bytes:,} bytes, which is the limit")
        blocks = Decoder(Hints(timezone)).blocks(io.BytesIO(mended(content)), longest_line=math.inf)
        yield b"".join(blocks).decode(errors="replace")
    except (OSError, FileError) as error:
        raise KerbcastError(f"{path}: {cause_of(error)}") from None


def table_under_header(name: str, text: str, needed: Sequence[str]) -> SmallTable | None:
    """The rows under the first line that has these columns and at least two in all; None if no line has."""
    lines = io.StringIO(text).readlines()
    header = find_header(lines, lambda row: sum(map(bool, row)) > 1 and None not in _places(row, needed))
    if header is None:
        return None
    width = max(place for place, cell in enumerate(header.names) if cell) + 1  # a spreadsheet may add 16,000 blanks
    try:
        numbered = header.rows(lines[header.line :])
        rows = {header.line + line: list(map(clean, cells[:width])) for line, cells in numbered}
    except RowError as error:
        raise FileError(f"line {header.line + error.line}: {error}") from None
    names = list(map(clean, header.names[:width]))
    return SmallTable(name, names, {line: row for line, row in rows.items() if row != names}, "line")


def number_in(cell: str, what: str) -> float:
    """With a point or a comma for its decimals. ``what`` says where the cell is, for the error."""
    with suppress(ValueError):
        if math.isfinite(number := float(with_decimal_point(cell))):
            return number
    raise FileError(f"{what} must be a number, not {brief(cell) if cell else 'blank'}")


def _places(row: Row, columns: Sequence[str]) -> list[int | None]:
    """A header matches with or without what it has in brackets, so that Length (km) is length_km."""
    spellings = [(key(header), key(re.sub(r"[][()]", " ", header))) for header in row]
    return [
        next((i for name in column.split("|") for i, keys in enumerate(spellings) if name in keys), None)
        for column in columns
    ]


def seconds_of(
    cells: Sequence[str], places: Sequence[str], day_first: bool | None, wanted: str
) -> tuple[Ints, NDArray[np.bool_]]:
    """Seconds since 1970 by each cell's own clock, and whether that is UTC, as the cell gave its offset.

    ``places`` says where each cell is, and ``wanted`` what it should be, for a ``FileError``.
    """
    parsed = parse_stamps(pl.Series(cells, dtype=pl.String))
    orders = {True: parsed.day_first, False: parsed.month_first}
    readable = {order: np.count_nonzero(seconds != UNREADABLE) for order, seconds in orders.items()}
    if readable[True] != readable[False]:
        day_first = bool(readable[True] > readable[False])
    elif day_first is None and not parsed.dotted and (either := orders[True] != orders[False]).any():
        at = int(either.argmax())
        raise FileError(f"{places[at]}: {brief(cells[at])} could be day-first or month-first; write it as YYYY-MM-DD")
    seconds = orders[day_first is not False].copy()
    if (is_unreadable := seconds == UNREADABLE).any():
        at = int(is_unreadable.argmax())
        raise FileError(f"{places[at]}: {brief(cells[at])} is not a {wanted}")
    if (is_outside := (seconds < 0) | (seconds >= LAST_TIME)).any():
        raise FileError(f"{places[int(is_outside.argmax())]}: a date is outside the years 1970 to 2199")
    return seconds, parsed.zoned
