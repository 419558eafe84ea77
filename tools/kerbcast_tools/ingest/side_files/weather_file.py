"""A table of weather: a column of local dates or times, and any columns of numbers."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import DAY_S, HOUR_S, UNIX_EPOCH_DATE, Calendar
from kerbcast.errors import KerbcastError, brief
from kerbcast_tools.history import Measure, Weather
from kerbcast_tools.ingest.hints import FileError, QuestionError
from kerbcast_tools.ingest.numbers import Numbers
from kerbcast_tools.ingest.side_files.small_table import SmallTable, seconds_of, table_under_header, text_of
from kerbcast_tools.ingest.stamps import is_clock, join_date_and_clock
from kerbcast_tools.ingest.wording import key

Flags = np.typing.NDArray[np.bool_]

MAX_BYTES = 20_000_000
MAX_MEASURES = 12
_TIME_COLUMN = "date|datetime|timestamp|time|day|ds"
_PARTS_OF_A_DATE = ("year", "month", "day", "weekday", "hour", "minute")  # columns that are never weather
_LEAST_SPAN_S = 12 * HOUR_S  # of a day's rows, if it has one for each hour or so
_LEAST_DRY_SHARE = 0.25  # of the rows of an amount, such as rain
_WILDEST = 8.0  # spreads from the middle; a value beyond that is a fault, or a code for no value
_WETTEST = 30.0  # the same for an amount, in times its 99th percentile
_CODES = (-9999, -999, -99, 999.9, 9999, 9999.9, 99999)  # that weather services write for no value


def read_weather(path: Path, timezone: str, day_first: bool | None, say: Callable[[str], None]) -> Weather:
    """Raises ``KerbcastError`` with the file, the line and the cause. ``say`` is told of all that is left out."""
    with text_of(path, timezone, MAX_BYTES) as text:
        if (table := table_under_header(str(path), text, (_TIME_COLUMN,))) is None:
            raise FileError("has no header such as time,rain,temperature")
    return weather_of_rows(table, timezone, day_first, say)


def weather_of_rows(table: SmallTable, timezone: str, day_first: bool | None, say: Callable[[str], None]) -> Weather:
    """As ``read_weather``, from a table that is in memory."""
    try:
        table = table._replace(rows={number: row for number, row in table.rows.items() if any(row)})
        walls, has_clock, time_places = _wall_times(table, timezone, day_first)
        time_places |= {place for place, header in enumerate(table.header) if key(header) in _PARTS_OF_A_DATE}
        columns = _numbers(table, time_places, lambda line: say(f"{table.name}: {line}"))
        for measure, values in columns:
            if measure.is_amount:
                _check_one_amount_a_time(table, walls, measure, values)
    except FileError as error:
        raise KerbcastError(f"{table.name}: {error}") from None
    first, has_a_row_a_day = int(walls.min()) // DAY_S, len(np.unique(walls)) == len(np.unique(walls // DAY_S))
    is_for_a_day = has_a_row_a_day | ~has_clock
    daily = [_by_day(walls - first * DAY_S, is_for_a_day, values, measure.is_amount) for measure, values in columns]
    weather = Weather(tuple(measure for measure, _ in columns), first + UNIX_EPOCH_DATE, np.column_stack(daily))
    known = np.count_nonzero(~np.isnan(weather.values).all(axis=1))
    say(f"{table.name}: {', '.join(measure.name for measure in weather.measures)} on {known:,} days")
    return weather


def _wall_times(table: SmallTable, timezone: str, day_first: bool | None) -> tuple[Ints, Flags, set[int]]:
    """Each row's local time as if it were UTC, whether it has a time of day, and the columns that gave it."""
    place, clock = table.place_of(_TIME_COLUMN), table.place_of("time|hour")
    if place is None or not table.rows:
        raise FileError("needs rows under a header such as time,rain,temperature")
    rows, used = list(table.rows.values()), {place}
    cells = pl.Series([row[place] for row in rows], dtype=pl.String)
    if clock is not None and clock != place and (clocks := _as_clocks([row[clock] for row in rows])):
        used.add(clock)
        cells = pl.select(join_date_and_clock(pl.lit(cells), pl.lit(pl.Series(clocks)))).to_series()
    places = [f"{table.row_word} {number}" for number in table.rows]
    seconds, is_zoned = seconds_of(cells.to_list(), places, day_first, "date or time such as 2026-03-02 08:00")
    seconds[is_zoned] += np.array(list(map(Calendar(timezone, 60).offset, seconds[is_zoned].tolist())), np.int64)
    return seconds, (seconds % DAY_S > 0) | cells.str.contains(":").to_numpy(), used


