"""What a user would run instead: LightGBM, called directly or through mlforecast, and River's SNARIMAX."""

import pickle
import subprocess
import sys
import time

import lightgbm
import numpy as np
import pandas as pd
from mlforecast import MLForecast
from mlforecast.lag_transforms import SeasonalRollingMean
from river import linear_model, optim, preprocessing, time_series

from benchmarks.in_process import Contender
from benchmarks.single_row import SingleRowPredictor
from kerbcast.arrays import Doubles, Doubles2
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S
from kerbcast_tools.backtesting.baselines import LAGS, POINT_TREES, WEEKS, WallGrid, fit_horizon
from kerbcast_tools.history import History

_SNARIMAX_DAYS = 56
_RUNNING = LAGS + 5  # the column of the running surprise in ``WallGrid.features``
_IMPORT = "import mlforecast, lightgbm; print(open('/proc/self/status').read().split('VmRSS:')[1].split()[0])"


class Mlforecast(Contender):
    """A direct L1 model for each horizon, on recent, daily and weekly lags, weekly means and the local calendar."""

    def __init__(self, past: History, live: History, task: Task) -> None:
        times, values = np.append(past.times, live.times), np.append(past.values, live.values)
        stamps = pd.to_datetime(times, unit="s", utc=True).tz_convert(task.calendar.timezone)
        frame = pd.DataFrame({"unique_id": "series", "ds": stamps, "y": values})
        self._past, self._steps, self._interval_s = frame.iloc[: len(past.times)], list(task.steps), past.interval_s
        self._live = [frame.iloc[i : i + 1] for i in range(len(past.times), len(frame))]
        self._predicted: list[pd.DataFrame] = []

    def fit(self) -> int:
        day = DAY_S // self._interval_s
        trees = lightgbm.LGBMRegressor(
            objective="l1", n_estimators=POINT_TREES, learning_rate=0.05, n_jobs=1, verbose=-1
        )
        self._model = MLForecast(
            {"forecast": trees},
            freq=f"{self._interval_s}s",
            lags=[*range(1, LAGS + 1), day, 7 * day],
            lag_transforms={7 * day + 1 - step: [SeasonalRollingMean(7 * day, WEEKS, 1)] for step in (0, *self._steps)},
            date_features=["hour", "minute", "dayofweek"],
        )
        self._model.fit(self._past, horizons=self._steps)
        return len(pickle.dumps(self._model.models_))

    def serve(self, number: int) -> None:
        self._model.update(self._live[number])
        self._predicted.append(self._model.predict(self._steps[-1]))

    def forecasts(self) -> Doubles2:
        return np.array([frame["forecast"].to_numpy() for frame in self._predicted])


class DirectLightgbm(Contender):
    """The backtest's LightGBM with its band, called through its C interface on a ring of five weeks' readings."""

    def __init__(self, past: History, live: History, task: Task) -> None:
        self._past, self._task, self._live, self._predicted = past, task, live.readings(), list[list[float]]()

    def fit(self) -> int:
        grid, task = WallGrid(self._past, self._task.calendar), self._task
        self._models = [
            fit_horizon(grid, grid.features(step), step, len(grid.values), task.level) for step in task.steps
        ]
        self._grid, self._running, self._ring = grid, float(grid.features(1)[-1, _RUNNING]), np.zeros(35 * grid.slots)
        rows = np.arange(len(grid.values))[-len(self._ring) :]
        self._ring[rows % len(self._ring)] = grid.values[rows]
        self._steps, self._weeks = np.array([0, *task.steps]), 7 * grid.slots * np.arange(1, WEEKS + 1)
        self._lags = np.array([[*range(LAGS), grid.slots - step, 7 * grid.slots - step] for step in task.steps])
        self._x = np.zeros((len(task.steps), _RUNNING + 4))
        pairs = zip(self._models, self._x, strict=True)
        self._predictors = [[SingleRowPredictor(model, row) for model in models] for models, row in pairs]
        return sum(len(model.model_to_string()) for models in self._models for model in models)

    def serve(self, number: int) -> None:
        (at, value), grid, ring, x = self._live[number], self._grid, self._ring, self._x
        row = grid.row_of(at)
        ring[row % len(ring)] = value
        means = ring.take((row + self._steps)[:, None] - self._weeks, mode="wrap").mean(axis=1)
        surprise = value - means[0]
        self._running += (1 - grid.smoothing) * ((surprise if surprise == surprise else 0.0) - self._running)
        x[:, : LAGS + 2], x[:, LAGS + 2] = ring.take(row - self._lags, mode="wrap"), means[1:]
        x[:, LAGS + 3 : _RUNNING + 1] = means[0], surprise, self._running
        x[:, _RUNNING + 1 :] = grid.calendar_of(row + self._steps[1:])
        made = [[predict() for predict in predictors] for predictors in self._predictors]
        self._predicted.append([point for point, *_ in made])

    def forecasts(self) -> Doubles2:
        return np.array(self._predicted)


class Snarimax(Contender):
    """Differenced by a day. It learns online, so its fit is a pass over the last weeks."""

    def __init__(self, past: History, live: History, task: Task) -> None:
        self._day, self._steps, self._live = DAY_S // past.interval_s, task.steps, live.values.tolist()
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
