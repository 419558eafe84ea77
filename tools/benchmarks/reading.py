"""Reading a large history into series, beside polars' bare read of the same file."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from kerbcast_tools import synthetic, terminal
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.library import Library

_INTERVALS = 50_000
_STAMPS = {"UTC": "%Y-%m-%dT%H:%M:%SZ", "local, month first": "%m/%d/%Y %H:%M"}


def _write(path: Path, rows: int, stamps: str, order: str) -> None:
    """Synthetic five-minute counts, at as many stations as it takes."""
    stations, index = rows // _INTERVALS, np.arange(rows)
    station, step = divmod(index, _INTERVALS) if order == "station" else divmod(index, stations)[::-1]
    times = pl.from_epoch(pl.Series(synthetic.START + 300 * step)).dt.replace_time_zone("UTC")
    flow = np.random.default_rng(0).poisson(200, rows)
    frame = pl.DataFrame({"time": times, "station": "S" + pl.Series(station).cast(pl.String), "flow": flow})
    zone = "UTC" if stamps == "UTC" else synthetic.TIMEZONE
    frame.with_columns(pl.col("time").dt.convert_time_zone(zone)).write_csv(path, datetime_format=_STAMPS[stamps])


def _ingest(path: Path, rows: int) -> None:
    with Library([str(path)], Hints(synthetic.TIMEZONE), lambda _: None) as library:
        assert sum(len(history.times) for history in library.histories()) == rows


def _median_s(work: Callable[[], object]) -> float:
    spans = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        spans.append(time.perf_counter() - started)
    return float(np.median(spans))


def main() -> None:
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "history.csv"
        for stamps, order in ((stamps, order) for stamps in _STAMPS for order in ("station", "time")):
            spans = []
            for rows in (1_000_000, 10_000_000):
                _write(path, rows, stamps, order)
                spans.append(_median_s(partial(_ingest, path, rows)))
            bare = _median_s(partial(pl.read_csv, path))
            figures = (spans[1], bare, spans[1] / bare, spans[1] / spans[0])
            lines.append([f"{stamps}, sorted by {order}", *(f"{figure:.2f}" for figure in figures)])
    headings = ("10 million rows", "kerbcast s", "polars s", "ratio", "against 1 million")
    terminal.console(False).print(terminal.table(headings, lines))


if __name__ == "__main__":
    main()
