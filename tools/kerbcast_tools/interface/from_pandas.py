"""Between pandas and polars, a column at a time, so that neither needs pyarrow. Import it only for a pandas frame.

polars' own conversion needs pyarrow, which takes 190 MB to install and adds a third to the memory that both libraries
hold. It would still leave the indexes, the periods and the columns of mixed objects to this file.
"""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from kerbcast.clock import load_zone
from kerbcast.errors import UsageError
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.stamps import is_written_date
from kerbcast_tools.ingest.wording import name_of_id


def flattened(frame: Any, name: str) -> Any:
    """A ``DataFrame`` with one level of columns, among which are the levels of the index that say anything."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.columns.nlevels > 1:
        frame = _with_stations_down(frame, name)
    has_station = any(vocabulary.names_station(str(label)) for label in (*frame.columns, *frame.index.names))
    has_time = any(_holds_times(column) for _, column in frame.items())
    levels = {}
    for number, label in enumerate(frame.index.names):
        values = frame.index.get_level_values(number)
        if label is None and _holds_times(values):
            label = "time" if values.dtype.kind == "M" or not has_time else None
        elif label is None and number == 0 and frame.index.nlevels > 1 and not has_station:
            label = "station"  # the keys of pandas.concat
        is_a_column_too = label in frame.columns or any(values.equals(pd.Index(each)) for _, each in _dated(frame))
        if label is not None and not is_a_column_too:
            levels[label] = values
    return pd.concat([pd.DataFrame(levels, pd.RangeIndex(len(frame))), frame.reset_index(drop=True)], axis=1)


def _dated(frame: Any) -> list[tuple[object, Any]]:
    return [(label, column) for label, column in frame.items() if column.dtype.kind == "M"]


def _holds_times(values: Any) -> bool:
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    first = next(iter(values.dropna()), None) if values.dtype.kind in "OU" else None
    return isinstance(first, date) or (isinstance(first, str) and is_written_date(first) and not first.isdigit())


def _with_stations_down(frame: Any, name: str) -> Any:
    """From columns such as ("flow", "S1") and ("speed", "S1"), as ``pivot`` and ``unstack`` make them."""
    levels = [set(frame.columns.get_level_values(number)) for number in range(frame.columns.nlevels)]
    of_variables = [all(vocabulary.variable_of(str(label)) for label in level) for level in levels]
    of_variables = of_variables if any(of_variables) else [len(level) == 1 for level in levels]
    if len(levels) != 2 or not any(of_variables):
        raise UsageError(f"{name}: its columns have several levels, which must be the variable and the station")
    level = 1 - of_variables.index(True)
    stations = frame.columns.get_level_values(level).unique()
    return pd.concat([frame.xs(each, axis=1, level=level) for each in stations], keys=stations, names=["station"])


def has_lost_its_header(frame: Any) -> bool:
    """Whether it is a file's text that pandas read with title rows for a header, or with none."""
    is_unnamed = all(isinstance(label, int) for label in frame.columns) or any(
        str(label).startswith("Unnamed: ") for label in frame.columns[1:]
    )
    return is_unnamed and all(column.dtype.kind in "OU" or column.isna().all() for _, column in frame.items())


def zone_name(zone: object) -> str:
    """Of a zoneinfo, pytz or dateutil zone. Only the last gives the path of its file."""
    return found[1] if (found := re.search(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))) else str(zone)


def as_polars(column: Any) -> pl.Series:
    """Times, durations and numbers keep their kind, and all else becomes text."""
    column = pd.Series(column).infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _gathered(as_polars(column.cat.categories), column.cat.codes.to_numpy())
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        instants = pl.Series((times.tz_convert(None) if times.tz else times).to_numpy().astype("datetime64[us]"))
        return _in_zone(instants.dt.replace_time_zone("UTC"), zone_name(times.tz)) if times.tz else instants
    if column.dtype.kind == "m":
        return pl.Series(pd.TimedeltaIndex(column).to_numpy().astype("timedelta64[us]"))
    if column.dtype.kind in "iu":
        whole = pl.Series(column.fillna(0).to_numpy(np.uint64 if column.dtype.kind == "u" else np.int64))
        return whole.scatter(np.flatnonzero(column.isna().to_numpy()), None)
    if column.dtype.kind == "f":
        kind = np.float32 if "32" in str(column.dtype) else np.float64
        return pl.Series(column.to_numpy(kind, na_value=np.nan), nan_to_null=True)
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # lists and the like, which hold no reading
        return pl.repeat(None, len(column), dtype=pl.String, eager=True)
    return _gathered(pl.Series(list(map(name_of_id, distinct)), dtype=pl.String), codes)


def _in_zone(instants: pl.Series, zone: str) -> pl.Series:
    """A fixed offset has no name, and its times stay in UTC."""
    try:
        load_zone(zone)
        return instants.dt.convert_time_zone(zone)
    except (UsageError, pl.exceptions.PolarsError):
        return instants


def _gathered(distinct: pl.Series, codes: Any) -> pl.Series:
    """A code of -1 is a missing value."""
    return distinct.gather(pl.Series(codes, dtype=pl.Int64).replace(-1, None))


def as_pandas(table: pl.DataFrame) -> Any:
    """Missing numbers become NaN, and times keep their zone."""
    columns = {}
    for column in table:
        values = column.to_numpy()
        if isinstance(column.dtype, pl.Datetime):
            values = pd.DatetimeIndex(values.astype("datetime64[ns]"), tz="UTC").tz_convert(column.dtype.time_zone)
        columns[column.name] = values
    return pd.DataFrame(columns)