def _as_clocks(cells: list[str]) -> list[str] | None:
    """A column's times of day, which may be whole numbers such as 8 or 0830; None if it holds something else."""
    if is_clock(cells[0]):
        return cells
    numbers = [int(found[1]) for cell in cells if (found := re.fullmatch(r"([0-9]{1,4})([.,]0*)?", cell))]
    if len(numbers) < len(cells):
        return None
    are_hours = max(numbers) <= 24
    minutes = [60 * each if are_hours else 60 * (each // 100) + each % 100 for each in numbers]
    marks_ends = max(minutes) == 24 * 60 and min(minutes) > 0  # the hour 24 then belongs to its own date
    return ["{:02}:{:02}".format(*divmod(each - marks_ends, 60)) for each in minutes]


def _check_one_amount_a_time(table: SmallTable, walls: Ints, measure: Measure, values: Doubles) -> None:
    """Rows with one time are averaged. If they are really parts of a day, its rain would come out far too small."""
    rows = pl.DataFrame({"time": walls, "value": values, "number": list(table.rows)}).drop_nans("value")
    wet = (
        rows.group_by("time")
        .agg(low=pl.min("value"), high=pl.max("value"), first=pl.min("number"))
        .filter(pl.col("high") > 0)
    )
    differing = wet.filter(pl.col("low") < pl.col("high"))["first"]
    if 2 * len(differing) > len(wet):
        raise FileError(
            f"{table.row_word} {differing.sort()[0]}: rows with the same time have different values of {measure.name}; "
            "give each row its time of day in a column called time or hour, or keep the rows of one weather station"
        )


def _numbers(table: SmallTable, time_places: set[int], say: Callable[[str], None]) -> list[tuple[Measure, Doubles]]:
    """The columns that hold numbers which vary, with NaN for no value."""
    lines, numbers = pl.Series(list(table.rows)), Numbers(None, table.separator, table.row_word)
    cells = {
        place: numbers.survey("", pl.Series([row[place] or None for row in table.rows.values()], dtype=pl.String))
        for place in range(len(table.header))
        if place not in time_places
    }
    found, unused = [], []
    for place, column in cells.items():
        header = table.header[place].strip()
        try:
            values, unreadable = numbers.read("", column, lines)
        except QuestionError as error:
            raise FileError(f"{str(error).partition(';')[0]}; write decimals with a point") from None
        values = np.where(np.isfinite(values) & ~np.isin(values, _CODES), values, np.nan)
        if (
            not header
            or len(unreadable) > np.count_nonzero(~np.isnan(values))
            or len(np.unique(values[~np.isnan(values)])) < 2
        ):
            if header:
                unused.append(header)
            continue
        if len(unreadable):
            row = int(unreadable[0])
            where = f"{table.row_word} {lines[row]}"
            raise FileError(f"{where}: {header} must be a number or blank, not {brief(column[row])}")
        measure = _measure(header, values)
        if len(wild := np.flatnonzero(_is_wild(values, measure.is_amount))):
            first = f"{values[wild[0]]:g} at {table.row_word} {lines[int(wild[0])]}"
            say(f"left out {len(wild):,} impossible values of {measure.name}, such as {first}")
            values[wild] = np.nan
        found.append((measure, values))
    if unused:
        say(f"did not use {', '.join(map(brief, unused))}, which hold text or never change")
    if not 0 < len(found) <= MAX_MEASURES:
        raise FileError(f"has {len(found)} columns of numbers that change, and needs from 1 to {MAX_MEASURES}")
    return found


def _measure(header: str, values: Doubles) -> Measure:
    """A unit is what the header has in brackets. Plain rain and snow are in millimetres."""
    name, unit = header, "mm" if key(header) in ("rain", "snow") else ""
    if found := re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", header):
        name, unit = found.groups()
    seen = values[~np.isnan(values)]
    return Measure(name, unit, bool(np.mean(seen == 0) >= _LEAST_DRY_SHARE and np.quantile(seen, 0.02) >= 0))


def _is_wild(values: Doubles, is_amount: bool) -> Flags:
    if is_amount:
        wet = values[values > 0]
        return (values < 0) | (values > _WETTEST * np.quantile(wet, 0.99, method="lower")) if len(wet) else values < 0
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9])
    return np.asarray((np.abs(values - middle) > _WILDEST * (high - low) / 2) & (high > low))


def _by_day(walls: Ints, is_for_a_day: Flags, values: Doubles, is_amount: bool) -> Doubles:
    """Each day's sum or mean; NaN if its rows cover too little of it. Rows with one time are averaged first."""
    seen, days = ~np.isnan(values), int(walls.max()) // DAY_S + 1
    times, owners = np.unique(walls[seen], return_inverse=True)
    means, day = np.bincount(owners, values[seen]) / np.bincount(owners), times // DAY_S
    first, last = np.full(days, np.inf), np.full(days, -np.inf)
    np.minimum.at(first, day, times)
    np.maximum.at(last, day, times)
    is_covered = (last - first >= _LEAST_SPAN_S) | (np.bincount(walls // DAY_S, seen & is_for_a_day) > 0)
    divisors = 1 if is_amount else np.maximum(np.bincount(day, minlength=days), 1)
    return np.where(is_covered, np.bincount(day, means, days) / divisors, np.nan)
