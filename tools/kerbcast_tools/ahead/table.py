"""Forecasts as a table, with a row for each series and interval."""

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np
import polars as pl

from kerbcast.clock import load_zone
from kerbcast.series import as_spreadsheet_text
from kerbcast_tools.ahead.job import Result
from kerbcast_tools.tables import series_table

_ROWS_AT_ONCE = 50_000


def outlook_table(results: Sequence[Result], quantiles: Sequence[float]) -> pl.DataFrame:
    """If any series has a chance, it is blank for those with no limit."""
    has_chance, tables = any(result.outlook.limit for result in results), []
    for result in results:
        outlook, named = result.outlook, result.outlook.figures()
        if has_chance:
            named.setdefault("chance", np.full(len(outlook.times), np.nan))
        named |= {f"q{level}": column for level, column in zip(quantiles, outlook.quantiles.T, strict=True)}
        tables.append(series_table(result.series, {"time": outlook.times}, named))
    return pl.concat(tables)


def local_csv(table: pl.DataFrame, timezone: str) -> Iterator[bytes]:
    """For people: each time carries the station's offset, and a whole number has no decimal point."""
    zone = load_zone(timezone)

    def cells(column: pl.Series) -> list[object]:
        if column.dtype == pl.Datetime:
            return [time and datetime.fromtimestamp(time, zone).isoformat() for time in column.dt.epoch("s")]
        if column.dtype == pl.String:
            return [text and as_spreadsheet_text(text) for text in column]
        return [f"{cell:.10g}" if isinstance(cell, float) else cell for cell in column]

    for first in range(0, max(len(table), 1), _ROWS_AT_ONCE):
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerows([] if first else [table.columns])
        writer.writerows(zip(*map(cells, table.slice(first, _ROWS_AT_ONCE)), strict=True))
        yield text.getvalue().encode()
