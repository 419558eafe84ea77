"""Forecasts as a table, with a row for each series and interval."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from kerbcast.arrays import Doubles
from kerbcast.clock import load_zone
from kerbcast.series import as_spreadsheet_text
from kerbcast_tools.ahead.job import Result

KEYS = ("time", "station", "variable")


def figures(results: Sequence[Result], quantiles: Sequence[float]) -> Iterator[dict[str, Doubles]]:
    """Each series' columns after KEYS, by name. If any has a chance, it is NaN for those with no limit."""
    has_chance = any(result.outlook.limit for result in results)
    for outlook in (result.outlook for result in results):
        named = outlook.figures()
        if has_chance:
            named.setdefault("chance", np.full(len(outlook.times), np.nan))
        yield named | {f"q{level}": column for level, column in zip(quantiles, outlook.quantiles.T, strict=True)}


def csv_pieces(results: Sequence[Result], quantiles: Sequence[float]) -> Iterator[str]:
    """The text of the table, a series at a time. Each time carries its station's offset."""
    for number, (result, columns) in enumerate(zip(results, figures(results, quantiles), strict=True)):
        text = io.StringIO()
        writer, zone = csv.writer(text, lineterminator="\n"), load_zone(result.task.calendar.timezone)
        if not number:
            writer.writerow([*KEYS, *columns])
        station, variable = as_spreadsheet_text(result.series.station), result.series.variable
        for time, *row in zip(*(each.tolist() for each in (result.outlook.times, *columns.values())), strict=True):
            cells = ("" if math.isnan(value) else f"{value:.10g}" for value in row)
            writer.writerow([datetime.fromtimestamp(time, zone).isoformat(), station, variable, *cells])
        yield text.getvalue()
