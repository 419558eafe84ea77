"""Results as tables: the one form from which both a caller's frame and a file of CSV are made."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from kerbcast.arrays import Ints
from kerbcast.series import SeriesId, as_spreadsheet_text

_ROWS_AT_ONCE = 500_000


def instants(times: Ints) -> pl.Series:
    """From Unix seconds."""
    return pl.Series(times * 1_000_000, dtype=pl.Int64).cast(pl.Datetime("us", "UTC"))


def series_table(series: SeriesId, times: Mapping[str, Ints], others: Mapping[str, Any]) -> pl.DataFrame:
    """The columns of times, the station and the variable, and then the others. Text is the same in every row."""
    columns = {**{name: instants(each) for name, each in times.items()}, **series._asdict(), **others}
    arrays = {name: column for name, column in columns.items() if not isinstance(column, str)}
    return pl.DataFrame(arrays, nan_to_null=True).select(
        pl.col(name) if name in arrays else pl.lit(column).alias(name) for name, column in columns.items()
    )


def csv_pieces(table: pl.DataFrame, has_header: bool) -> Iterator[bytes]:
    """With its times in UTC, and with no station's name that a spreadsheet would take for a formula."""
    names = table["station"].unique().to_list()
    table = table.with_columns(pl.col("station").replace(names, list(map(as_spreadsheet_text, names))))
    table = table.with_columns(pl.col(pl.Datetime(time_zone="*")).dt.replace_time_zone(None))  # quicker to write
    for first in range(0, max(len(table), 1), _ROWS_AT_ONCE):
        yield (
            table.slice(first, _ROWS_AT_ONCE)
            .write_csv(
                include_header=has_header and not first, datetime_format="%Y-%m-%dT%H:%M:%SZ", float_scientific=False
            )
            .encode()
        )
