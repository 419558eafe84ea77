"""Delimited text: finding its separator and header, and parsing its blocks."""

import csv
import io
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import polars as pl

from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.layout import Layout
from kerbcast_tools.ingest.open.header import (
    Header,
    begins_with_data,
    header_at,
    header_of_days,
    header_with,
    no_header,
)
from kerbcast_tools.ingest.open.reshaping import DAY
from kerbcast_tools.ingest.open.sources import Decoder, Source
from kerbcast_tools.ingest.open.table import SURPLUS, Table, no_table, numbered, padded
from kerbcast_tools.ingest.stamps import dates_in_english, has_date, is_written_date
from kerbcast_tools.ingest.wording import Row, clean

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_INSERTED = "\x1f"  # ASCII's unit separator
_GAPS = (rb"[ \t]+", rb"(?i)(?!(?<=\d) +(?:\d\d?:\d\d|[ap]m\b))(?<![ \t])[ \t]+", rb"[ \t]{2,}|\t")
"""What may part cells: any run of spaces; any but those within a date and its time; or only a wide one."""


class _Found(NamedTuple):
    """One way to read a text as a table."""

    layout: Layout  # with its separator
    separator: str
    gap: bytes  # that the separator is put in for; empty if the text has its own
    header: Header
    rows: list[Row]  # the first ones
    skipped: int  # lines before the data

    @property
    def is_aligned(self) -> bool:
        """Whether the header has a word for each cell of most rows."""
        names, widths = self.header.names, [len(row) for row in self.rows[self.header.first_data :] if any(row)]
        are_words = len(names) > 1 and all(re.search(r"[^\W\d]", name) for name in names)
        return are_words and 2 * widths.count(len(names)) > len(widths)


def _split(lines: list[str], separator: str) -> tuple[list[Row], list[int]]:
    """The rows, and how many lines come before each."""
    reader, rows, before = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], [0]
    try:
        for row in reader:
            rows.append([clean(cell) for cell in row])
            before.append(reader.line_num)
    except csv.Error:
        pass  # a huge cell: this separator is judged on the rows before it
    return rows, before


def _as_delimited(text: bytes, layout: Layout, gap: bytes) -> bytes:
    """Fixed widths, or cells parted by one of _GAPS, with a separator put in."""
    if not layout.widths:
        return re.sub(gap, _INSERTED.encode(), re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text))
    edges = list(pairwise(accumulate(layout.widths, initial=0)))
    lines = text.decode(errors="replace").split("\n")
    return "\n".join(line and _INSERTED.join(line[a:b].strip() for a, b in edges) for line in lines).encode()


def locate_header(rows: list[Row], before: list[int], layout: Layout) -> Header | None:
    """Where the layout says that it is, or else where it is found. ``before`` is the lines above each row."""
    if layout.header_line == 0:
        skipped = bisect_left(before, (layout.first_line or 1) - 1)
        header = no_header([[]] * skipped + rows[skipped:], layout.names or ())
    elif layout.header_line:
        index = bisect_left(before, layout.header_line - 1)
        header = header_at(rows, index) if index < len(rows) else None
    elif layout.days_across:
        header = header_of_days(rows)
    else:
        named = [*layout.time_columns, *(value.column for value in (layout.values or ())[:1])]
        wanted = [name for name in named if isinstance(name, str) and name != DAY and layout.match_headers is None]
        header = header_with(dates_in_english(rows, layout.language), wanted)
    if header and layout.first_line:
        header = header._replace(first_data=min(bisect_left(before, layout.first_line - 1), len(rows)))
    return header


def _table_by(lines: list[str], layout: Layout, separator: str, gap: bytes = b"") -> _Found | None:
    if separator == _INSERTED:
        lines = _as_delimited("".join(lines).encode(), layout, gap).decode().splitlines(keepends=True)
    rows, before = _split(lines, separator)
    header = locate_header(rows, before, layout)
    if layout.header_line is None and (header is None or header.first_data > 1) and begins_with_data(rows):
        header, layout = no_header(rows), replace(layout, header_line=0)
    return _Found(layout, separator, gap, header, rows, before[header.first_data]) if header else None


def _may_be_spaced(found: _Found) -> bool:
    """Whether it is one column, and not one of times alone."""
    first_rows = [row for row in found.rows[found.header.first_data :] if any(row)][:5]
    return len(found.header.names) == 1 and not any(has_date(row[0]) for row in first_rows)


