"""What a user would run instead: mlforecast with LightGBM, and River's SNARIMAX."""

import pickle
import subprocess
import sys
import time

import lightgbm
import numpy as np
import pandas as pd
from mlforecast import MLForecast
from river import linear_model, optim, preprocessing, time_series

from benchmarks.in_process import Contender
from kerbcast.arrays import Doubles, Doubles2
from kerbcast.clock import DAY_S
from kerbcast_tools.history import History

_TREES = 400
_SNARIMAX_DAYS = 56
_IMPORT = "import mlforecast, lightgbm; print(open('/proc/self/status').read().split('VmRSS:')[1].split()[0])"


class Mlforecast(Contender):
    """A direct model for each horizon, on recent, daily and weekly lags and the calendar. It takes no gaps."""

    def __init__(self, past: History, live: History, steps: list[int]) -> None:
        times, values = np.append(past.times, live.times), np.append(past.values, live.values)
        frame = pd.DataFrame({"unique_id": "series", "ds": pd.to_datetime(times, unit="s"), "y": values})
        self._past, self._steps, self._interval_s = frame.iloc[: len(past.times)], steps, past.interval_s
        self._live = [frame.iloc[i : i + 1] for i in range(len(past.times), len(frame))]
        self._predicted: list[pd.DataFrame] = []

    def fit(self) -> int:
        day = DAY_S // self._interval_s
        self._model = MLForecast(
            {"forecast": lightgbm.LGBMRegressor(n_estimators=_TREES, learning_rate=0.05, n_jobs=1, verbose=-1)},
            freq=f"{self._interval_s}s",
            lags=[*range(1, 13), day, 7 * day],
            date_features=["hour", "minute", "dayofweek"],
        )
        self._model.fit(self._past, horizons=self._steps)
        return len(pickle.dumps(self._model.models_))

    def serve(self, number: int) -> None:
        self._model.update(self._live[number])
        self._predicted.append(self._model.predict(self._steps[-1]))

    def forecasts(self) -> Doubles2:
        return np.array([frame["forecast"].to_numpy() for frame in self._predicted])


class Snarimax(Contender):
    """Differenced by a day. It learns online, so its fit is a pass over the last weeks."""

    def __init__(self, past: History, live: History, steps: list[int]) -> None:
        self._day, self._steps, self._live = DAY_S // past.interval_s, steps, live.values.tolist()
        self._past: Doubles = past.values[-_SNARIMAX_DAYS * self._day :]
        self._predicted: list[list[float]] = []

    def fit(self) -> int:
        regressor = preprocessing.StandardScaler() | linear_model.LinearRegression(optim.SGD(0.002), intercept_lr=0.001)
        self._model = time_series.SNARIMAX(p=4, d=0, q=1, m=self._day, sd=1, sq=1, regressor=regressor)
        for value in self._past.tolist():
            self._model.learn_one(value)
        return len(pickle.dumps(self._model))

    def serve(self, number: int) -> None:
        self._model.learn_one(self._live[number])
        self._predicted.append(self._model.forecast(self._steps[-1]))

    def forecasts(self) -> Doubles2:
        return np.array(self._predicted)[:, np.array(self._steps) - 1]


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
