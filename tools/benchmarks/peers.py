"""What a user would run instead: mlforecast with LightGBM, and River's SNARIMAX."""

import pickle
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.clock import DAY_S
from kerbcast_tools.backtest.baselines import look_up
from kerbcast_tools.history import History

_TREES = 400
_SNARIMAX_DAYS = 56
_IMPORT = "import mlforecast, lightgbm; print(open('/proc/self/status').read().split('VmRSS:')[1].split()[0])"


@dataclass
class Result:
    fit_s: float
    size: int
    latencies_s: Doubles
    cpu_s: float  # for each reading
    forecasts: Doubles2  # by live reading and horizon


def _unbroken(past: History, live: History) -> tuple[Ints, Doubles, int]:
    """Neither peer takes gaps, so the last reading is carried over them."""
    times, values = np.concatenate([past.times, live.times]), np.concatenate([past.values, live.values])
    grid = np.arange(times[0], times[-1] + 1, past.interval_s)
    return grid, values[np.searchsorted(times, grid, side="right") - 1], int(np.searchsorted(grid, live.times[0]))


def _result(
    fit_s: float, size: int, spans: list[float], cpu_s: float, rows: list[Doubles], grid: Ints, live: History
) -> Result:
    forecasts = np.column_stack([look_up(grid, column, live.times) for column in np.array(rows).T])
    return Result(fit_s, size, np.array(spans), cpu_s / len(spans), forecasts)


def mlforecast(past: History, live: History, steps: list[int]) -> Result:
    """A direct model for each horizon, on recent, daily and weekly lags and the calendar."""
    import lightgbm
    import pandas as pd
    from mlforecast import MLForecast

    grid, values, cut = _unbroken(past, live)
    frame = pd.DataFrame({"unique_id": "series", "ds": pd.to_datetime(grid, unit="s"), "y": values})
    day = DAY_S // past.interval_s
    model = MLForecast(
        {"forecast": lightgbm.LGBMRegressor(n_estimators=_TREES, learning_rate=0.05, n_jobs=1, verbose=-1)},
        freq=f"{past.interval_s}s",
        lags=[*range(1, 13), day, 7 * day],
        date_features=["hour", "minute", "dayofweek"],
    )
    started = time.process_time()
    model.fit(frame.iloc[:cut], horizons=steps)
    fit_s, size = time.process_time() - started, len(pickle.dumps(model.models_))
    spans, rows, cpu = [], [], time.process_time()
    for reading in (frame.iloc[i : i + 1] for i in range(cut, len(frame))):
        started = time.perf_counter()
        model.update(reading)
        predicted = model.predict(steps[-1])
        spans.append(time.perf_counter() - started)
        rows.append(predicted["forecast"].to_numpy())
    return _result(fit_s, size, spans, time.process_time() - cpu, rows, grid[cut:], live)


def snarimax(past: History, live: History, steps: list[int]) -> Result:
    """Differenced by a day. It learns online, so its fit is a pass over the last weeks."""
    from river import linear_model, optim, preprocessing, time_series

    grid, values, cut = _unbroken(past, live)
    day = DAY_S // past.interval_s
    regressor = preprocessing.StandardScaler() | linear_model.LinearRegression(optim.SGD(0.002), intercept_lr=0.001)
    model = time_series.SNARIMAX(p=4, d=0, q=1, m=day, sd=1, sq=1, regressor=regressor)
    started = time.process_time()
    for value in values[:cut][-_SNARIMAX_DAYS * day :].tolist():
        model.learn_one(value)
    fit_s, spans, rows, cpu = time.process_time() - started, [], [], time.process_time()
    for value in values[cut:].tolist():
        started = time.perf_counter()
        model.learn_one(value)
        predicted = model.forecast(steps[-1])
        spans.append(time.perf_counter() - started)
        rows.append(np.array(predicted)[np.array(steps) - 1])
    return _result(fit_s, len(pickle.dumps(model)), spans, time.process_time() - cpu, rows, grid[cut:], live)


def import_cost() -> tuple[float, float]:
    """Median seconds, and resident MB, of a process that only imports mlforecast and LightGBM."""
    spans, output = [], b""
    for _ in range(5):
        started = time.perf_counter()
        with subprocess.Popen([sys.executable, "-uc", _IMPORT], stdout=subprocess.PIPE) as process:
            assert process.stdout
            output = process.stdout.readline()
            spans.append(time.perf_counter() - started)
    return float(np.median(spans)), int(output) * 1.024 / 1000
