"""A box left alone for years on one bundle, against a LightGBM that is retrained every four weeks. An hour ahead."""

import numpy as np

from benchmarks.suite import Case, print_figures
from kerbcast.arrays import Doubles
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast_tools.backtesting.baselines import WallGrid, fit_horizon
from kerbcast_tools.backtesting.trial import run_bundle
from kerbcast_tools.train.assemble import make_task

_WEEK_S = 7 * DAY_S
_RETRAINED_S = 4 * _WEEK_S
_HEADINGS = ("series", "years", "MAE", "MAE, last half year", "worst week", "coverage")


def _retrained_peer(case: Case) -> Doubles:
    """Each model is fitted on all that came before its four weeks."""
    grid = WallGrid(case.whole, make_task(case.past, case.recipe("auto")).calendar)
    step, rows = HOUR_S // case.whole.interval_s, grid.rows_of(case.test.times)
    x, turns = grid.features(step), (case.test.times - case.test.times[0]) // _RETRAINED_S
    forecasts = np.zeros(len(rows))
    for turn in np.unique(turns):
        own = rows[turns == turn]
        (model,) = fit_horizon(grid, x, step, int(own.min()), None)
        forecasts[turns == turn] = np.maximum(np.asarray(model.predict(x[own], num_threads=1)), 0)
    return forecasts


def _figures(case: Case) -> list[float]:
    test = case.test
    value, lower, upper = case.at_horizon(run_bundle(case.build("auto"), test), HOUR_S).T
    actual = test.at(test.times + HOUR_S)
    seen = ~np.isnan(actual + value)
    ours, theirs = np.abs(value - actual)[seen], np.abs(_retrained_peer(case) - actual)[seen]
    weeks = (test.times[seen] - test.times[0]) // _WEEK_S
    is_mostly_seen = np.bincount(weeks) * test.interval_s > _WEEK_S / 2
    by_week = np.bincount(weeks, ours)[is_mostly_seen] / np.bincount(weeks, theirs)[is_mostly_seen]
    late, coverage = weeks > weeks[-1] - 26, ((lower <= actual) & (actual <= upper))[seen].mean()
    years = np.ptp(test.times) / DAY_S / 365.25
    return [years, ours.sum() / theirs.sum(), ours[late].sum() / theirs[late].sum(), by_week.max(), coverage]


if __name__ == "__main__":
    print_figures(_figures, _HEADINGS, __doc__)
