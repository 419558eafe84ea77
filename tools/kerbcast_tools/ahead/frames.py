"""pandas and polars frames, on their way in as a history and on their way out as a forecast."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from kerbcast.errors import UsageError
from kerbcast_tools.ahead.job import Result
from kerbcast_tools.ahead.table import figures


def _is_pandas(frame: Any) -> bool:
    """Without importing pandas, which need not be installed."""
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(frame).__mro__)


def write_history(frame: Any, stem: Path) -> tuple[Path, str | None]:
    """Save a frame as a file, so that it is read exactly as one.

    Also returns the zone of its times, if that is a place's: times in UTC say nothing of the stations' clocks.
    """
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        path, frame = stem.with_suffix(".parquet"), frame.lazy().collect()
        frame.write_parquet(path)
        zones = [getattr(kind, "time_zone", None) for kind in frame.dtypes]
    elif _is_pandas(frame) and hasattr(frame, "to_csv"):
        has_times_for_index = frame.index.dtype.kind == "M" and frame.index.name is None
        frame = frame.rename_axis("time") if has_times_for_index else frame
        frame = frame.to_frame(frame.name or "value") if frame.ndim == 1 else frame
        frame = frame.reset_index(drop=not any(frame.index.names))
        frame.to_csv(path := stem.with_suffix(".csv"), index=False)
        zones = [getattr(kind, "tz", None) for kind in frame.dtypes]
    else:
        raise UsageError(f"a history is a path, or a pandas or polars frame, and not a {type(frame).__name__}")
    return path, next((str(zone) for zone in zones if "/" in str(zone) and "Etc/" not in str(zone)), None)


def table_like(history: Any, results: Sequence[Result], quantiles: Sequence[float]) -> Any:
    """A pandas frame if the history was one, and else a polars frame."""
    counts, zone = [len(result.outlook.times) for result in results], results[0].task.calendar.timezone
    each = list(figures(results, quantiles))
    times = np.concatenate([result.outlook.times for result in results])
    columns: dict[str, Any] = {
        "station": np.repeat([result.series.station for result in results], counts),
        "variable": np.repeat([result.series.variable for result in results], counts),
        **{name: np.concatenate([own[name] for own in each]) for name in each[0]},
    }
    if _is_pandas(history):
        import pandas as pd

        return pd.DataFrame({"time": pd.to_datetime(times, unit="s", utc=True).tz_convert(zone), **columns})
    instants = pl.Series(times * 1_000_000).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(zone)
    return pl.DataFrame({"time": instants, **columns}, nan_to_null=True)
