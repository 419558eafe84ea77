"""A folder of real series with test windows. docs/accuracy.md describes its files."""

import json
from dataclasses import dataclass
from pathlib import Path

from kerbcast.clock import LAST_TIME, parse_time
from kerbcast_tools.history import History
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.reader import HistoryReader
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model


@dataclass(frozen=True)
class Case:
    """One real series, cut into the history to build on and the test window."""

    name: str
    whole: History
    past: History
    test: History
    timezone: str
    holidays: str

    @property
    def horizons_s(self) -> tuple[int, ...]:
        """Those that are scored: 15, 30 and 60 minutes, as far as the interval divides them."""
        return tuple(horizon for horizon in (900, 1800, 3600) if horizon % self.past.interval_s == 0)

    def recipe(self, model: str) -> Recipe:
        return Recipe(self.timezone, parse_model(model), self.holidays)

    def build(self, model: str) -> bytes:
        return train_bundle(self.past, self.recipe(model))


def read_suite(folder: Path) -> list[Case]:
    cases = []
    for name, facts in json.loads((folder / "suite.json").read_text()).items():
        with HistoryReader([str(folder / f"{name}.csv.gz")], Hints(facts["timezone"]), lambda _: None) as reader:
            (history,), cut = reader.histories(), parse_time(facts["test_from"])
        halves = history.between(0, cut), history.between(cut, LAST_TIME)
        cases.append(Case(name, history, *halves, facts["timezone"], facts["holidays"]))
    return cases
