"""Plain CSV, with the standard library alone, so that a box can read and write it too.

Recorded readings and the small files that go with a history are read here. A history, which may be large and in any
layout, is read by ``kerbcast_tools.ingest``.
"""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from kerbcast.clock import format_time
from kerbcast.series import SeriesId, as_spreadsheet_text
from kerbcast.variables import VARIABLES

SEPARATORS = ",;\t|"
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # a spreadsheet may be set to part cells at any of these


class RowError(Exception):
    """A row that does not fit its table. ``line`` counts from the first line that was given."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Header(NamedTuple):
    """The row that names a table's columns."""

    names: list[str]
    separator: str
    line: int  # on which it ends, from 1

    def rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row of some lines below it: the number of its last line among them, and a cell for every column."""
        reader, width, line = _reader(lines, self.separator), len(self.names), 0
        try:
            for cells in reader:
                line = reader.line_num
                if any(cell.strip() for cell in cells[width:]):
                    raise RowError(line, "the row has more cells than the header; put text with a separator in quotes")
                yield line, (cells + [""] * width)[:width]
        except csv.Error:
            raise RowError(line + 1, "a quote is not closed, or has text after it") from None


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def find_header(lines: Sequence[str], is_header: Callable[[list[str]], bool]) -> Header | None:
    """The first row that passes a test, with whichever separator gives such a row. None if there is none."""
    for separator in SEPARATORS:
        with suppress(csv.Error):
            for cells in (reader := _reader(lines, separator)):
                if is_header(cells):
                    return Header(cells, separator, reader.line_num)
    return None


def with_decimal_point(cell: str) -> str:
    """A number as ``float`` takes it, though it may have a decimal comma or a typographer's minus sign."""
    return cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")


def csv_lines(rows: Iterable[Iterable[object]], float_format: str = ".10g") -> str:
    """None is a blank cell. Text, such as a name, stays one cell, and no spreadsheet takes it for a formula."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return format(value, float_format)
        if not isinstance(value, str):
            return "" if value is None else str(value)
        text = as_spreadsheet_text(value)
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    return "".join(",".join(map(cell, row)) + "\n" for row in rows)


def encoding_mark(names: Iterable[SeriesId]) -> str:
    """What a file must begin with for a spreadsheet to read these names as UTF-8; empty if they are plain ASCII."""
    return "" if all(name.station.isascii() for name in names) else "\N{BYTE ORDER MARK}"


class ReadingsCsv:
    """Readings in the one form that ``kerbcast export`` and the dashboard both write, and ``build`` reads whole.

    It has a column ``unit`` only if some series needs one, which a count does not.
    """

    def __init__(self, units: Mapping[SeriesId, str]) -> None:
        """``units`` has every series that the file is to hold, with an empty unit for one that states none."""
        self._mark = encoding_mark(units)
        self._columns = ["time", "station", "variable", "value"]
        if any(unit and not VARIABLES[series.variable].is_count for series, unit in units.items()):
            self._columns.append("unit")

    def header(self) -> str:
        return self._mark + csv_lines([self._columns])

    def rows(self, series: SeriesId, unit: str, readings: Iterable[tuple[int, float]]) -> str:
        width = len(self._columns)
        return csv_lines((format_time(time), *series, round(value, 4), unit)[:width] for time, value in readings)
