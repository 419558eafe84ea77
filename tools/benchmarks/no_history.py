"""A suite's series begun with no history a week before their test windows, beside a LightGBM that had all of it."""

import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.suite import Case, against_lightgbm, print_figures
from kerbcast.cli import main as kerbcast
from kerbcast.clock import DAY_S, LAST_TIME, format_duration
from kerbcast_tools.backtesting.trial import run_bundle

_HEADINGS = ("series", "first week, of naive", "then MAE", "Winkler", "coverage")


def _new_bundle(case: Case) -> bytes:
    series, interval = case.whole.series, format_duration(case.whole.interval_s)
    with tempfile.TemporaryDirectory() as folder:
        what = ["--variable", series.variable, "--interval", interval, "--timezone", case.timezone]
        starter = ["--starter", str(case.starter)] if case.starter else []
        kerbcast(["new", series.station, "-o", folder, *what, "--holidays", case.holidays, *starter])
        return (Path(folder) / series.file_name).read_bytes()


def _figures(case: Case) -> list[float]:
    live = case.whole.between(int(case.test.times[0]) - 7 * DAY_S, LAST_TIME)
    run, week = run_bundle(_new_bundle(case), live), live.between(0, int(case.test.times[0]))
    first_week = []
    for horizon in case.horizons_s:
        actual = week.at(week.times + horizon)
        misses = np.abs(case.at_horizon(run, horizon)[: len(week.times), 0] - actual)
        first_week.append(np.nanmean(misses) / np.abs(week.values - actual)[~np.isnan(misses)].mean())
    later = against_lightgbm(case, replace(run, forecasts=run.forecasts[len(week.times) :]), case.peer())
    return [geometric_mean(first_week), later.mae, later.winkler, later.coverage]


if __name__ == "__main__":
    print_figures(_figures, _HEADINGS, __doc__)
