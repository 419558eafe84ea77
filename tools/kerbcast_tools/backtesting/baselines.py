"""What an engineer would try first. Each forecast uses only what was known at its origin."""

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, Calendar
from kerbcast_tools.history import History, look_up

WEEK_S = 7 * DAY_S
_LAGS = 12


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
