"""How often real totals and queues lie where the sample paths put them. Each figure should be near its heading's.

Every other midnight of the test, it draws the paths of the coming week. The queue is that behind a closure whose
capacity is twice the history's mean flow. Intervals with no reading are left out of both the paths and the truth.
"""

from datetime import datetime

import numpy as np

from benchmarks.suite import Case, print_figures
from kerbcast import Forecaster
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, load_zone
from kerbcast_tools.planning.closures import queues

_HEADINGS = ("series", "day's total in 80 % band", "week's total in 80 % band", "queue under 90 % bound")
_PATHS, _WEEK_S = 200, 7 * DAY_S
_CAPACITY = 2.0  # times the mean flow
_LEAST_READ = 0.9  # of a day or a week, for it to be scored


def _figures(case: Case) -> list[float]:
    forecaster, zone = Forecaster(read_bundle(case.build("auto"), case.name)), load_zone(case.timezone)
    interval_s, capacity = case.test.interval_s, _CAPACITY * float(case.past.values.mean())
    in_a_day, hits = DAY_S // interval_s, []
    for time, value in case.test.readings():
        forecaster.feed(time, value)
        start = datetime.fromtimestamp(time + interval_s, zone)
        if start.hour or start.minute or start.toordinal() % 2:
            continue
        truth = case.test.at(time + np.arange(interval_s, _WEEK_S + 1, interval_s))
        if min((is_read := ~np.isnan(truth)).mean(), is_read[:in_a_day].mean()) < _LEAST_READ:
            continue
        weeks = np.where(is_read, np.vstack([truth, forecaster.paths(_WEEK_S, _PATHS)]), 0.0)
        days = weeks[:, :in_a_day]
        outcomes = np.column_stack([days.sum(axis=1), weeks.sum(axis=1), queues(days, capacity, capacity).max(axis=1)])
        real, (low, high) = outcomes[0], np.quantile(outcomes[1:], [0.1, 0.9], axis=0)
        hits.append((real <= high) & (real >= [low[0], low[1], 0]))
    return list(np.mean(hits, axis=0))


if __name__ == "__main__":
    print_figures(_figures, _HEADINGS, __doc__)
