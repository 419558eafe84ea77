"""The archive as people see it: the columns that a series' page draws, and files of CSV."""

import math
import sqlite3
import struct
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote

import numpy as np

from kerbcast.arrays import Doubles2, Ints
from kerbcast.clock import format_time
from kerbcast.csv_files import ReadingsCsv, csv_lines, encoding_mark
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.watch.health import OK
from kerbcast.series import encode_name
from kerbcast_tools.dashboard import old_readings
from kerbcast_tools.dashboard.archive import ALL_TIMES, Archive, Row, forecasts_of, latest, notices_of, readings_of
from kerbcast_tools.dashboard.scorecard import scores_table
from kerbcast_tools.dashboard.scores import Points
from kerbcast_tools.dashboard.series import Series

_NOTICES = 30
_LONGEST_NAME = 80  # characters of a station's name, in a file's


def _axis(interval_s: int, *times: Ints) -> Ints:
    """All these times, and one more in each gap, where the lines are to break."""
    known = np.unique(np.concatenate(times))
    return np.union1d(known, known[:-1][np.diff(known) > interval_s] + interval_s)


def _on(axis: Ints, times: Ints, columns: Doubles2) -> list[list[float | None]]:
    laid = np.full((len(columns), len(axis)), np.nan)
    laid[:, np.searchsorted(axis, times)] = columns
    return [[None if math.isnan(value) else value for value in row] for row in laid.round(2).tolist()]


def _spells(notices: list[Message], end: int) -> list[dict[str, Any]]:
    """Each stretch of time in which the detector was not ok."""
    changes = [notice for notice in notices if "event" not in notice]
    ends = [*(notice["since"] for notice in changes[1:]), end]
    pairs = zip(changes, ends, strict=False)
    return [
        {"state": notice["state"], "from": notice["since"], "to": to} for notice, to in pairs if notice["state"] != OK
    ]


def _scores(points: Points) -> Iterator[dict[str, float]]:
    _, horizons_s, terms = points.scored()
    for horizon_s in np.unique(horizons_s).tolist():
        is_own = horizons_s == horizon_s
        _, mae, naive, _, coverage = terms[is_own].mean(axis=0).tolist()
        yield {"mae": mae, "naive": naive, "horizon_s": horizon_s, "count": int(is_own.sum()), "coverage": coverage}


def describe_history(db: sqlite3.Connection, series: Series, horizon_s: int) -> dict[str, Any] | None:
    """``past`` holds the forecasts of one horizon, at their targets' times: the nearest, if ``horizon_s`` is none."""
    if not (rows := forecasts_of(db, series.number)):
        return None
    made = Points.of(rows)
    origins, owners, points = made.origins, made.owners, made.rows
    horizons = np.unique(points[:, 0]).tolist()
    horizon_s = horizon_s if horizon_s in horizons else int(horizons[0])
    chosen, now = points[:, 0] == horizon_s, series.forecast["origin"]
    fan = np.array([[0, *[series.forecast["observed"]] * 3], *series.forecast["points"]], np.float64)
    day = latest(db, "day", series.number) or {"start": 0, "level": None, "curves": [[]] * 3}
    before = day.get("usual_before", [])
    usual = np.array([before + day.get("usual", [])])
    readings = np.array(readings_of(db, series.number)).reshape(-1, 2)
    lines = {
        "usual": (day["start"] + series.interval_s * (np.arange(usual.shape[1]) - len(before)), usual),
        "readings": (readings[:, 0].astype(np.int64), readings[:, 1:].T),
        "fan": (now + fan[:, 0].astype(np.int64), fan[:, 1:].T),
        "day": (day["start"] + series.interval_s * np.arange(len(day["curves"][0])), np.array(day["curves"])),
        "past": (origins[owners[chosen]] + horizon_s, points[chosen, 1:].T),
    }
    axis, notices = _axis(series.interval_s, *(times for times, _ in lines.values())), notices_of(db, series.number)
    view: dict[str, Any] = {name: _on(axis, *line) for name, line in lines.items()}
    view |= {"times": axis.tolist(), "horizons": horizons, "horizon_s": horizon_s, "day_level": day["level"]}
    newest_first = sorted(notices, key=lambda notice: notice["since"])[: -_NOTICES - 1 : -1]
    view |= {"spells": _spells(notices, now + series.interval_s), "notices": newest_first}
    return view | {"scores": list(_scores(made))}


def readings(archive: Archive, chosen: list[Series], times: range = ALL_TIMES) -> Iterator[str]:
    """A series at a time. As with ``kerbcast export``, they are what the detector measured, believed or not."""
    table = ReadingsCsv({series.name: series.unit for series in chosen})
    yield table.header()
    with archive.reading() as db:
        for series in chosen:
            read = old_readings.between(db, series.number, times) | dict(readings_of(db, series.number))
            yield table.rows(series.name, series.unit, (each for each in sorted(read.items()) if each[0] in times))


def forecasts(archive: Archive, chosen: list[Series], times: range = ALL_TIMES) -> Iterator[str]:
    """A series at a time, with a row for each forecast and horizon. ``times`` are those of their origins."""
    mark = encoding_mark(series.name for series in chosen)
    yield f"{mark}station,variable,seq,origin,time,horizon_s,value,lower,upper,reason,unit\n"
    with archive.reading() as db:
        for series in chosen:
            kept = (row for row in forecasts_of(db, series.number) if row[0] in times)
            yield csv_lines(_forecast_rows(series, kept), float_format=".7g")


def _forecast_rows(series: Series, kept: Iterable[Row]) -> Iterator[tuple[object, ...]]:
    for origin, seq, _, _, reason, points, _ in kept:
        for horizon, *figures in struct.iter_unpack("<4f", points):
            times = format_time(origin), format_time(origin + int(horizon)), int(horizon)
            yield *series.name, seq, *times, *figures, reason, series.unit


TABLES = {"readings": readings, "forecasts": forecasts, "scores": scores_table}


def disposition(table: str, chosen: list[Series]) -> str:
    """The header that names the file for its station and its variable, if it has only one of each."""
    stations, variables = {series.station[:_LONGEST_NAME] for series in chosen}, {series.variable for series in chosen}
    parts = [*stations, *(variables if len(variables) == 1 else ())] if len(stations) == 1 else []
    name = "".join(each if each.isalnum() or each in "-_ " else "_" for each in "-".join([*parts, table]))
    return f"attachment; filename=\"{encode_name(name).replace('%20', ' ')}.csv\"; filename*=UTF-8''{quote(name)}.csv"
