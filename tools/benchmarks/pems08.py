"""A whole network, scored as the PEMS08 benchmark scores it.

The file has the flows, a column a station, from any time before the benchmark's test split until its end. All stations
are built in one command on what precedes the split, which is then replayed.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.cli import main as kerbcast
from kerbcast.clock import LAST_TIME, format_time, parse_time
from kerbcast.errors import KerbcastError
from kerbcast_tools.backtesting.trial import run_bundle
from kerbcast_tools.commands import flags
from kerbcast_tools.history import History
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.reader import HistoryReader
from kerbcast_tools.interface.options import WorkerOptions
from kerbcast_tools.train.workers import run_jobs

_ZONE, _TEST_FROM = "America/Los_Angeles", parse_time("2016-08-19T12:50:00-07:00")
_HORIZONS_S = np.array([900, 1800, 3600])
_WINDOW = 12  # the published models read this many intervals and forecast as many, so the split's ends have no origin


def _build(histories: list[History], folder: Path, jobs: int) -> None:
    with (folder / "past.csv").open("w") as file:
        file.write("time,station,flow\n")
        for history in histories:
            readings = history.between(0, _TEST_FROM).readings()
            file.writelines(f"{format_time(time)},{history.series.station},{value:g}\n" for time, value in readings)
    settings = ["--timezone", _ZONE, "--holidays", "US-CA", "--horizons", "15m,30m,1h", "--jobs", str(jobs)]
    if kerbcast(["build", str(folder / "past.csv"), "-o", str(folder), *settings]):
        raise SystemExit("the build failed")


def _errors(job: tuple[History, Path]) -> Doubles2:
    """By horizon, the sum of the errors and then their number. A target of zero is left out."""
    test, folder = job
    forecasts = run_bundle((folder / test.series.file_name).read_bytes(), test).forecasts[:, :, 0]
    actual = test.at(test.times[:, None] + _HORIZONS_S)
    first, last = _TEST_FROM + (_WINDOW - 1) * test.interval_s, test.times[-1] - _WINDOW * test.interval_s
    scored = (actual > 0) & ((test.times >= first) & (test.times <= last))[:, None]
    return np.array([np.where(scored, np.abs(forecasts - actual), 0).sum(axis=0), scored.sum(axis=0)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    flags.add_options(parser, WorkerOptions)
    arguments, sums = parser.parse_args(), np.zeros((2, len(_HORIZONS_S)))
    with HistoryReader([arguments.file], Hints(_ZONE, variables=("flow",)), lambda _: None) as reader:
        histories = list(reader.histories())
    with tempfile.TemporaryDirectory() as name:
        _build(histories, Path(name), flags.options_of(arguments)["jobs"])
        jobs = [(history.between(_TEST_FROM, LAST_TIME), Path(name)) for history in histories]
        for (history, _), errors in run_jobs(_errors, jobs, flags.options_of(arguments)["jobs"]):
            if isinstance(errors, KerbcastError):
                raise SystemExit(f"{history.series}: {errors}")
            sums += errors
    print(f"{len(histories)} stations. MAE at 15, 30 and 60 minutes:", *(f"{mae:.2f}" for mae in sums[0] / sums[1]))


if __name__ == "__main__":
    main()
