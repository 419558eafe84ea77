"""A suite's series with readings lost, and with detector faults put in; and the faults found where none were."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.suite import Case, each_case, read_suite
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, HOUR_S, default_horizons
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT, SILENT, STUCK, ZEROS
from kerbcast_tools import terminal
from kerbcast_tools.backtesting.trial import run_bundle
from kerbcast_tools.commands import flags
from kerbcast_tools.history import History
from kerbcast_tools.interface.options import WorkerOptions

_COUNTED = (INCIDENT, "regime_changed")
_LOST_SHARE = 0.15
_FAULT_FROM_S, _FAULT_S = 9 * HOUR_S, 8 * HOUR_S  # on every third day


def _rise_with_losses(content: bytes, test: History) -> float:
    """Over the origins that remain."""
    kept = np.random.default_rng(0).random(len(test.times)) >= _LOST_SHARE
    thinned = replace(test, times=test.times[kept], values=test.values[kept])
    actual = test.at(thinned.times[:, None] + np.array(default_horizons(test.interval_s)))
    whole, lossy = run_bundle(content, test).forecasts[kept], run_bundle(content, thinned).forecasts
    return float(np.nanmean(np.abs(lossy[:, :, 0] - actual)) / np.nanmean(np.abs(whole[:, :, 0] - actual))) - 1


def _states(content: bytes, test: History, fault: str = "") -> tuple[list[tuple[int, str]], list[int]]:
    """When each state was announced, and when each injected fault began."""
    forecaster, announced, began = SeriesForecaster(read_bundle(content, "")), [], dict[int, int]()
    midnight, held = forecaster.task.calendar.midnight(forecaster.task.calendar.date(int(test.times[0]))), 1.0
    for time, value in test.readings():
        turn, within = divmod(time - midnight - _FAULT_FROM_S, 3 * DAY_S)
        if fault and within < _FAULT_S:
            began.setdefault(turn, time)
            if fault == SILENT:
                forecaster.silence(1)
            else:
                forecaster.take(Sample(time, held * (fault == STUCK)))
        else:
            held = value or held
            forecaster.take(Sample(time, value))
        told = (message for message in forecaster.messages() if message["kind"] == "detector")
        announced += [(time, str(message.get("event", message["state"]))) for message in told]
    return announced, list(began.values())


def _row(case: Case) -> list[str]:
    content, test = case.build("auto"), case.test
    untouched = [state for _, state in _states(content, test)[0]]
    row = [case.name, f"{_rise_with_losses(content, test):+.1%}", f"{np.ptp(test.times) / DAY_S:.0f}"]
    row += [str(sum(state in FAULTS for state in untouched)), *(str(untouched.count(each)) for each in _COUNTED)]
    if test.series.variable != "flow":
        return row + [""] * 3
    for fault in (STUCK, ZEROS, SILENT):
        announced, began = _states(content, test, fault)
        delays = [
            at + test.interval_s - start
            for start in began
            for at in [at for at, state in announced if state == fault and 0 <= at - start < _FAULT_S][:1]
        ]
        row.append(f"{len(delays)} of {len(began)}, {np.median(delays) / 60 if delays else 0:.0f} min")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    flags.add_options(parser, WorkerOptions)
    arguments = parser.parse_args()
    rows = each_case(_row, read_suite(arguments.suite), arguments).values()
    headings = ("series", "MAE with losses", "test days", "faults, untouched", *_COUNTED, STUCK, ZEROS, SILENT)
    terminal.console(False).print(terminal.table(headings, sorted(rows)))


if __name__ == "__main__":
    main()