def _has_whole_dates(found: _Found) -> bool:
    return any(is_written_date(cell) for row in found.rows[found.header.first_data :][:3] for cell in row)


def _find_table(lines: list[str], layout: Layout) -> _Found | None:
    if layout.widths:
        return _table_by(lines, layout, _INSERTED)
    marks = [layout.separator] if layout.separator else [mark for mark in _SEPARATORS if mark in "".join([",", *lines])]
    options = (_table_by(lines, replace(layout, separator=mark), mark) for mark in marks if mark != "spaces")
    best = max(filter(None, options), key=lambda each: (each.header.rows, len(each.header.names)), default=None)
    if layout.separator not in (None, "spaces") or (best and not _may_be_spaced(best)):
        return best
    spaced = [_table_by(lines, replace(layout, separator="spaces"), _INSERTED, gap) for gap in _GAPS]
    aligned = (each for each in spaced if each and each.is_aligned)
    return max(aligned, key=_has_whole_dates, default=spaced[0] if layout.separator else best)


def delimited(
    source: Source, lines: list[str], blocks: Callable[[], Iterator[bytes]], decoder: Decoder, layout: Layout
) -> Table:
    """``lines`` are the first of the text."""
    if (found := _find_table(lines, layout)) is None:
        raise no_table() if sum(map(bool, map(str.strip, lines))) > 1 else FileError("has no rows of data")
    layout, separator, gap, header, rows, skipped = found
    width, counts = len(header.names), set[int]()

    def read(wanted: list[int]) -> Iterator[pl.DataFrame]:
        line = 1
        for block in blocks():
            while line <= skipped and block:
                block, line = block.partition(b"\n")[2], line + 1
            if separator == _INSERTED:
                block = _as_delimited(block, layout, gap)
            if not block or (not block.endswith(b"\n") and _is_footer(block, separator, width, line)):
                continue
            frame = _parse(block, separator, width, wanted, counts)
            frame = _parse_slowly(block, separator, width, line) if frame is None else frame
            yield numbered(frame.select(*map(str, wanted), SURPLUS), line)
            line += len(frame)

    def describe() -> str:
        kind = "fixed widths" if layout.widths else _SEPARATORS.get(separator, layout.separator)
        return f"text with {kind}, {decoder.encoding or 'ascii'}"

    sample, titles = padded(rows[header.first_data :], width), rows[: header.first_data]
    return Table(source.name, source.stem, header.names, sample, read, describe, titles, separator, counts, layout)


def _is_footer(last: bytes, separator: str, width: int, line: int) -> bool:
    """Judge a last line that has no newline: a whole row, a footer, or a row that was cut short."""
    if len(_split([last.decode(errors="replace")], separator)[0][0]) >= width:
        return False
    if separator.encode() not in last and not last.strip()[:1].isdigit():
        return True
    raise FileError(
        f"line {line}: the file ends in the middle of a row, so it was cut short; fetch it again, or delete that line"
    )


def _parse(block: bytes, separator: str, width: int, wanted: list[int], counts: set[int]) -> pl.DataFrame | None:
    if b'"' in block and f'{separator} "'.encode() in block:  # a space before a quoted cell, unless it is within one
        block = re.sub(rb'("[^"\n]*")|(?<=' + re.escape(separator.encode()) + rb') (?=")', rb"\1", block)
    schema = {str(i): pl.Int64 if i in counts else pl.String for i in range(width)} | {SURPLUS: pl.String}
    try:
        return pl.read_csv(
            block,
            has_header=False,
            separator=separator,
            schema=schema,
            columns=[*wanted, width],
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
        )
    except pl.exceptions.PolarsError:
        if not counts:
            return None
        counts.clear()
        return _parse(block, separator, width, wanted, counts)


def _parse_slowly(block: bytes, separator: str, width: int, line: int) -> pl.DataFrame:
    """Takes a stray quote inside a cell, as in 12" loop, and can say which line is at fault."""
    names, rows = [*map(str, range(width)), SURPLUS], list[list[str | None]]()
    reader = csv.reader(io.StringIO(block.decode(errors="replace")), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if reader.line_num > len(rows) + 10:
                raise csv.Error("a quote is not closed")
            rows.append([cell or None for cell in (row + [""] * len(names))[: len(names)]])
    except csv.Error:
        raise FileError(f"line {line + len(rows)}: a quote is not closed") from None
    return pl.DataFrame(rows, schema=dict.fromkeys(names, pl.String), orient="row")
