"""A file of recorded readings, as ``kerbcast replay`` takes it: JSON with one on each line, or plain CSV.

The CSV has the columns ``time,station,flow`` (or any of the other variables), or ``time,station,variable,value``.
Agencies' own forms are for ``kerbcast ingest``, which prints the second. It may also have the column ``unit``, as
``kerbcast export`` writes it.
"""

import codecs
import csv
import gzip
import heapq
import io
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from kerbcast.errors import KerbcastError, ReadingError, brief
from kerbcast.forecaster.intake.reading import MAX_PAYLOAD_BYTES, Parsed, parse_fields, parse_reading
from kerbcast.series import from_spreadsheet_text
from kerbcast.variables import VARIABLES

Recorded = tuple[int, Parsed | ReadingError]
"""The number of a line, with its reading or the reason that it is refused."""
STANDARD_INPUT = "-"
_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", b"{\0": "utf-16-le", b"\0{": "utf-16-be"}
_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 20  # above a header
_NO_VALUE = frozenset(("", "na", "n/a", "nan", "null", "none", "-"))
_DECIMAL_COMMA = re.compile(r"\d+,(\d{1,2}|\d{4,})")  # with three digits after it, it may part the thousands


def recorded_readings(name: str, only_station: str | None) -> Iterator[Recorded]:
    """``only_station`` is that of a CSV file which names none; None if there are several that it could be."""
    lines = ((number, line) for number, line in enumerate(_lines(name), 1) if line.strip(f' \r\n"{_SEPARATORS}'))
    titles: list[tuple[int, str]] = []
    for number, line in lines:
        if line.lstrip().startswith("{"):
            yield from _parsed(chain(titles, [(number, line)], lines), parse_reading)
            return
        if table := _Table.headed_by(line, only_station):
            if "station" not in table.columns and only_station is None:
                raise KerbcastError(f"{name} line {number}: has no column called station, and there are several")
            yield from _parsed((each for each in lines if each[1].strip() != line.strip()), table.parse_row)
            return
        titles.append((number, line))
        if len(titles) > _MOST_TITLE_LINES:
            break
    if titles:
        raise KerbcastError(
            f"{name} line {titles[0][0]}: is neither a JSON reading nor a header such as time,station,flow; "
            "`kerbcast ingest` turns other tables into that form"
        )


def in_order_of_time(name: str, only_station: str | None) -> Iterator[Recorded]:
    """As ``recorded_readings``. A file that has one series after another is dealt out by time, as routes need."""
    if name == STANDARD_INPUT or not Path(name).is_file():
        return recorded_readings(name, only_station)
    runs: dict[object, list[Recorded]] = {}
    refused: list[Recorded] = []
    for recorded in recorded_readings(name, only_station):
        if isinstance(parsed := recorded[1], ReadingError) or isinstance(parsed[0][1], ReadingError):
            refused.append(recorded)
        elif parsed[0][0] in runs and parsed[0][0] != next(reversed(runs)):  # the series take turns already
            return recorded_readings(name, only_station)
        else:
            runs.setdefault(parsed[0][0], []).append(recorded)
    return chain(refused, heapq.merge(*runs.values(), key=lambda recorded: recorded[1][0][1].time))  # type: ignore[index, union-attr]


def _parsed(lines: Iterator[tuple[int, str]], parse: Callable[[str], Parsed]) -> Iterator[Recorded]:
    for number, line in lines:
        try:
            found: Parsed | ReadingError = parse(line)
        except ReadingError as error:
            found = error
        yield number, found


def _lines(name: str) -> Iterator[str]:
    """An overlong line is cut short, and so refused, without being held in memory."""
    with ExitStack() as stack:
        stream = sys.stdin.buffer if name == STANDARD_INPUT else stack.enter_context(Path(name).open("rb"))
        assert isinstance(stream, io.BufferedReader)
        if stream.peek(2).startswith(b"\x1f\x8b"):
            stream = io.BufferedReader(gzip.GzipFile(fileobj=stream))
        try:
            encoding = _ENCODINGS.get(stream.peek(2)[:2])
            text = io.TextIOWrapper(stream, encoding or "utf-8-sig", "replace" if encoding else "surrogateescape")
            while line := text.readline(MAX_PAYLOAD_BYTES + 1):
                yield line if line.isascii() else _mended(line)
                while len(line) > MAX_PAYLOAD_BYTES and not line.endswith("\n"):
                    line = text.readline(MAX_PAYLOAD_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise KerbcastError(f"{name}: is damaged or cut short ({error})") from None


def _mended(line: str) -> str:
    """A line that is not UTF-8 is taken to be from Windows. If that is wrong, its station has no bundle."""
    content = line.lstrip("\ufeff").encode(errors="surrogateescape")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


class _Table:
    """The columns of a CSV file. Each row is one reading, with the fields that a JSON one may have."""

    def __init__(self, columns: list[str], separator: str, station: str | None) -> None:
        self.columns, self._separator = columns, separator
        self._station = None if "station" in columns else station

    @classmethod
    def headed_by(cls, line: str, station: str | None) -> "_Table | None":
        """None if the line is no header."""
        for separator in _SEPARATORS:
            columns = [cell.strip(' "').lower().replace(" ", "_") for cell in line.strip().split(separator)]
            if "time" in columns and (VARIABLES.keys() & columns or {"variable", "value"} <= set(columns)):
                return cls(columns, separator, station)
        return None

    def parse_row(self, line: str) -> Parsed:
        """Raises ``ReadingError`` if the row is refused."""
        try:
            cells = [*next(csv.reader([line], delimiter=self._separator, skipinitialspace=True, strict=True))]
        except csv.Error as error:
            raise ReadingError(f"not a row of CSV ({error})") from None
        if any(cell.strip() for cell in cells[len(self.columns) :]):
            raise ReadingError("the row has more cells than the header; put text with a separator in quotes")
        cells += [""] * len(self.columns)
        row = {column: cell.strip() for column, cell in zip(self.columns, cells, strict=False)}
        units = {}
        if "variable" in row and "value" in row:
            if (variable := row["variable"].lower().replace(" ", "_")) not in VARIABLES:
                raise ReadingError(f"the variable must be one of {', '.join(VARIABLES)}, not {brief(row['variable'])}")
            row[variable] = row["value"]
            if row.get("unit") and not VARIABLES[variable].is_count:
                units[variable] = row["unit"]
        fields: dict[str, object] = {column: cell for column, cell in row.items() if cell} | {"units": units}
        fields |= {variable: self._number(row[variable]) for variable in VARIABLES.keys() & row}
        if "station" in fields:
            fields["station"] = from_spreadsheet_text(row["station"])
        return parse_fields(fields, self._station)

    def _number(self, cell: str) -> str | None:
        if cell.lower() in _NO_VALUE:
            return None
        return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell
