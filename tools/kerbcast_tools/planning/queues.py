"""The queue behind a lane closure, by the input-output model.

Vehicles arrive evenly through each interval, and leave no faster than the open lanes' capacity. Those that have arrived
and not left are the queue. The last of them waits until all have passed, which takes the queue over the capacity.
"""

import numpy as np

from kerbcast.arrays import Doubles2, Ints2


def queues(arrivals: Doubles2, capacity: float) -> Doubles2:
    """The queue at the end of each interval (column) of each path (row), if there was none before the first.

    ``capacity`` is in vehicles an interval.
    """
    excess = np.cumsum(arrivals - capacity, axis=1)
    waiting: Doubles2 = excess - np.minimum(np.minimum.accumulate(excess, axis=1), 0)
    return waiting


def first_long_queues(arrivals: Doubles2, capacity: float, longest: float) -> Ints2:
    """By path, and by the interval at which a closure begins: the first to end with a queue over ``longest``.

    It is the number of intervals if there is none.
    """
    paths, count = arrivals.shape
    excess = np.hstack([np.zeros((paths, 1)), np.cumsum(arrivals - capacity, axis=1)])
    found = np.full((paths, count + 1), count)
    for start in range(count - 1, -1, -1):
        # That queue either builds up from this very interval, or is the one that a later start would also meet.
        found[:, start] = found[:, start + 1]
        rows = np.flatnonzero(arrivals[:, start] > capacity)
        if len(rows):
            is_over = excess[rows, start + 1 : found[rows, start].max() + 1] - excess[rows, start, None] > longest
            own = np.where(is_over.any(axis=1), start + is_over.argmax(axis=1), count)
            found[rows, start] = np.minimum(found[rows, start], own)
    return found[:, :count]
