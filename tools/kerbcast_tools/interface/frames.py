"""Frames on their way in, as a history or a small table, and on their way out, as a result."""

import io
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import polars as pl

from kerbcast.errors import UsageError
from kerbcast.variables import TRAVEL_TIME
from kerbcast_tools.ingest.layout import Layout
from kerbcast_tools.ingest.open.formats import Rows
from kerbcast_tools.ingest.open.sources import Source
from kerbcast_tools.ingest.open.table import Table, has_text
from kerbcast_tools.ingest.side_files.small_table import SmallTable
from kerbcast_tools.ingest.wording import clean, name_of_id
from kerbcast_tools.interface.option_values import Frame, is_frame

_UNNAMED_STATION = "series"
_LARGEST_EXACT = 2**53  # of the whole numbers that a float holds


class _Columns(NamedTuple):
    """A user's frame, flat."""

    labels: list[Any]
    given: list[Any]  # each column as the user holds it
    converted: list[pl.Series]


def _is_pandas(frame: object) -> bool:
    return is_frame(frame) and not isinstance(frame, pl.DataFrame | pl.LazyFrame | pl.Series)


def _columns_of(frame: Any, name: str) -> _Columns:
    if not _is_pandas(frame):
        columns = (frame.to_frame() if isinstance(frame, pl.Series) else frame.lazy().collect()).get_columns()
        return _Columns([column.name for column in columns], columns, columns)
    from kerbcast_tools.interface import from_pandas

    flat = from_pandas.flattened(frame, name)
    given = [column for _, column in flat.items()]
    return _Columns(flat.columns.tolist(), given, list(map(from_pandas.as_polars, given)))


def _as_cells(column: pl.Series, seconds_per_unit: float = 1.0) -> pl.Series:
    """As a file would have them. A float32 has the digits that it prints with, and a whole float no decimal point."""
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds() / (1e6 * seconds_per_unit)
    if column.dtype in (pl.Categorical, pl.Enum, pl.Null, pl.Boolean):
        return column.cast(pl.String)
    if column.dtype == pl.Object:
        return pl.Series([None if cell is None else name_of_id(cell) for cell in column], dtype=pl.String)
    if not column.dtype.is_float():
        return column
    column = (column if column.dtype == pl.Float64 else column.cast(pl.String).cast(pl.Float64)).fill_nan(None)
    is_whole = ((column % 1 == 0) & (column.abs() <= _LARGEST_EXACT)).all()
    return column.cast(pl.Int64) if is_whole else column


def small_table(frame: Any, name: str) -> SmallTable:
    """A frame in place of a small file, such as a calendar. Times lose their zone."""
    labels, _, columns = _columns_of(frame, name)
    columns = [each.dt.replace_time_zone(None) if each.dtype == pl.Datetime else _as_cells(each) for each in columns]
    texts = [each.cast(pl.String) if has_text(each.dtype) else [None] * len(each) for each in columns]
    rows = ([clean(cell or "") for cell in row] for row in zip(*texts, strict=True))
    return SmallTable(name, list(map(str, labels)), dict(enumerate(rows)), "row")


