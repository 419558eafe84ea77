"""Reading a large history into series, beside polars' bare read of the same file."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

from kerbcast_tools import terminal
from kerbcast_tools.demo import synthetic
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.reader import HistoryReader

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
    with HistoryReader([str(path)], Hints(synthetic.TIMEZONE), lambda _: None) as reader:
        assert sum(len(history.times) for history in reader.histories()) == rows


def _medians_s(*works: Callable[[], object]) -> list[float]:
    """Taken in turns, so that a slow spell of the machine falls on each alike."""
    spans = np.zeros((9, len(works)))
    for turn, which in np.ndindex(spans.shape):
        started = time.perf_counter()
        works[which]()
        spans[turn, which] = time.perf_counter() - started
    return list(np.median(spans, axis=0))


def main() -> None:
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        sizes = {Path(folder) / f"{rows}.csv": rows for rows in (1_000_000, 10_000_000)}
        for stamps, order in product(_STAMPS, ("station", "time")):
            for path, rows in sizes.items():
                _write(path, rows, stamps, order)
            ours = (partial(_ingest, path, rows) for path, rows in sizes.items())
            small, large, bare = _medians_s(*ours, partial(pl.read_csv, path))
            figures = (large, bare, large / bare, large / small)
            lines.append([f"{stamps}, sorted by {order}", *(f"{figure:.2f}" for figure in figures)])
    headings = ("10 million rows", "kerbcast s", "polars s", "ratio", "against 1 million")
    terminal.console(False).print(terminal.table(headings, lines))


if __name__ == "__main__":
    main()
