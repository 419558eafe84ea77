"""Forecasts as a table, with a row for each series and interval."""

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import datetime

from kerbcast.arrays import Doubles
from kerbcast.clock import load_zone
from kerbcast.series import as_spreadsheet_text
from kerbcast_tools.ahead.job import Result

KEYS = ("time", "station", "variable")


def figures(result: Result, quantiles: Sequence[float]) -> dict[str, Doubles]:
    """The columns after KEYS, by name."""
    outlook = result.outlook
    named = {"value": outlook.value, "lower": outlook.lower, "upper": outlook.upper, "usual": outlook.usual}
    return named | {f"q{level}": column for level, column in zip(quantiles, outlook.quantiles.T, strict=True)}


def csv_pieces(results: Sequence[Result], quantiles: Sequence[float]) -> Iterator[str]:
    """The text of the table, a series at a time. Each time carries its station's offset."""
    for number, result in enumerate(results):
        columns, text = figures(result, quantiles), io.StringIO()
        writer, zone = csv.writer(text, lineterminator="\n"), load_zone(result.task.calendar.timezone)
        if not number:
            writer.writerow([*KEYS, *columns])
        station, variable = as_spreadsheet_text(result.series.station), result.series.variable
        for time, *row in zip(*(each.tolist() for each in (result.outlook.times, *columns.values())), strict=True):
            cells = (f"{value:.10g}" for value in row)
            writer.writerow([datetime.fromtimestamp(time, zone).isoformat(), station, variable, *cells])
        yield text.getvalue()
