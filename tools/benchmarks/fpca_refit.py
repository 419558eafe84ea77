"""``fpca``'s day-ahead error with its ARIMA fitted once, against refitting it daily on 14 days as the thesis does."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.suite import Case, read_suite
from kerbcast.kernels.layout import PLAIN
from kerbcast.methods.day_curve import day_rows
from kerbcast_tools.train.assemble import make_task
from kerbcast_tools.train.day_curve import principal_components, spline_basis
from kerbcast_tools.train.profile import start_bank
from kerbcast_tools.train.sarima import LAG_DAYS, forecast_weights

_DAYS = 14  # both the thesis's window, and how many of the last days before the test window are forecast


def _errors(case: Case) -> list[float]:
    bank = start_bank(make_task(case.past, case.recipe("fpca")), case.past, PLAIN, False, True, tune=False)[1].bank
    rows = day_rows(bank, np.arange(bank.day_of(bank.warm), bank.day_of(bank.head)), False)
    rows -= rows[:-_DAYS].mean(axis=0)
    components = principal_components(rows[:-_DAYS], spline_basis(bank.slots, 32), 0.9, 12)
    scores = rows @ components.T
    once, misses = [forecast_weights(column[:-_DAYS]) for column in scores.T], []
    for day in range(len(rows) - _DAYS, len(rows)):
        daily, past = [forecast_weights(column[:day], _DAYS) for column in scores.T], scores[:day][::-1][:LAG_DAYS].T
        misses.append([np.abs((past * each).sum(axis=1) @ components - rows[day]).mean() for each in (once, daily)])
    return list(np.mean(misses, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path)
    parser.add_argument("names", nargs="+", help="series of the suite with at least ten weeks of history")
    arguments = parser.parse_args()
    for case in read_suite(arguments.suite):
        if case.name in arguments.names:
            print("{}: fitted once {:.2f}, refitted daily {:.2f}".format(case.name, *_errors(case)), flush=True)


if __name__ == "__main__":
    main()
