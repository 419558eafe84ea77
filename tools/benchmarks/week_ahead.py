"""From a year's file to next week's forecast: ``kerbcast forecast`` beside mlforecast, each as a whole process.

Run as a module, it is the mlforecast side: python -m benchmarks.week_ahead HISTORY.csv OUT.csv
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kerbcast_tools.history import History

_DAY, _WEEK = 96, 7 * 96  # in intervals
_TREES = 150
_ZONE = "Europe/London"
_RUNS = 3


def _mlforecast(history: str, out: str) -> None:
    """One recursive L1 model, which is the cheapest way to a week that it has. It gives no band."""
    import lightgbm
    import pandas as pd
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import SeasonalRollingMean

    frame = pd.read_csv(history).rename(columns={"station": "unique_id", "time": "ds", "flow": "y"})
    frame["ds"] = pd.to_datetime(frame["ds"], utc=True).dt.tz_convert(_ZONE)
    cores = len(os.sched_getaffinity(0))
    model = MLForecast(
        [lightgbm.LGBMRegressor(objective="l1", n_estimators=_TREES, learning_rate=0.05, n_jobs=cores, verbose=-1)],
        freq="15min",
        lags=[*range(1, 13), _DAY, _WEEK],
        lag_transforms={_WEEK: [SeasonalRollingMean(_WEEK, 4, 1)]},
        date_features=["hour", "minute", "dayofweek"],
    )
    model.fit(frame).predict(_WEEK).to_csv(out, index=False)


def _timed(cores: set[int], *commands: Sequence[object]) -> list[float]:
    """The median seconds of each of some Python processes, which take turns on these cores."""
    spans = [list[float]() for _ in commands]
    for command, own in [*zip(commands, spans, strict=True)] * _RUNS:
        started = time.perf_counter()
        pinned = ["taskset", "--cpu-list", ",".join(map(str, cores)), sys.executable, "-m", *map(str, command)]
        subprocess.run(pinned, capture_output=True, check=True)
        own.append(time.perf_counter() - started)
    return list(map(median, spans))


def _write(path: Path, *histories: "History") -> Path:
    from kerbcast.clock import format_time

    lines = (f"{format_time(at)},{h.series.station},{value:g}\n" for h in histories for at, value in h.readings())
    path.write_text("time,station,flow\n" + "".join(lines))
    return path


def rows(
    folder: Path, past: "History", bundle: bytes, live: "History", import_s: float, every_core: set[int]
) -> Iterator[tuple[str, str]]:
    """``bundle`` was built on ``past``, and ``import_s`` is how long importing mlforecast takes."""
    (bundles := folder / "week").mkdir()
    (bundles / past.series.file_name).write_bytes(bundle)
    year, longer = _write(folder / "year.csv", past), _write(folder / "longer.csv", past, live)
    command = ("kerbcast", "forecast", "--timezone", _ZONE, "--ahead", "7d", "-o", folder / "out.csv")
    one_core = {max(every_core)}
    for cores in (every_core, one_core) if every_core != one_core else (one_core,):
        peer_s, our_s = _timed(cores, (__name__, year, folder / "peer.csv"), (*command, year))
        yield f"cores for each: {len(cores)}", f"{our_s:.2f} s, {our_s / peer_s:.2f} times mlforecast's {peer_s:.2f} s"
    (loaded_s,) = _timed(one_core, (*command, longer, "--bundles", bundles))
    yield "with --bundles, two weeks on", f"{loaded_s:.2f} s, {loaded_s / import_s:.2f} times importing mlforecast"


if __name__ == "__main__":
    _mlforecast(*sys.argv[1:])
