"""A layout's values and rules bound to one table's columns, and the placing of rows whose stamps give no day."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, Calendar, parse_duration
from kerbcast.errors import Flag, brief
from kerbcast.series import SeriesId
from kerbcast_tools.ingest.apply.spool import Piece
from kerbcast_tools.ingest.hints import QuestionError
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.layout import STATIONS, SUM, TIME, Rule, Value
from kerbcast_tools.ingest.numbers import plain_numbers
from kerbcast_tools.ingest.open.table import Table
from kerbcast_tools.ingest.stamps import time_of_day

_PARTS_OF_AN_HOUR = {
    "": (0, HOUR_S),
    **{mark: (900 * number, 900) for number, mark in enumerate("1234")},
    **{mark: (300 * number, 300) for number, mark in enumerate("abcdefghijkl")},
}
"""As FHWA's Traffic Monitoring Guide marks them: the seconds past the hour, and the length."""


@dataclass(frozen=True)
class Cell:
    """One value of each row: a column, or the sum of several."""

    columns: tuple[int, ...]
    variable: str
    unit: str
    station: str
    offset_s: int | None  # after midnight, in a row that is a day
    status: Rule | None


def cells_of(table: Table, value: Value) -> list[Cell]:
    first = table.index(value.column)
    last = first if value.to is None else table.index(value.to)
    columns = tuple(range(first, last + 1) if last >= first else range(first, last - 1, -1))
    status = (
        Rule(value.status, value.bad) if value.status is not None and table.find(value.status) is not None else None
    )
    start = time_of_day(value.at or "0:00") if value.at or value.across == TIME else None
    if value.across in ("", SUM):
        return [Cell(columns, value.variable, value.unit, value.station, start, status)]
    return [
        Cell(
            (index,),
            value.variable,
            value.unit,
            table.header[index] if value.across == STATIONS else value.station,
            (start or 0) + number * parse_duration(value.every) if value.across == TIME else start,
            status,
        )
        for number, index in enumerate(columns)
    ]


def check_distinct(table: Table, cells: list[Cell]) -> None:
    """Two that feed one series at one time would be taken for one."""
    seen: dict[tuple[str, str, int | None], Cell] = {}
    for cell in cells:
        if (first := seen.setdefault((cell.station, cell.variable, cell.offset_s), cell)) is not cell:
            numbers = " and ".join(
                f"{each.columns[0] + 1} ({brief(table.header[each.columns[0]])})" for each in (first, cell)
            )
            raise QuestionError(
                f"columns {numbers} would be one series",
                ("give each its own `station` among the `values` of a ", Flag("layout")),
            )


def comparable(index: int) -> pl.Expr:
    """A column's text, whatever its case, and with 1.0 as 1."""
    text = pl.col(str(index)).cast(pl.String).str.strip_chars(" '\"").str.to_lowercase()
    return text.str.replace(r"^(-?\d+)[.,]0+$", "$1")


def holds(table: Table, rule: Rule) -> pl.Expr:
    text, tests = comparable(table.index(rule.column)), []
    if rule.at_most is not None:
        tests.append(plain_numbers(text) <= rule.at_most)
    if rule.none_of is not None:
        tests.append(~text.fill_null("").is_in([each.lower() for each in rule.none_of]))
    if rule.one_of is not None or not tests:
        tests.append(text.fill_null("").is_in([each.lower() for each in rule.one_of or vocabulary.BAD_WORDS]))
    return pl.any_horizontal(tests).fill_null(False)


def local_dates(times: Ints, timezone: str) -> Ints:
    """The local midnights that dates with a UTC offset stand for. One in UTC may mean its date alone."""
    moments, rows = np.unique(times.clip(0, LAST_TIME), return_inverse=True)
    offset = Calendar(timezone, HOUR_S).offset
    walls = np.array([at if at % DAY_S == 0 else at + offset(at) for at in moments.tolist()], np.int64)
    midnights: Ints = (walls + HOUR_S) // DAY_S * DAY_S
    if (np.abs(walls - midnights) > HOUR_S)[moments < LAST_TIME].any():
        raise QuestionError(f"its rows are days, but not all begin at midnight in {timezone}", "check the zone")
    return midnights[rows]


def starts_of_days(table: Table, frame: pl.DataFrame, times: Ints) -> Ints:
    """Where a row is a day: when it begins, which is at noon if it is a day's second half."""
    starts: Ints = times // DAY_S * DAY_S
    if marks := table.layout.half_day_marks:
        cells = frame[str(table.index(table.layout.half_day_column or 0))].cast(pl.String).str.strip_chars()
        starts += cells.str.ends_with(marks[1]).fill_null(False).to_numpy() * (DAY_S // 2)
    return starts


def parts_of_hours(table: Table, frame: pl.DataFrame, sound: NDArray[np.bool_]) -> tuple[Ints, Ints]:
    """Each row's seconds past the hour, and its length; both 0 if the layout has no ``part_of_hour``."""
    if table.layout.part_of_hour is None:
        return np.zeros(1, np.int64), np.zeros(1, np.int64)
    index = table.index(table.layout.part_of_hour)
    marks = frame.select(comparable(index).fill_null("")).to_series()
    numbers = marks.replace_strict(list(_PARTS_OF_AN_HOUR), range(len(_PARTS_OF_AN_HOUR)), default=-1).to_numpy()
    if (unknown := sound & (numbers < 0)).any():
        raise QuestionError(
            f"{table.quote_cell(frame, unknown, index)} is not a part of an hour: blank, 1 to 4, or A to L"
        )
    offsets, lengths = np.array(list(_PARTS_OF_AN_HOUR.values()))[numbers].T
    return offsets, lengths


class Midnights:
    """In a table with one date, follows each series' clock to see whether it passes into the next day."""

    def __init__(self, table: Table) -> None:
        self._may_pass, self._row_word = bool(table.layout.runs_past_midnight), table.row_word
        self._last = dict[SeriesId, tuple[int, int]]()  # its last stamp, and days passed

    def carried_over(self, series: SeriesId, piece: Piece) -> Piece:
        last, days = self._last.get(series, (int(piece.times[0]), 0))
        steps = np.diff(piece.times, prepend=last)
        passes = steps < -DAY_S / 2
        is_in_order = 2 * np.count_nonzero(steps < 0) < len(steps)
        if passes.any() and is_in_order and not self._may_pass:
            raise QuestionError(
                f"{self._row_word} {piece.lines[passes.argmax()]}: the time of day starts again, "
                "but the file has only one date",
                ("if that is the next day, give a ", Flag("layout"), " runs_past_midnight = true, or date_above_rows"),
                ("if it is another lane or site, add ", Flag("station_column")),
            )
        passed = days + np.cumsum(passes & self._may_pass)
        self._last[series] = int(piece.times[-1]), int(passed[-1])
        return piece._replace(times=piece.times + DAY_S * passed)
