"""Rows that do not fit their table: a row that could not be read, a footer, or the start of another table."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast_tools.ingest.hints import QuestionError
from kerbcast_tools.ingest.infer.vocabulary import AVERAGES, TOTALS
from kerbcast_tools.ingest.numbers import NO_VALUE
from kerbcast_tools.ingest.open.reshaping import DAY, VALUE
from kerbcast_tools.ingest.open.table import LINE, SURPLUS, Table
from kerbcast_tools.ingest.wording import clean, key

_SUMMARY = rf"\b(?:{'|'.join(sorted(TOTALS | AVERAGES))}|subtotal|peak|min|max|minimum|maximum|median)\b"

_MOST_LINES = 2000  # that are looked at in one block


def may_be_observations(rows: pl.DataFrame, time_columns: list[int], value_columns: list[int]) -> int:
    """How many of these rows may. With no ``value_columns`` a row is a vehicle, and is an observation by itself."""

    def text(index: int) -> pl.Expr:
        return pl.col(str(index)).cast(pl.String).str.strip_chars(" '\"").str.to_lowercase().fill_null("")

    time = pl.concat_str([*map(text, time_columns), pl.lit("")], separator=" ").str.strip_chars()
    if value_columns:
        has_reading = pl.any_horizontal(text(index).str.contains(r"^[\d.,' ]*\d ?%?$") for index in value_columns)
    else:
        has_reading = time.str.contains(r"^\W*\d|\d:\d") | time.is_in(NO_VALUE) | time.str.starts_with("#")
    return rows.filter(has_reading & ~time.str.contains(_SUMMARY)).height


def site_in(table: Table, text: str) -> str:
    """The station that the layout finds in lines of titles, or else empty."""
    found = (re.search(pattern, text, re.IGNORECASE) for pattern in table.layout.station_in_titles or ())
    return next((clean(each[1]) for each in found if each), "")


class SecondTable:
    """Show it each block of a table, and then ask for its ``question``."""

    def __init__(self, table: Table, times: list[int], values: list[int]) -> None:
        """``times`` and ``values`` are the columns that are read as such."""
        added = {DAY, VALUE} if table.layout.days_across else {DAY}  # by reshaping, and so in no line of the file
        self._table, self._used = table, [index for index in (*times, *values) if table.header[index] not in added]
        self._time_headers = {key(table.header[index]) for index in times} - {""}
        self._site = "" if table.layout.station else site_in(table, table.title_text)
        self._first: tuple[int, str] | None = None  # the line where it begins, and what shows that
        self._last_row = 0  # the line of the last row with a time

    def see(self, frame: pl.DataFrame, has_time: NDArray[np.bool_]) -> None:
        if has_time.any():
            self._last_row = frame[LINE][len(frame) - 1 - int(has_time[::-1].argmax())]
        if self._first or has_time.all():
            return
        for row in frame.filter(~has_time).drop(SURPLUS, strict=False).head(_MOST_LINES).iter_rows(named=True):
            line = row.pop(LINE)
            if sign := self._sign({int(name): "" if cell is None else str(cell) for name, cell in row.items()}):
                self._first = line, sign
                return

    def _sign(self, cells: dict[int, str]) -> str:
        """Why this line is thought to begin another table, or else empty."""
        line = self._table.joint.join(cells[i] for i in sorted(cells))
        if self._site and site_in(self._table, line) not in ("", self._site):
            return "names another site"
        is_header = not self._time_headers.isdisjoint(map(key, cells.values()))
        differs = any(key(cells[index]) not in key(self._table.header[index]) for index in self._used)
        return "is a header that differs from the first" if is_header and differs else ""

    def question(self) -> QuestionError | None:
        """None unless rows follow it, as they do not follow the header of a summary."""
        if self._first is None or self._last_row < self._first[0]:
            return None
        cause = f"{self._table.row_word} {self._first[0]} {self._first[1]}"
        return QuestionError(cause, "put each table in a file of its own")
