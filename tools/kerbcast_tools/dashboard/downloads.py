"""The dashboard's history as files of CSV."""

import struct
from collections.abc import Iterator
from urllib.parse import quote

from kerbcast.clock import format_time
from kerbcast.readings_csv import ReadingsCsv, encoding_mark, text_cell
from kerbcast.series import encode_name
from kerbcast_tools.dashboard.archive import Archive, forecasts_of, readings_of
from kerbcast_tools.dashboard.series import Series

_LONGEST_NAME = 80  # characters of a station's name, in a file's


def readings(archive: Archive, chosen: list[Series]) -> Iterator[str]:
    """A series at a time. As with ``kerbcast export``, they are what the detector measured, believed or not."""
    table = ReadingsCsv({series.name: series.unit for series in chosen})
    yield table.header()
    with archive.reading() as db:
        for series in chosen:
            yield table.rows(series.name, series.unit, readings_of(db, series.number))


def forecasts(archive: Archive, chosen: list[Series]) -> Iterator[str]:
    """A series at a time, with a row for each forecast and horizon."""
    mark = encoding_mark(series.name for series in chosen)
    yield f"{mark}station,variable,seq,origin,time,horizon_s,value,lower,upper,reason,unit\n"
    with archive.reading() as db:
        for series in chosen:
            names, unit = f"{text_cell(series.station)},{series.variable}", text_cell(series.unit)
            yield "".join(
                f"{names},{seq},{format_time(origin)},{format_time(origin + int(horizon))},{int(horizon)},"
                f"{value:.7g},{lower:.7g},{upper:.7g},{text_cell(reason or '')},{unit}\n"
                for origin, seq, _, _, reason, points in forecasts_of(db, series.number)
                for horizon, value, lower, upper in struct.iter_unpack("<4f", points)
            )


TABLES = {"readings": readings, "forecasts": forecasts}


def disposition(table: str, chosen: list[Series]) -> str:
    """The header that names the file for its station and its variable, if it has only one of each."""
    stations, variables = {series.station[:_LONGEST_NAME] for series in chosen}, {series.variable for series in chosen}
    parts = [*stations, *(variables if len(variables) == 1 else ())] if len(stations) == 1 else []
    name = "".join(each if each.isalnum() or each in "-_ " else "_" for each in "-".join([*parts, table]))
    return f"attachment; filename=\"{encode_name(name).replace('%20', ' ')}.csv\"; filename*=UTF-8''{quote(name)}.csv"
