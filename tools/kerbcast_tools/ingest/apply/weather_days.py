"""From weather reports to local days: which day each is of, and how a day's reports add up."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, UNIX_EPOCH_DATE
from kerbcast_tools.history import Measure, Weather
from kerbcast_tools.ingest.apply.local_time import NOWHERE, to_utc, to_walls
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.open.table import LINE, Table
from kerbcast_tools.phrases import counted, long_date

Reports = pl.DataFrame
"""A row for each report: LINE, its ``seconds``, whether its stamp ``is_zoned``, ``is_date`` alone or ``is_midnight`` as
it is written, and each measure under its column's index, with NaN for no value."""

_CENTURY_S = 36_525 * DAY_S
_MOST_AHEAD_OF_UTC_S = 14 * HOUR_S
_SHORTEST_DAY_S = 23 * HOUR_S
_TRACE_CODE = -1
_WILDEST = 8.0  # spreads from the middle; a value beyond that is a fault, or a code for no value
_WETTEST = 30.0  # the same for an amount, in times its 99th percentile
_FEWEST_HOURS = 12  # that a day's reports must stand for
_SHARE_OF_USUAL_HOURS = 0.875  # the same for an amount: three missing hours may be dry, but six may hold a storm
_FEWEST_RISES, _RISES_TO_A_FALL = 5, 4  # while it rains, an hour's rain falls about as often as it rises
_PLAIN_CYCLE = 7.0  # standard errors from the coldest hour to the warmest; chance gives about 4
_WARMEST_HOURS, _DAYS_TO_SHOW_THEM = range(11, 20), 28


