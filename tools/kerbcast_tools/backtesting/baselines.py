"""What a model is scored against: the methods that an engineer would try first, and a server-side LightGBM.

Each forecast uses only what was known at its origin. LightGBM is set up as a competent user would: with local time, an
L1 loss, weekly means, and quantile models for its band.
"""

import lightgbm
import numpy as np
from scipy.signal import lfilter

from kerbcast.arrays import Doubles, Doubles2, Doubles3, Ints
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, UNIX_EPOCH_DATE, Calendar
from kerbcast_tools.history import History, look_up

WEEK_S = 7 * DAY_S
_LAGS = 12

LAGS, WEEKS = 12, 4
POINT_TREES, BAND_TREES = 400, 200
SETTINGS = {"learning_rate": 0.05, "num_threads": 1, "verbose": -1, "deterministic": True}
_FEWEST_ROWS = 50


def wall_clock(times: Ints, calendar: Calendar) -> Ints:
    halves, index = np.unique(times // (HOUR_S // 2), return_inverse=True)
    walls: Ints = times + np.array([calendar.offset(int(half) * HOUR_S // 2) for half in halves], np.int64)[
        index
    ].reshape(times.shape)
    return walls


def last_week(history: History, calendar: Calendar, targets: Ints, fallback: Doubles | float) -> Doubles:
    """The reading at the same time on the clock, in the latest of four weeks that has one."""
    history = history.between(int(targets.min()) - 5 * WEEK_S, LAST_TIME)
    found = np.broadcast_to(fallback, targets.shape)
    once, first = np.unique(wall_clock(history.times, calendar), return_index=True)
    for weeks in (4, 3, 2, 1) if len(once) else ():
        earlier = look_up(once, history.values[first], wall_clock(targets, calendar) - weeks * WEEK_S)
        found = np.where(np.isnan(earlier), found, earlier)
    return found


def baselines(history: History, calendar: Calendar, cut: int, origins: Ints, horizons_s: Ints) -> dict[str, Doubles2]:
    """Forecasts by origin and horizon. Nothing from ``cut`` on is fitted."""
    targets = origins[:, None] + horizons_s
    naive = np.broadcast_to(history.at(origins)[:, None], targets.shape)
    regression = _average_and_regression(history, calendar, cut, origins, horizons_s)
    return {"naive": naive, "last-week": last_week(history, calendar, targets, naive), "average+regression": regression}


def _average_and_regression(
    history: History, calendar: Calendar, cut: int, origins: Ints, horizons_s: Ints
) -> Doubles2:
    """The mean by weekday and time, plus least squares on the last twelve residuals from it."""
    past, step = history.between(0, cut), history.interval_s
    means = np.full(WEEK_S // step, past.values.mean())
    for period in (DAY_S, WEEK_S):
        slots = wall_clock(past.times, calendar) % period // step
        counts, sums = (
            np.resize(np.bincount(slots, weights, period // step), len(means)) for weights in (None, past.values)
        )
        means = np.where(counts > 0, sums / np.maximum(counts, 1), means)

    def average(times: Ints) -> Doubles:
        return means[wall_clock(times, calendar) % WEEK_S // step]

    residuals = history.values - average(history.times)

    def lagged(times: Ints) -> Doubles2:
        lags = np.nan_to_num(look_up(history.times, residuals, times[:, None] - step * np.arange(_LAGS)))
        return np.column_stack([lags, np.ones(len(times))])

    columns, fitted, live = [], lagged(past.times), lagged(origins)
    for horizon in horizons_s:
        goal = look_up(past.times, residuals[: len(past.times)], past.times + horizon)
        weights = np.linalg.lstsq(fitted[~np.isnan(goal)], goal[~np.isnan(goal)])[0]
        columns.append(np.maximum(average(origins + horizon) + live @ weights, 0))
    return np.column_stack(columns)


class WallGrid:
    """A history laid out by the local clock, with NaN in its gaps and enough blanks before it for the longest lag."""

    def __init__(self, history: History, calendar: Calendar) -> None:
        self._calendar, self.slots = calendar, calendar.slots
        walls = wall_clock(history.times, calendar)
        self._start = int(walls.min()) - (7 * WEEKS + 1) * DAY_S
        self.values = np.full((int(walls.max()) - self._start) // calendar.interval_s + 1, np.nan)
        self.values[self.rows_of(history.times)[::-1]] = history.values[::-1]  # of a repeated hour, the first pass
        self.smoothing = 0.5 ** (24 / self.slots)  # of the running surprise, whose half-life is an hour

    def rows_of(self, times: Ints) -> Ints:
        return (wall_clock(times, self._calendar) - self._start) // self._calendar.interval_s

    def row_of(self, time: int) -> int:
        return (time + self._calendar.offset(time) - self._start) // self._calendar.interval_s

    def weekly_mean(self, rows: Ints) -> Doubles:
        earlier = self.values[np.maximum(rows[:, None] - 7 * self.slots * np.arange(1, WEEKS + 1), 0)]
        counts = np.count_nonzero(~np.isnan(earlier), axis=1)
        return np.where(counts > 0, np.nansum(earlier, axis=1) / np.maximum(counts, 1), np.nan)

    def calendar_of(self, rows: Ints) -> Doubles2:
        """Minute of the day, weekday, and whether it is a holiday."""
        days, seconds = np.divmod(self._start + rows * self._calendar.interval_s, DAY_S)
        holidays = [day + UNIX_EPOCH_DATE in self._calendar.holidays for day in days.tolist()]
        return np.column_stack([seconds // 60, (days + 3) % 7, holidays])

    def features(self, step: int) -> Doubles2:
        """For a forecast from each row, ``step`` intervals ahead. Only that row and earlier ones are read."""
        rows, y = np.arange(len(self.values)), self.values
        usual = self.weekly_mean(rows)
        running = lfilter([1 - self.smoothing], [1, -self.smoothing], np.nan_to_num(y - usual))
        lags = y[np.maximum(rows[:, None] - [*range(LAGS), self.slots - step, 7 * self.slots - step], 0)]
        columns = (lags, self.weekly_mean(rows + step), usual, y - usual, running, self.calendar_of(rows + step))
        return np.column_stack(columns)


def fit_horizon(grid: WallGrid, x: Doubles2, step: int, stop: int, level: float | None) -> list[lightgbm.Booster]:
    """The point model and, with a ``level``, two quantile models, on targets before row ``stop``. Empty if too few."""
    y = grid.values[step:stop]
    known, quantiles = np.flatnonzero(~np.isnan(y)), () if level is None else ((1 - level) / 2, 1 - (1 - level) / 2)
    if len(known) < _FEWEST_ROWS:
        return []
    data = lightgbm.Dataset(x[known], y[known], params=SETTINGS, free_raw_data=False)
    bands = (lightgbm.train(SETTINGS | {"objective": "quantile", "alpha": q}, data, BAND_TREES) for q in quantiles)
    return [lightgbm.train(SETTINGS | {"objective": "l1"}, data, POINT_TREES), *bands]


def lightgbm_forecasts(history: History, task: Task, origins: Ints) -> Doubles3 | None:
    """By origin, horizon, and then value, lower and upper. It is fitted on what lies before the first origin."""
    grid, by_horizon = WallGrid(history, task.calendar), []
    rows = grid.rows_of(origins)
    for step in task.steps:
        x = grid.features(step)
        if not (models := fit_horizon(grid, x, step, int(rows.min()), task.level)):
            return None
        by_horizon.append(np.column_stack([np.asarray(model.predict(x[rows], num_threads=1)) for model in models]))
    forecasts: Doubles3 = np.maximum(np.stack(by_horizon, axis=1), 0)
    return forecasts
