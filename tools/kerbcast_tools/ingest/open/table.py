"""What every file format is turned into: a header, a sample and blocks of rows, which can be surveyed as a whole."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.errors import Flag, brief
from kerbcast_tools.ingest.hints import QuestionError
from kerbcast_tools.ingest.layout import Column, Layout
from kerbcast_tools.ingest.open.header import SAMPLE_ROWS
from kerbcast_tools.ingest.wording import Row, clean, key

LINE, SURPLUS = "line", "surplus"

_MOST_VALUES = 20_000
_HEAD_ROWS = 200_000


def no_table() -> QuestionError:
    return QuestionError("no header row above rows with times was found; the plain form is time,station,flow")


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
    layout: Layout = field(default_factory=Layout)
    """What is known of it: from the user or a built-in layout, and from opening it."""
    is_one_of_several: bool = False  # worksheets
    nested: frozenset[int] = frozenset()
    row_word: str = "line"
    """What a message calls one of its rows, in front of the number in LINE."""

    @property
    def joint(self) -> str:
        """What stands between a line's cells when a layout's pattern is looked for in it."""
        return " " if self.layout.separator == "spaces" else ","

    @property
    def title_text(self) -> str:
        return "\n".join(self.joint.join(row) for row in self.titles)

    def find(self, column: Column) -> int | None:
        """A column's index. A header may be given in another case or spacing, if only one fits."""
        if isinstance(column, int):
            return column - 1 if column <= len(self.header) else None
        for same, name in product((str.strip, str.casefold, key), dict.fromkeys([column, *column.split("|")])):
            found = [i for i, header in enumerate(self.header) if same(header) == same(name.strip())]
            if len(found) > 1:
                numbers = ", ".join(str(i + 1) for i in found[:12])
                raise QuestionError(
                    f"{brief(name)} is the header of columns {numbers}", "name one by its number instead"
                )
            if found:
                return found[0]
        return int(column) - 1 if column.isdecimal() and 0 < int(column) <= len(self.header) else None

    def index(self, column: Column, asked_by: str | Flag = "the layout's") -> int:
        if (found := self.find(column)) is None:
            listed = self.listed(range(len(self.header)))
            cause = asked_by, f" {brief(column)} is not a column; there are {listed}"
            if self.is_one_of_several:
                raise QuestionError(cause, ("choose the worksheet with ", Flag("sheet", "NAME")), "name one of those")
            raise QuestionError(cause, "name one of those")
        return found

    def indices(self, columns: Iterable[Column]) -> list[int]:
        return [self.index(column) for column in columns]

    def name_of(self, index: int) -> Column:
        """How a layout refers to a column: by its header, unless that is blank or not its own."""
        name = self.header[index]
        return name if name and self.header.count(name) == 1 and self.layout.header_line != 0 else index + 1

    def listed(self, indices: Sequence[int]) -> str:
        return ", ".join(brief(self.header[i], 40) for i in indices[:12]) + (", ..." if len(indices) > 12 else "")

    def cells(self, index: int) -> list[str]:
        """Those of the sample that are not blank."""
        return [row[index] for row in self.sample if row[index]]

    def readable(self, indices: list[int]) -> list[int]:
        """Those that can be had as text, which leaves out a Parquet file's lists and the like."""
        return [index for index in indices if index not in self.nested]

    def mostly(self, index: int, test: Callable[[str], object]) -> bool:
        cells = self.cells(index)[:40]
        return bool(cells) and sum(bool(test(cell)) for cell in cells) * 2 > len(cells)

    def quote_cell(self, frame: pl.DataFrame, mask: NDArray[np.bool_], column: int | str) -> str:
        """The line and cell of a block's first marked row, for a message."""
        row = int(mask.argmax())
        cell = frame[str(column)][row]
        return f"{self.row_word} {frame[LINE][row]}: {'an empty cell' if cell is None else brief(cell)}"


def is_written() -> pl.Expr:
    """Whether a block's row has anything but blanks in it."""
    return pl.any_horizontal(pl.exclude(LINE).cast(pl.String).str.strip_chars() != "").fill_null(False)


def has_text(kind: pl.DataType) -> bool:
    return not kind.is_nested() and kind not in (pl.Binary, pl.Duration)


def as_text(frame: pl.DataFrame) -> list[Row]:
    """The first rows."""
    cells = frame.head(SAMPLE_ROWS).select(
        pl.col(name).cast(pl.String) if has_text(kind) else pl.lit(None).alias(name)
        for name, kind in frame.schema.items()
    )
    return [[clean(cell or "") for cell in row] for row in cells.rows()]


def pick(frame: pl.DataFrame, wanted: list[int]) -> pl.DataFrame:
    return frame.select(pl.nth(index).alias(str(index)) for index in sorted(wanted))


def padded(rows: list[Row], width: int) -> list[Row]:
    return [(row + [""] * width)[:width] for row in rows if any(row)]


def numbered(frame: pl.DataFrame, first: int) -> pl.DataFrame:
    return frame.with_row_index(LINE, first)


@dataclass
class Behaviour:
    """One column's cells, as text."""

    values: set[str] = field(default_factory=set)  # up to a limit
    runs: int = 0  # of equal cells, one after another
    filled: int = 0

    @property
    def is_label(self) -> bool:
        """Whether it has few enough values for each to name a series."""
        return 1 < len(self.values) <= min(self.filled / 2, _MOST_VALUES - 1)

    @property
    def in_blocks(self) -> bool:
        """Whether each value comes in one stretch, as when files have been joined end to end."""
        return self.runs == len(self.values)


@dataclass
class Survey:
    """Only rows that have a time are counted, which leaves out blank lines and most footers."""

    columns: dict[int, Behaviour]
    head: pl.DataFrame  # the first rows, with the other columns asked for too
    rows: int


def survey(table: Table, columns: list[int], times: list[int], others: list[int]) -> Survey:
    found, head, rows = {index: Behaviour() for index in columns}, list[pl.DataFrame](), 0
    last: dict[int, str | None] = {}
    wanted = sorted({*columns, *times, *others})
    for block in table.blocks(wanted):
        frame = block.select(pl.col(str(i)).cast(pl.String).str.strip_chars(" '\"").replace("", None) for i in wanted)
        if times:
            frame = frame.filter(pl.col(str(times[0])).str.contains(r"\d"))
        if rows < _HEAD_ROWS:
            head.append(frame.head(_HEAD_ROWS - rows))
        rows += len(frame)
        for index, behaviour in found.items():
            cells = frame[str(index)].drop_nulls()
            if len(cells):
                behaviour.runs += int((cells != cells.shift()).sum()) + (cells[0] != last.get(index))
                behaviour.filled, last[index] = behaviour.filled + len(cells), cells[-1]
                if len(behaviour.values) < _MOST_VALUES:
                    behaviour.values.update(cells.unique(maintain_order=True).head(_MOST_VALUES))
    return Survey(
        found, pl.concat(head) if head else pl.DataFrame(schema=dict.fromkeys(map(str, wanted), pl.String)), rows
    )


def texts_of(table: Table, index: int, times: list[int]) -> set[str]:
    """What one column says, anywhere in the file, in lower case."""
    return {text.lower() for text in survey(table, [index], times, []).columns[index].values}
