"""Models' accuracy on a suite of real series, as ratios to its LightGBM peer."""

import argparse
from itertools import product
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.suite import Case, read_suite
from kerbcast.clock import DAY_S, default_horizons
from kerbcast.errors import KerbcastError
from kerbcast_tools import terminal
from kerbcast_tools.backtest.baselines import look_up
from kerbcast_tools.backtest.metrics import score
from kerbcast_tools.backtest.trial import run_bundle
from kerbcast_tools.commands import flags
from kerbcast_tools.train.workers import run_jobs

_HEADINGS = ("MAE", "of naive", "Winkler", "coverage", "day MAE", "day coverage", "kB")


def _figures(job: tuple[str, Case]) -> list[float]:
    model, case = job
    test, content = case.test, case.build(model)
    run, rows = run_bundle(content, test), []
    for horizon, peers in case.peers["horizons"].items():
        actual = look_up(test.times, test.values, test.times + int(horizon))
        seen, h = ~np.isnan(actual), default_horizons(test.interval_s).index(int(horizon))
        ours, peer = score(actual[seen], run.forecasts[seen, h], 0.95, 1), peers["lightgbm"]
        ratios = ours["mae"] / peer["mae"], ours["mae"] / peers["naive"]["mae"], ours["winkler"] / peer["winkler"]
        rows.append([*ratios, ours["coverage"]])
    days = {start: curve for start, curve in run.days.items() if start > test.times[0] + DAY_S / 2}
    times = np.concatenate([start + test.interval_s * np.arange(len(curve)) for start, curve in days.items()])
    seen = ~np.isnan(actual := look_up(test.times, test.values, times))
    day = score(actual[seen], np.vstack(list(days.values()))[seen], 0.9, 1)
    day_ratio = day["mae"] / case.peers["day_ahead"]["weekly_median"]
    return [*map(geometric_mean, zip(*rows, strict=True)), day_ratio, day["coverage"], len(content) / 1000]


def _row(name: str, figures: list[float]) -> list[str]:
    return [name, f"{figures[0]:.4f}", *(f"{figure:.3f}" for figure in figures[1:-1]), f"{figures[-1]:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("models", nargs="*", default=["auto"])
    flags.add_worker_flags(parser)
    arguments = parser.parse_args()
    cases, console = read_suite(arguments.suite), terminal.console(False)
    found: dict[str, dict[str, list[float]]] = {model: {} for model in arguments.models}
    for (model, case), figures in run_jobs(_figures, product(found, cases), arguments.jobs, arguments.scheduler):
        if isinstance(figures, KerbcastError):
            raise SystemExit(f"{model} on {case.name}: {figures}")
        found[model][case.name] = figures
        if len(found[model]) == len(cases):
            rows = [_row(case.name, found[model][case.name]) for case in cases]
            rows.append(_row("geometric mean", list(map(geometric_mean, zip(*found[model].values(), strict=True)))))
            console.print(terminal.table((model, *_HEADINGS), rows), "")


if __name__ == "__main__":
    main()
