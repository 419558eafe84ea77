"""Days ahead on M_DENSE, Madrid's 30 hourly counts of 2018 and 2019, as GIFT-Eval and fev-bench score it.

The file has a column for each station, and local hours that are written as UTC. Each series is built once, before the
first window, and then fed the readings as a box would be.
"""

import argparse
from typing import NamedTuple

import numpy as np

from kerbcast.bundle import read_bundle
from kerbcast.clock import HOUR_S
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast_tools.commands import flags
from kerbcast_tools.history import History
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.reader import HistoryReader
from kerbcast_tools.interface.options import WorkerOptions
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model
from kerbcast_tools.train.workers import run_jobs

_TWO_DAYS, _WEEK = 48, 168
_WINDOWS = {_TWO_DAYS: 20, _WEEK: 10}  # by their hours; they lie end to end, up to the last reading
_DECILES = np.arange(1, 10) / 10


class Scores(NamedTuple):
    """One series' MASE for each length of window, and over the two-day ones its pinball loss and its readings' sum."""

    two_days: float
    week: float
    pinball: float
    total: float


def _scores(job: tuple[History, str]) -> Scores:
    history, holidays = job
    values, first = history.values, len(history.times) - _WEEK * _WINDOWS[_WEEK]
    content = train_bundle(history.between(0, int(history.times[first])), Recipe("UTC", parse_model("auto"), holidays))
    forecaster = SeriesForecaster(read_bundle(content, "M_DENSE"))
    mase: dict[int, list[float]] = {hours: [] for hours in _WINDOWS}
    pinball = 0.0
    for at, (time, value) in enumerate(history.readings()[first:], first):
        for hours, windows in _WINDOWS.items():
            if (len(values) - at) in range(hours, hours * windows + 1, hours):
                outlook, actual = forecaster.outlook(hours * HOUR_S, _DECILES.tolist()), values[at : at + hours]
                daily_change = np.abs(values[24:at] - values[: at - 24]).mean()
                mase[hours].append(np.abs(actual - outlook.value).mean() / daily_change)
                misses = actual[:, None] - outlook.quantiles
                pinball += (misses * (_DECILES - (misses < 0))).mean(axis=1).sum() * (hours == _TWO_DAYS)
        forecaster.feed(Sample(time, value))
    total = values[-_TWO_DAYS * _WINDOWS[_TWO_DAYS] :].sum()
    return Scores(float(np.mean(mase[_TWO_DAYS])), float(np.mean(mase[_WEEK])), pinball, total)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--holidays", default="", help="ES-MD for Madrid's")
    flags.add_options(parser, WorkerOptions)
    arguments = parser.parse_args()
    with HistoryReader([arguments.file], Hints("UTC", variables=("flow",)), lambda _: None) as reader:
        jobs, found = [(history, arguments.holidays) for history in reader.histories()], []
    for (history, _), scores in run_jobs(_scores, jobs, flags.options_of(arguments)["jobs"], arguments.scheduler):
        if isinstance(scores, KerbcastError):
            raise SystemExit(f"{history.series}: {scores}")
        found.append(scores)
    two_days, week, pinball, total = np.mean(found, axis=0)
    print(f"{len(found)} series. 48 h: MASE {two_days:.3f}, CRPS {2 * pinball / total:.3f}. 168 h: MASE {week:.3f}")


if __name__ == "__main__":
    main()
