"""Forecasts as a table, with a row for each interval, each day, or each window for a closure."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.clock import HOUR_S, load_zone
from kerbcast.csv_files import csv_lines
from kerbcast.forecaster.output.outlook import DECIMALS
from kerbcast_tools.planning.closures import OVERRUNS_H
from kerbcast_tools.planning.job import DayAhead, Result
from kerbcast_tools.tables import instants, series_table

_ROWS_AT_ONCE = 50_000
_FIGURES = ("value", "lower", "upper", "usual")
_OF_A_QUEUE = ("queue", "bad_queue", "delay_min", "bad_delay_min")  # the columns of its first fields,
_MORE_OF_A_QUEUE = ("queue_km", "bad_queue_km", "vehicle_hours", "bad_vehicle_hours")  # and of the others


def outlook_table(results: Sequence[Result], quantiles: Sequence[float]) -> pl.DataFrame:
    """A row for each series and interval."""
    tables = []
    for result in results:
        outlook = result.outlook
        named = outlook.figures() | _of_quantiles(quantiles, outlook.quantiles)
        tables.append(series_table(result.series, {"time": outlook.times}, named | {"known": outlook.is_known}))
    return _joined(tables)


def day_table(results: Sequence[Result], quantiles: Sequence[float]) -> pl.DataFrame:
    """A row for each series and local day."""
    tables = []
    for result in results:

        def column(field: str, kind: type = float, days: list[DayAhead] = result.days) -> NDArray[Any]:
            return np.array([getattr(day, field) for day in days], kind)

        decimals = 0 if result.task.variable.is_count else DECIMALS
        named = {name: column(name) for name in _FIGURES}
        named |= _of_quantiles(quantiles, column("quantiles").reshape(len(result.days), len(quantiles)))
        named = {name: figures.round(decimals) for name, figures in named.items()}
        peak = {
            "peak_hour": instants(column("peak_hour", np.int64)),
            "peak_value": column("peak_value").round(decimals),
        }
        others = named | peak | {"known": column("is_known", bool)}
        tables.append(series_table(result.series, {"time": column("start", np.int64)}, others))
    return _joined(tables)


def window_table(results: Sequence[Result], with_lengths: bool) -> pl.DataFrame:
    """A row for each station and window in which a lane can be closed."""
    windows = [(each, window) for each in results if each.plan for window in each.plan.windows]
    columns: dict[str, Any] = {"station": pl.Series([each.series.station for each, _ in windows], dtype=pl.String)}
    starts, ends = (np.array([getattr(window, edge) for _, window in windows], np.int64) for edge in ("start", "end"))
    columns |= {"start": instants(starts), "end": instants(ends), "hours": ((ends - starts) / HOUR_S).round(2)}
    columns["risk"] = np.array([window.risk for _, window in windows], float)
    fields = (*_OF_A_QUEUE, *_MORE_OF_A_QUEUE)
    queues = np.array([window.queues for _, window in windows], float).reshape(-1, len(OVERRUNS_H), len(fields))

    def of_queues(names: tuple[str, ...]) -> dict[str, Doubles]:
        return {
            f"over_{hours}h_{name}" if hours else name: queues[:, i, fields.index(name)]
            for i, hours in enumerate(OVERRUNS_H)
            for name in names
        }

    names = [each.names_between(window.start, window.end) or None for each, window in windows]
    columns |= of_queues(_OF_A_QUEUE) | {"named_day": pl.Series(names, dtype=pl.String)}
    return pl.DataFrame(columns | of_queues(_MORE_OF_A_QUEUE if with_lengths else ()))


def _of_quantiles(levels: Sequence[float], by_row: Doubles2) -> dict[str, Doubles]:
    return {f"q{level}": column for level, column in zip(levels, by_row.T, strict=True)}


def _joined(tables: list[pl.DataFrame]) -> pl.DataFrame:
    """``chance`` is blank for a series with no limit, and ``known`` is left out if it is true throughout."""
    table = pl.concat(tables, how="diagonal").select(max(tables, key=lambda each: each.width).columns)
    return table.drop("known") if table["known"].all() else table


def local_csv(table: pl.DataFrame, timezone: str) -> Iterator[bytes]:
    """For people: each time carries the station's offset, and a whole number has no decimal point."""
    zone = load_zone(timezone)

    def cells(column: pl.Series) -> list[object]:
        if column.dtype == pl.Datetime:
            return [time and datetime.fromtimestamp(time, zone).isoformat() for time in column.dt.epoch("s")]
        return list(column.cast(pl.String) if column.dtype == pl.Boolean else column)

    yield csv_lines([table.columns]).encode()
    for rows in table.iter_slices(_ROWS_AT_ONCE):
        yield csv_lines(zip(*map(cells, rows), strict=True)).encode()
