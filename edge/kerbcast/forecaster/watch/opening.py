"""Noticing that a station was counting before its road opened, so that all it has learned is of an empty road."""

import numpy as np

from kerbcast.forecaster.watch.hours import Hours

BUSY_HOURS = 3  # in a row, for the road to be open
_EMPTY_HOURS = 24  # that it must have been seen for, since any road is empty at night
MOST_WHILE_CLOSED = 30  # vehicles in an hour: works traffic, or a loop's noise
_TIMES_BUSIER, _FEWEST_WHEN_OPEN = 4, 40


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
