"""Partial selection and small sorts, free of unpredictable branches."""

import numpy as np

from kerbcast.arrays import Floats, Ints
from kerbcast.compiler.binding import inner

_LOW_BITS = 0xFFFFFFFF


@inner
def make_key(distance: float, position: int) -> int:
    """An integer that orders by distance, then newest first. The bits of non-negative floats sort as they do."""
    bits = np.int64(np.float32(abs(distance)).view(np.int32))
    return int((bits << 32) | (_LOW_BITS - position))


@inner
def key_position(key: int) -> int:
    return _LOW_BITS - (key & _LOW_BITS)


@inner
def key_distance(key: int) -> float:
    return float(np.int32(key >> 32).view(np.float32))


@inner
def select(keys: Ints, count: int, wanted: int) -> None:
    """Move the ``wanted`` smallest of the first ``count`` distinct keys to the front, in no order."""
    low, high = 0, count
    while low < wanted < high:
        part = keys[low:high]
        last = len(part) - 1
        first, middle = part[0], part[last // 2]
        if (first < middle) == (middle < part[last]):
            part[last // 2], part[last] = part[last], middle
        elif (middle < first) == (first < part[last]):
            part[0], part[last] = part[last], first
        pivot = part[last]
        below = np.uint64(0)
        for i in range(last):
            key = part[i]
            part[i] = part[below]
            part[below] = key
            below += np.uint64(key < pivot)
        part[last], part[below] = part[below], pivot
        split = low + int(np.int64(below))
        if split >= wanted:
            high = split
        else:
            low = split + 1


@inner
def sort_keys(keys: Ints, count: int, spare: Ints) -> None:
    """Sort a few distinct keys by counting those below each."""
    for i in range(count):
        rank = 0
        for j in range(count):
            rank += keys[j] < keys[i]
        spare[rank] = keys[i]
    for i in range(count):
        keys[i] = spare[i]


@inner
def rank_values(values: Floats, count: int, ranks: Ints, ordered: Floats) -> None:
    """Each value's rank, with ties in their given order, and the values in rising order."""
    for i in range(count):
        value = values[i]
        rank = 0
        for j in range(count):
            rank += (values[j] < value) | ((values[j] == value) & (j < i))
        ranks[i] = rank
        ordered[rank] = value


@inner
def sample_quantile(ordered: Floats, count: int, probability: float) -> float:
    """Arslan et al., section 2.4: the i-th of N ordered values is the i / (N + 1) quantile."""
    place = min(max(probability * (count + 1), 1.0), float(count))
    below = int(place)
    above = min(below, count - 1)
    return float(ordered[below - 1] + (place - below) * (ordered[above] - ordered[below - 1]))
