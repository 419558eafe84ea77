"""What every file format is turned into: a header, a sample, and blocks of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.errors import brief
from kerbcast_tools.ingest.header import Row

LINE, SURPLUS = "line", "surplus"
NO_HEADER = "no header row above rows with dates was found; the plain form is time,station,flow"


@dataclass
class Table:
    """Blocks have a column for each index asked for, named by it, then LINE and perhaps SURPLUS."""

    name: str
    stem: str
    header: Row
    sample: list[Row]
    blocks: Callable[[list[int]], Iterator[pl.DataFrame]]
    describe: Callable[[], str]
    titles: list[Row] = field(default_factory=list)
    separator: str = ","
    counts: set[int] = field(default_factory=set)
    """Columns that the reader of blocks may hand over as whole numbers, where they are, which is quicker."""


def quote_cell(frame: pl.DataFrame, mask: NDArray[np.bool_], column: int | str) -> str:
    """The first marked row's line and cell, for a message."""
    row = int(mask.argmax())
    cell = frame[str(column)][row]
    return f"line {frame[LINE][row]}: {'an empty cell' if cell is None else brief(cell)}"


def padded(rows: list[Row], width: int) -> list[Row]:
    return [(row + [""] * width)[:width] for row in rows if any(row)]


def numbered(frame: pl.DataFrame, first: int) -> pl.DataFrame:
    return frame.with_row_index(LINE, first)