def weather_by_day(
    table: Table,
    reports: Reports,
    measures: dict[int, Measure],
    timezone: str,
    say: Callable[[str], None],
    caution: Callable[[str], None],
) -> Weather:
    """``measures`` are by column. ``say`` is told what was made of each."""
    reports = _on_the_local_clock(table, _since_1970(reports), timezone)
    first, last = (int(each) // DAY_S for each in reports["wall"].gather([0, -1]))
    columns = []
    for index, measure in measures.items():
        tell = partial(_tell, say, measure)
        rows = reports.select(LINE, "wall", "is_whole_day", value=str(index)).drop_nans("value")
        rows = _one_for_each_time(table, _without_wild(table, rows, measure, tell), measure)
        if measure.is_amount:
            rows = _as_they_fell(_without_repeats(rows, tell), partial(_tell, caution, measure))
        elif vocabulary.weather_in(measure.name) == "temperature":
            _check_clock(rows, partial(_tell, caution, measure))
        columns.append(days := _by_day(rows, first, last, measure.is_amount))
        _tell(caution if np.isnan(days).all() else say, measure, _in_words(days, first + UNIX_EPOCH_DATE, measure))
    return Weather(tuple(measures.values()), first + UNIX_EPOCH_DATE, np.column_stack(columns))


def _tell(say: Callable[[str], None], measure: Measure, text: str) -> None:
    say(f"{measure.name}: {text}")


def _since_1970(reports: Reports) -> Reports:
    """A year of two digits is read as 1970 to 2069, so the years before 1970 show as a jump of a century."""
    seconds = reports["seconds"].to_numpy()
    for row in np.flatnonzero(np.abs(np.abs(np.diff(seconds)) - _CENTURY_S) < 365 * DAY_S)[:1].tolist():
        reports = reports[row + 1 :] if seconds[row] > seconds[row + 1] else reports[: row + 1]
    if (reports := reports.filter(pl.col("seconds").is_between(DAY_S, LAST_TIME))).is_empty():
        raise FileError("has no date in the years 1970 to 2199")
    return reports


def _on_the_local_clock(table: Table, reports: Reports, timezone: str) -> Reports:
    """In order of ``wall``, the local time as if it were UTC. A date stays its date, whatever zone is written on it."""
    seconds, is_zoned, is_date, is_midnight = (
        reports[name].to_numpy() for name in ("seconds", "is_zoned", "is_date", "is_midnight")
    )
    is_midnight = is_midnight | (seconds % DAY_S == 0)
    is_whole_day = is_date | _comes_daily(seconds)
    utc = (
        seconds
        if table.layout.zone is None
        else np.where(is_zoned, seconds, to_utc(seconds, seconds * 1.0, table.layout.zone)[0])
    )
    walls = np.where((is_zoned | bool(table.layout.zone)) & (utc != NOWHERE), to_walls(utc, timezone), seconds)
    dates = (seconds + _MOST_AHEAD_OF_UTC_S * is_zoned) // DAY_S * DAY_S
    walls = np.where(is_whole_day & is_midnight, dates, walls - (table.layout.stamp == "end") * ~is_whole_day)
    return reports.with_columns(wall=walls, is_whole_day=is_whole_day).sort("wall")


def _comes_daily(seconds: Ints) -> NDArray[np.bool_]:
    """Whether each report is alone in its day, and so is one next to it, unlike one report amid an outage."""
    times, owners = np.unique(seconds, return_inverse=True)
    is_apart = np.diff(times, prepend=times[0] - DAY_S, append=times[-1] + DAY_S) >= _SHORTEST_DAY_S
    is_alone = np.pad(is_apart[:-1] & is_apart[1:], 1)
    return (is_alone[1:-1] & (is_alone[:-2] | is_alone[2:]))[owners]


def _without_wild(table: Table, rows: pl.DataFrame, measure: Measure, tell: Callable[[str], None]) -> pl.DataFrame:
    value = pl.col("value")
    if measure.is_amount:
        if traces := (rows["value"] == _TRACE_CODE).sum():
            tell(f"took {traces:,} values of {_TRACE_CODE} for a trace")
        rows = rows.with_columns(value.replace(_TRACE_CODE, 0))
        is_wild = (value < 0) | (value > _WETTEST * value.filter(value > 0).quantile(0.99, "lower")).fill_null(False)
    else:
        spread = (value.quantile(0.9) - value.quantile(0.1)) / 2
        is_wild = ((value - value.median()).abs() > _WILDEST * spread) & (spread > 0)
    if len(wild := rows.filter(is_wild)):
        where = f"{table.row_word} {wild[LINE][0]}"
        tell(f"left out {counted(len(wild), 'impossible value')}, such as {wild['value'][0]:g} at {where}")
    return rows.filter(~is_wild)


def _one_for_each_time(table: Table, rows: pl.DataFrame, measure: Measure) -> pl.DataFrame:
    """Rows with one time are averaged. If they were really parts of a day, its rain would come out far too small."""
    value = pl.col("value")
    rows = rows.group_by("wall", maintain_order=True).agg(
        value.mean(), pl.min(LINE), pl.col("is_whole_day").any(), differs=value.min() < value.max()
    )
    if measure.is_amount and 2 * rows["differs"].sum() > (rows["value"] > 0).sum():
        raise FileError(
            f"{table.row_word} {rows.filter('differs')[LINE][0]}: rows with the same time have different values of "
            f"{measure.name}; give each row its time of day, or keep the rows of one weather station"
        )
    return rows.select("wall", "value", "is_whole_day")


def _without_repeats(rows: pl.DataFrame, tell: Callable[[str], None]) -> pl.DataFrame:
    """An airport reports at one minute of each hour. Any report in between gives the rain of that hour so far."""
    reports_by_minute = np.bincount(rows["wall"].to_numpy() // 60 % 60, minlength=60)
    usual_minute, (second_most, most) = int(reports_by_minute.argmax()), np.sort(reports_by_minute)[-2:]
    hour = (pl.col("wall") // 60 - usual_minute + 59) // 60
    steps = rows.select(step=pl.col("value").diff(), is_within=hour.diff() == 0, was_wet=pl.col("value").shift() > 0)
    steps = steps.filter("is_within", "was_wet")
    if most < 1.5 * second_most or (steps["step"] >= 0).sum() <= _RISES_TO_A_FALL * (steps["step"] < 0).sum():
        return rows
    hours = rows.group_by(hour.alias("hour"), maintain_order=True).agg(pl.all().max()).drop("hour")
    tell(f"{len(rows) - len(hours):,} reports repeat their hour's amount so far, and were not added again")
    return hours


def _as_they_fell(rows: pl.DataFrame, caution: Callable[[str], None]) -> pl.DataFrame:
    """A running total becomes the amounts between its reports.

    It falls only at the hour when it is set back. A day with a fall at another hour, such as one of a forecast that has
    been joined on, holds plain amounts.
    """
    walls, values = rows["wall"].to_numpy(), rows["value"].to_numpy()
    before = np.append(values[:1], values[:-1])
    rises, falls = (values > before) & (before > 0), values < before
    if rises.sum() < max(_FEWEST_RISES, _RISES_TO_A_FALL * (falls & (values > 0)).sum()):
        return rows
    hours, days = walls // HOUR_S % 24, walls // DAY_S
    is_plain = np.isin(days, days[falls & (hours != np.bincount(hours[falls], minlength=1).argmax())])
    caution(f"it was read as a running total on {counted(len(np.unique(days[~is_plain])), 'day')}")
    follows_a_gap = np.diff(walls, prepend=walls[0]) > DAY_S + HOUR_S  # so its rise is of several days
    return rows.with_columns(value=np.where(is_plain | falls, values, values - before)).filter(~follows_a_gap)


def _check_clock(temperatures: pl.DataFrame, caution: Callable[[str], None]) -> None:
    """Many files are in UTC and do not say so. Far from Greenwich, the warmest hour gives that away."""
    hours = temperatures.group_by(hour=pl.col("wall") // HOUR_S % 24).agg(pl.mean("value"), pl.len())
    hours = hours.filter(pl.col("len") >= _DAYS_TO_SHOW_THEM).sort("value")
    if len(hours) < _FEWEST_HOURS:
        return
    standard_error = temperatures["value"].to_numpy().std() / np.sqrt(hours["len"].to_numpy().min())
    if np.ptp(hours["value"].to_numpy()) > _PLAIN_CYCLE * standard_error and hours["hour"][-1] not in _WARMEST_HOURS:
        caution(
            f"it is highest at {hours['hour'][-1]:02}:00, so the times may not be local, and rain may be on the wrong "
            "day; if they are in UTC, add (UTC) to their header"
        )


def _by_day(rows: pl.DataFrame, first: int, last: int, is_amount: bool) -> Doubles:
    """Each day's sum or mean; NaN if its reports stand for too little of it, since a blank is not a dry hour."""
    hours = (pl.col("wall") // HOUR_S).unique().sort()
    covered = pl.when(pl.col("is_whole_day").any()).then(24).otherwise(hours.len() * hours.diff().min().fill_null(1))
    value = pl.sum("value") if is_amount else pl.mean("value")
    days = rows.group_by(day=pl.col("wall") // DAY_S - first).agg(value, hours=covered.clip(0, 24))
    usual_hours = _SHARE_OF_USUAL_HOURS * pl.median("hours") if is_amount else pl.lit(0)
    days = days.filter(pl.col("hours") >= usual_hours.clip(_FEWEST_HOURS))
    found = np.full(last - first + 1, np.nan)
    found[days["day"].to_numpy()] = days["value"].to_numpy()
    return found


def _in_words(days: Doubles, first_date: int, measure: Measure) -> str:
    if not len(known := np.flatnonzero(~np.isnan(days))):
        return "no day has enough values; a blank is not taken for 0"
    span = " to ".join(long_date(first_date + day) for day in known[[0, -1]].tolist())
    covered, unit = f"{counted(len(known), 'day')} from {span}", f" {measure.unit}".rstrip()
    if not measure.is_amount:
        return f"{covered}; a day's mean runs from {np.nanmin(days):.4g} to {np.nanmax(days):.4g}{unit}"
    most = f"{np.nanmax(days):.4g}{unit} on {long_date(first_date + int(np.nanargmax(days)))}"
    return f"{covered}; {round(float(np.nansum(days)), 1):,g}{unit} in all, and the most was {most}"
