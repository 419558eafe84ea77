"""Models' accuracy on a suite of real series, as ratios to a LightGBM that is fitted in the same run."""

import argparse
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.suite import Case, read_suite
from kerbcast.clock import DAY_S, Calendar, default_horizons
from kerbcast.errors import KerbcastError
from kerbcast_tools import terminal
from kerbcast_tools.backtest.baselines import look_up
from kerbcast_tools.backtest.lightgbm_peer import WallGrid, lightgbm_forecasts
from kerbcast_tools.backtest.metrics import score
from kerbcast_tools.backtest.trial import Run, run_bundle
from kerbcast_tools.commands import flags
from kerbcast_tools.train.assemble import make_task
from kerbcast_tools.train.workers import run_jobs

_HEADINGS = ("MAE", "of naive", "Winkler", "coverage", "day MAE", "day coverage", "kB")


def _day_figures(case: Case, run: Run, calendar: Calendar) -> list[float]:
    """The day-ahead error over that of the same weekday's median in the eight weeks before, and the coverage."""
    test, grid = case.test, WallGrid(case.whole, calendar)
    days = {start: curve for start, curve in run.days.items() if start > test.times[0] + DAY_S / 2}
    times = np.concatenate([start + test.interval_s * np.arange(len(curve)) for start, curve in days.items()])
    seen = ~np.isnan(actual := look_up(test.times, test.values, times))
    earlier = grid.values[np.maximum(grid.rows_of(times[seen])[:, None] - 7 * grid.slots * np.arange(1, 9), 0)]
    known = ~np.isnan(earlier).all(axis=1)
    median_error = np.abs(np.nanmedian(earlier[known], axis=1) - actual[seen][known]).mean()
    day = score(actual[seen], np.vstack(list(days.values()))[seen], 0.9, 1)
    return [day["mae"] / median_error, day["coverage"]]


def _figures(job: tuple[list[str], Case]) -> list[list[float]]:
    """A row for each model. The peer is fitted here, on the same history."""
    models, case = job
    test, task = case.test, make_task(case.past, replace(case.recipe("auto"), horizons_s=case.horizons_s))
    actual = look_up(test.times, test.values, test.times[:, None] + np.array(case.horizons_s))
    if (peer := lightgbm_forecasts(case.whole, task, test.times)) is None:
        raise KerbcastError("too short for the LightGBM peer")
    table = []
    for content in map(case.build, models):
        run, rows = run_bundle(content, test), []
        for h, horizon in enumerate(case.horizons_s):
            own = run.forecasts[:, default_horizons(test.interval_s).index(horizon)]
            seen = ~np.isnan(actual[:, h] + own[:, 0])
            ours, theirs = (score(actual[seen, h], each[seen], 0.95, 1) for each in (own, peer[:, h]))
            naive = np.abs(actual[:, h] - test.values)[seen].mean()
            ratios = ours["mae"] / theirs["mae"], ours["mae"] / naive, ours["winkler"] / theirs["winkler"]
            rows.append([*ratios, ours["coverage"]])
        short_term = map(geometric_mean, zip(*rows, strict=True))
        table.append([*short_term, *_day_figures(case, run, task.calendar), len(content) / 1000])
    return table


def _row(name: str, figures: list[float]) -> list[str]:
    return [name, f"{figures[0]:.4f}", *(f"{figure:.3f}" for figure in figures[1:-1]), f"{figures[-1]:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("models", nargs="*", default=["auto"])
    flags.add_worker_flags(parser)
    arguments = parser.parse_args()
    cases, console = read_suite(arguments.suite), terminal.console(False)
    found, jobs = {}, [(arguments.models, case) for case in cases]
    for (_, case), table in run_jobs(_figures, jobs, arguments.jobs, arguments.scheduler):
        if isinstance(table, KerbcastError):
            raise SystemExit(f"{case.name}: {table}")
        found[case.name] = table
    for i, model in enumerate(arguments.models):
        figures = {case.name: found[case.name][i] for case in cases}
        figures["geometric mean"] = list(map(geometric_mean, zip(*figures.values(), strict=True)))
        console.print(terminal.table((model, *_HEADINGS), [_row(*entry) for entry in figures.items()]), "")


if __name__ == "__main__":
    main()
