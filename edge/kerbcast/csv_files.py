"""Readings as CSV, in the one form that ``kerbcast export`` and the dashboard both write, and ``build`` reads whole."""

import re
from collections.abc import Iterable, Mapping

from kerbcast.clock import format_time
from kerbcast.series import SeriesId, as_spreadsheet_text
from kerbcast.variables import VARIABLES

_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # a spreadsheet may be set to part cells at any of these


def text_cell(text: str) -> str:
    """Outside text, such as a station's name, as one cell that is no formula."""
    text = as_spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def encoding_mark(names: Iterable[SeriesId]) -> str:
    """What a file must begin with for a spreadsheet to read these names as UTF-8; empty if they are plain ASCII."""
    return "" if all(name.station.isascii() for name in names) else "\N{BYTE ORDER MARK}"


class ReadingsCsv:
    """The lines of one file. It has a column ``unit`` only if some series needs one, which a count does not."""

    def __init__(self, units: Mapping[SeriesId, str]) -> None:
        """``units`` has every series that the file is to hold, with an empty unit for one that states none."""
        self._mark = encoding_mark(units)
        self._has_units = any(unit and not VARIABLES[series.variable].is_count for series, unit in units.items())

    def header(self) -> str:
        return f"{self._mark}time,station,variable,value{',unit' * self._has_units}\n"

    def rows(self, series: SeriesId, unit: str, readings: Iterable[tuple[int, float]]) -> str:
        names, ending = f"{text_cell(series.station)},{series.variable}", f",{text_cell(unit)}" * self._has_units
        return "".join(f"{format_time(time)},{names},{round(value, 4):.10g}{ending}\n" for time, value in readings)
