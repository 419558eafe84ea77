"""Noticing that a new station's first readings were not of its road: they were a test, or it had not opened yet."""

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import DAY_S
from kerbcast.forecaster.watch.level import Hours
from kerbcast.variables import Variable

BUSY_HOURS = 3  # in a row, for the road to be open
_EMPTY_HOURS = 24  # that it must have been seen for, since any road is empty at night
MOST_WHILE_CLOSED = 30  # vehicles in an hour: works traffic, or a loop's noise
_TIMES_BUSIER, _FEWEST_WHEN_OPEN = 4, 40
_MOST_TRIALS = 3  # made-up readings that someone may send to try a box out
_WITNESSES = 2  # readings after them that they are held against
_CHANCE_OF_A_COUNT = 2.0  # the square roots of two counts can differ by this much by chance


def count_trial_readings(times: Ints, values: Doubles, variable: Variable) -> int:
    """How many of a station's first readings look like someone's test. The profile starts from the first reading.

    They do if a day passed before the next reading, or if each is over twice or under half of the next two. A real
    reading that is taken for a test is no loss.
    """
    for count in range(min(_MOST_TRIALS, len(values) - _WITNESSES), 0, -1):
        trials, witnesses = values[:count, None], values[count : count + _WITNESSES]
        is_odd = (trials > 2 * witnesses) | (witnesses > 2 * trials)
        if variable.is_count:
            is_odd &= np.abs(np.sqrt(trials) - np.sqrt(witnesses)) > _CHANCE_OF_A_COUNT
        if is_odd.all() or times[count] - times[count - 1] > DAY_S:
            return count
    return 0


def opening_time(hours: Hours) -> int | None:
    """When the road opened, if these hours are all of a flow's past and end with its first busy ones."""
    vehicles = hours.means * hours.readings.shape[1]
    busy = np.flatnonzero(vehicles > MOST_WHILE_CLOSED)
    if not len(busy) or hours.last(BUSY_HOURS).seen < BUSY_HOURS:
        return None
    closed = vehicles[: busy[0]][np.isfinite(vehicles[: busy[0]])]
    if len(closed) < _EMPTY_HOURS or len(vehicles) - busy[0] > 24:
        return None
    is_open = vehicles[-BUSY_HOURS:].min() >= max(_TIMES_BUSIER * closed.max(), _FEWEST_WHEN_OPEN)
    return int(hours.starts[min(busy[0] + 1, len(vehicles) - 1)]) if is_open else None
