"""From a year's file to next week's forecast: ``kerbcast forecast`` beside mlforecast, each as a whole process.

Run as a module, it is the mlforecast side: python -m benchmarks.week_ahead HISTORY.csv OUT.csv
"""

import subprocess
import sys
import time
from pathlib import Path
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
    model = MLForecast(
        [lightgbm.LGBMRegressor(objective="l1", n_estimators=_TREES, learning_rate=0.05, n_jobs=1, verbose=-1)],
        freq="15min",
        lags=[*range(1, 13), _DAY, _WEEK],
        lag_transforms={_WEEK: [SeasonalRollingMean(_WEEK, 4, 1)]},
        date_features=["hour", "minute", "dayofweek"],
    )
    started = time.perf_counter()
    forecast = model.fit(frame).predict(_WEEK)
    print(time.perf_counter() - started)
    forecast.to_csv(out, index=False)


def _timed(*arguments: object) -> tuple[float, str]:
    """The median seconds of a Python process, and what that run printed."""
    runs = []
    for _ in range(_RUNS):
        started = time.perf_counter()
        done = subprocess.run([sys.executable, "-m", *map(str, arguments)], capture_output=True, check=True, text=True)
        runs.append((time.perf_counter() - started, done.stdout))
    return sorted(runs)[_RUNS // 2]


def _write(path: Path, *histories: "History") -> Path:
    from kerbcast.clock import format_time

    lines = (f"{format_time(at)},{h.series.station},{value:g}\n" for h in histories for at, value in h.readings())
    path.write_text("time,station,flow\n" + "".join(lines))
    return path


def rows(folder: Path, past: "History", bundle: bytes, live: "History", import_s: float) -> list[tuple[str, str]]:
    """``bundle`` was built on ``past``, and ``import_s`` is how long importing mlforecast takes."""
    (bundles := folder / "week").mkdir()
    (bundles / past.series.file_name).write_bytes(bundle)
    year, longer = _write(folder / "year.csv", past), _write(folder / "longer.csv", past, live)
    command = ("kerbcast", "forecast", "--timezone", _ZONE, "--ahead", "7d", "-o", folder / "out.csv")
    peer_s, printed = _timed(__name__, year, folder / "peer.csv")
    trained_s, loaded_s = _timed(*command, year)[0], _timed(*command, longer, "--bundles", bundles)[0]
    return [
        ("mlforecast", f"{peer_s:.2f} s, of which fit and predict {float(printed):.2f} s"),
        ("kerbcast forecast", f"{trained_s:.2f} s, {trained_s / peer_s:.2f} times that process"),
        ("with --bundles, two weeks on", f"{loaded_s:.2f} s, {loaded_s / import_s:.2f} times importing mlforecast"),
    ]


if __name__ == "__main__":
    _mlforecast(*sys.argv[1:])
