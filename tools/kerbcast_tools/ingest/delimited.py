"""Delimited text: finding its separator and header, and parsing its blocks."""

import csv
import io
from collections.abc import Callable, Iterator

import polars as pl

from kerbcast_tools.ingest.header import Header, Row, clean, find_header
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.layouts import headerless_names
from kerbcast_tools.ingest.sources import Source
from kerbcast_tools.ingest.table import NO_HEADER, SURPLUS, Table, numbered, padded
from kerbcast_tools.ingest.text import Decoder

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}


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


def delimited(source: Source, lines: list[str], blocks: Callable[[], Iterator[bytes]], decoder: Decoder) -> Table:
    """``lines`` are the first of the text."""
    found = []
    for mark in _SEPARATORS:
        if any(mark in line for line in lines):
            rows, before = _split(lines, mark)
            names = headerless_names(next((row for row in rows if any(row)), []))
            if header := Header(names, 0, len(rows)) if names else find_header(rows):
                found.append(((header.rows, len(header.names)), mark, header, rows, before[header.first_data]))
    if not found:
        raise FileError(NO_HEADER if sum(map(bool, map(str.strip, lines))) > 1 else "has no rows of data")
    _, separator, header, rows, skipped = max(found, key=lambda option: option[0])
    width, counts = len(header.names), set[int]()

    def read(wanted: list[int]) -> Iterator[pl.DataFrame]:
        line = 1
        for block in blocks():
            while line <= skipped and block:
                block, line = block.partition(b"\n")[2], line + 1
            if not block or (not block.endswith(b"\n") and _is_footer(block, separator, width, line)):
                continue
            frame = _parse(block, separator, width, wanted, counts)
            frame = _parse_slowly(block, separator, width, line) if frame is None else frame
            yield numbered(frame.select(*map(str, wanted), SURPLUS), line)
            line += len(frame)

    def describe() -> str:
        return f"text with {_SEPARATORS[separator]}, {decoder.encoding or 'ascii'}"

    sample, titles = padded(rows[header.first_data :], width), rows[: header.first_data]
    return Table(source.name, source.stem, header.names, sample, read, describe, titles, separator, counts)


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
    if b'"' in block:
        block = block.replace(f'{separator} "'.encode(), f'{separator}"'.encode())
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