class GivenHistory:
    """A function's ``history``, as the reader takes it. It also gives results the form that the history had."""

    def __init__(self, history: Any, units: Mapping[str, str], has_variable: bool, name: str = "history") -> None:
        """``units`` are those that the caller gave, and ``has_variable`` says whether a variable was named."""
        is_one = is_frame(history) or isinstance(history, str | bytes | Mapping) or not isinstance(history, Iterable)
        items = {name: history} if is_one else {f"{name}[{i}]": each for i, each in enumerate(history)}
        if not items:
            raise UsageError("history is an empty list")
        self._unit, self._has_variable = units.get(TRAVEL_TIME.name, "s"), has_variable
        self._columns: dict[str, _Columns] = {}
        self._ids: dict[str, Any] = {}  # each station's id as it was given, by its name
        self._kind_of_ids: Any = None
        self.is_pandas = any(map(_is_pandas, items.values()))
        self.inputs = [self._as_input(each, name) for name, each in items.items()]
        self.paths = [each for each in self.inputs if isinstance(each, str)]

    def _as_input(self, item: Any, name: str) -> str | Source | Rows:
        if isinstance(item, str | os.PathLike):
            return str(os.fspath(item))
        if not is_frame(item):
            raise UsageError(f"{name} must be a path, or a pandas or polars frame, and not a {type(item).__name__}")
        if _is_pandas(item) and item.ndim == 2:
            from kerbcast_tools.interface.from_pandas import has_lost_its_header

            if len(item) and has_lost_its_header(item):
                text = item.rename(columns=lambda label: "" if "Unnamed: " in str(label) else label).to_csv(index=False)
                return Source(name, _UNNAMED_STATION, lambda: io.BytesIO(text.encode()))
        labels, _, converted = self._columns[name] = _columns_of(item, name)
        cells = {str(i): _as_cells(column, TRAVEL_TIME.units[self._unit]) for i, column in enumerate(converted)}
        layout = Layout()
        if any(column.dtype == pl.Duration for column in converted):
            layout = Layout(variable=None if self._has_variable else TRAVEL_TIME.name, units=(self._unit,))
        return Rows(name, _UNNAMED_STATION, list(map(name_of_id, labels)), pl.DataFrame(cells), layout)

    @property
    def timezone(self) -> str | None:
        """That of its times, if they all have one place's. Times in UTC say nothing of the stations' clocks."""
        kinds = (column.dtype for each in self._columns.values() for column in each.converted)
        zones = {kind.time_zone or "" for kind in kinds if isinstance(kind, pl.Datetime)}
        places = [zone for zone in zones if "/" in zone and not zone.startswith("Etc/")]
        return places[0] if len(places) == 1 else None

    def note_stations(self, tables: Iterable[Table]) -> None:
        """Learn the stations' own ids, now that the reader has found where the frames have them."""
        for table in (table for table in tables if table.name in self._columns):
            labels, given, converted = self._columns[table.name]
            found = [table.find(column) for column in table.layout.station_columns or ()]
            if not found:  # each column may be a station
                self._ids |= {clean(name_of_id(label)): label for label in labels}
            elif len(found) == 1 and found[0] is not None:
                names, column = _as_cells(converted[found[0]]).cast(pl.String), given[found[0]]
                rows = names.arg_unique().to_list()
                ids = column.gather(rows).to_list() if isinstance(column, pl.Series) else column.iloc[rows].tolist()
                self._ids |= {clean(name): own for name, own in zip(names.gather(rows), ids, strict=True) if name}
                self._kind_of_ids = column.dtype

    def id_of(self, station: str) -> Any:
        """As the history had it: the number 202 for the station "202", if its column held numbers."""
        return self._ids.get(station, station)

    def returned(self, table: pl.DataFrame, timezone: str, is_naive: bool) -> Frame:
        """A result as the caller should get it: in the history's own library, with its ids, and in local time."""
        times = pl.col(pl.Datetime(time_zone="*")).dt.convert_time_zone(timezone)
        table = table.with_columns(times.dt.replace_time_zone(None) if is_naive else times)
        names = table["station"].unique(maintain_order=True).to_list()
        ids, kind = list(map(self.id_of, names)), self._kind_of_ids if self._ids.keys() >= set(names) else None
        rows = table["station"].replace_strict(names, range(len(names)), return_dtype=pl.Int64)
        if not self.is_pandas:
            return table if kind is None else table.with_columns(station=pl.Series(ids, dtype=kind).gather(rows))
        import pandas as pd

        from kerbcast_tools.interface.from_pandas import as_pandas

        kind = None if isinstance(kind, pl.DataType) else kind
        return as_pandas(table).assign(station=pd.Series(ids, dtype=kind).take(rows.to_numpy()).array)
