"""Models' accuracy on a suite of real series, as ratios to a LightGBM that is fitted in the same run."""

import argparse
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import foundation
from benchmarks.suite import Case, against_lightgbm, each_case, print_table, read_suite
from kerbcast.clock import DAY_S, Calendar
from kerbcast_tools import terminal
from kerbcast_tools.backtesting.baselines import WallGrid
from kerbcast_tools.backtesting.scores import score
from kerbcast_tools.backtesting.trial import Run, run_bundle
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.options import WorkerOptions
from kerbcast_tools.train.assemble import make_task

_HEADINGS = ("MAE", "of naive", "Winkler", "coverage", "day MAE", "day coverage", "kB")


def _day_figures(case: Case, run: Run, calendar: Calendar) -> list[float]:
    """The day-ahead error over that of the same weekday's median in the eight weeks before, and the coverage."""
    test, grid = case.test, WallGrid(case.whole, calendar)
    days = {start: curve for start, curve in run.days.items() if start > test.times[0] + DAY_S / 2}
    times = np.concatenate([start + test.interval_s * np.arange(len(curve)) for start, curve in days.items()])
    seen = ~np.isnan(actual := test.at(times))
    earlier = grid.values[np.maximum(grid.rows_of(times[seen])[:, None] - 7 * grid.slots * np.arange(1, 9), 0)]
    known = ~np.isnan(earlier).all(axis=1)
    median_error = np.abs(np.nanmedian(earlier[known], axis=1) - actual[seen][known]).mean()
    day = score(actual[seen], np.vstack(list(days.values()))[seen], 0.9, 1)
    return [day["mae"] / median_error, day["coverage"]]


def _figures(models: list[str], case: Case) -> list[list[float]]:
    """A row for each model."""
    peer, calendar, table = case.peer(), make_task(case.past, case.recipe("auto")).calendar, []
    for content in map(case.build, models):
        run = run_bundle(content, case.test)
        table.append([*against_lightgbm(case, run, peer), *_day_figures(case, run, calendar), len(content) / 1000])
    return table


def _row(name: str, figures: list[float]) -> list[str]:
    return [name, f"{figures[0]:.4f}", *(f"{figure:.3f}" for figure in figures[1:-1]), f"{figures[-1]:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("models", nargs="*", default=["auto"])
    parser.add_argument("--only", metavar="NAME", help="one series of the suite")
    parser.add_argument("--chronos", action="store_true", help=f"compare with {foundation.MODEL} instead, by lead")
    flags.add_options(parser, WorkerOptions)
    arguments = parser.parse_intermixed_args()
    cases = [case for case in read_suite(arguments.suite) if arguments.only in (None, case.name)]
    if arguments.chronos:
        print_table(each_case(foundation.against_chronos, cases, arguments), ("series", *foundation.HEADINGS))
        return
    found, console = each_case(partial(_figures, arguments.models), cases, arguments), terminal.console(False)
    for i, model in enumerate(arguments.models):
        figures = {case.name: found[case.name][i] for case in cases}
        figures["geometric mean"] = list(map(geometric_mean, zip(*figures.values(), strict=True)))
        console.print(terminal.table((model, *_HEADINGS), [_row(*entry) for entry in figures.items()]), "")


if __name__ == "__main__":
    main()
