"""A folder of real series with test windows. docs/accuracy.md describes its files."""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple, TypeVar

import numpy as np

from kerbcast.arrays import Doubles2, Doubles3
from kerbcast.clock import LAST_TIME, default_horizons, parse_time
from kerbcast.errors import KerbcastError
from kerbcast_tools import terminal
from kerbcast_tools.backtesting.baselines import lightgbm_forecasts
from kerbcast_tools.backtesting.scores import score
from kerbcast_tools.backtesting.trial import Run
from kerbcast_tools.commands import flags
from kerbcast_tools.history import History
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.reader import HistoryReader
from kerbcast_tools.interface.options import WorkerOptions
from kerbcast_tools.train.assemble import make_task, train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model
from kerbcast_tools.train.starter_file import load_starters
from kerbcast_tools.train.workers import run_jobs

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Case:
    """One real series, cut into the history to build on and the test window."""

    name: str
    whole: History
    past: History
    test: History
    timezone: str
    holidays: str
    starter: Path | None = None  # a file to use in place of the packaged starter

    @property
    def horizons_s(self) -> tuple[int, ...]:
        """Those that are scored: 15, 30 and 60 minutes, as far as the interval divides them."""
        return tuple(horizon for horizon in (900, 1800, 3600) if horizon % self.past.interval_s == 0)

    def recipe(self, model: str) -> Recipe:
        return Recipe(self.timezone, parse_model(model), self.holidays)

    def build(self, model: str) -> bytes:
        starter = load_starters(self.starter)[self.past.series.variable]
        return train_bundle(self.past, self.recipe(model), starter=starter)

    def at_horizon(self, run: Run, horizon_s: int) -> Doubles2:
        """The value, lower and upper bound from each origin."""
        return run.forecasts[:, default_horizons(self.whole.interval_s).index(horizon_s)]

    def peer(self) -> Doubles3:
        """The forecasts of a LightGBM that is fitted on the same history, at the horizons that are scored."""
        task = make_task(self.past, replace(self.recipe("auto"), horizons_s=self.horizons_s))
        if (forecasts := lightgbm_forecasts(self.whole, task, self.test.times)) is None:
            raise KerbcastError("too short for the LightGBM peer")
        return forecasts


class Ratios(NamedTuple):
    """Geometric means over the horizons. The errors are shares of the peer's, or of repeating the last reading."""

    mae: float
    of_naive: float
    winkler: float
    coverage: float


def against_lightgbm(case: Case, run: Run, peer: Doubles3) -> Ratios:
    test, rows = case.test, []
    for h, horizon in enumerate(case.horizons_s):
        actual, own = test.at(test.times + horizon), case.at_horizon(run, horizon)
        seen = ~np.isnan(actual + own[:, 0])
        ours, theirs = (score(actual[seen], each[seen], 0.95, 1) for each in (own, peer[:, h]))
        naive = np.abs(actual - test.values)[seen].mean()
        ratios = ours["mae"] / theirs["mae"], ours["mae"] / naive, ours["winkler"] / theirs["winkler"]
        rows.append([*ratios, ours["coverage"]])
    return Ratios(*map(geometric_mean, zip(*rows, strict=True)))


def each_case(
    function: Callable[[Case], _Result], cases: list[Case], workers: argparse.Namespace
) -> dict[str, _Result]:
    """By name, in the suite's order. ``workers`` has the flags --jobs and --scheduler."""
    found = {}
    for case, result in run_jobs(function, cases, flags.options_of(workers)["jobs"], workers.scheduler):
        if isinstance(result, KerbcastError):
            raise SystemExit(f"{case.name}: {result}")
        found[case.name] = result
    return {case.name: found[case.name] for case in cases}


def read_suite(folder: Path) -> list[Case]:
    cases = []
    for name, facts in json.loads((folder / "suite.json").read_text()).items():
        with HistoryReader([str(folder / f"{name}.csv.gz")], Hints(facts["timezone"]), lambda _: None) as reader:
            (history,), cut = reader.histories(), parse_time(facts["test_from"])
        halves = history.between(0, cut), history.between(cut, LAST_TIME)
        cases.append(Case(name, history, *halves, facts["timezone"], facts["holidays"]))
    return cases


def print_figures(function: Callable[[Case], list[float]], headings: tuple[str, ...], description: str | None) -> None:
    """A whole command, which prints a row for each series of the suite that it is given, and their geometric means."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("suite", type=Path)
    parser.add_argument("--starter", type=Path, metavar="FILE", help="in place of the packaged one")
    flags.add_options(parser, WorkerOptions)
    arguments = parser.parse_args()
    cases = [replace(case, starter=arguments.starter) for case in read_suite(arguments.suite)]
    print_table(each_case(function, cases, arguments), headings)


def print_table(figures: dict[str, list[float]], headings: tuple[str, ...]) -> None:
    """A row for each series, and their geometric means."""
    figures["geometric mean"] = list(map(geometric_mean, zip(*figures.values(), strict=True)))
    rows = [[name, *(f"{figure:.3f}" for figure in row)] for name, row in figures.items()]
    terminal.console(False).print(terminal.table(headings, rows))
