"""The little linear algebra and sorting that kernels need.

numba's own algebra calls SciPy, which the device lacks. The selection and the sorts have no unpredictable branches.
"""

import math

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Floats, Ints
from kerbcast.compiler.binding import inner
from kerbcast.compiler.simd import VECTOR_WIDTH, vector_dot

_LOW_BITS = 0xFFFFFFFF


@inner
def dot(left: Doubles, right: Doubles, count: int) -> float:
    total = vector_dot(left, right, count // VECTOR_WIDTH) if count >= VECTOR_WIDTH else 0.0
    for i in range(max(count - count % VECTOR_WIDTH, 0), count):
        total += left[i] * right[i]
    return total


@inner
def mean_of(row: Doubles, count: int) -> float:
    """Four sums are kept, so that no addition waits for the one before it."""
    a = b = c = d = 0.0
    for i in range(count // 4):
        a, b, c, d = a + row[4 * i], b + row[4 * i + 1], c + row[4 * i + 2], d + row[4 * i + 3]
    for value in row[count - count % 4 : count]:
        a += value
    return float((a + b) + (c + d)) / count


@inner
def centre(row: Doubles, count: int) -> float:
    """Subtract the mean, and return it."""
    mean = mean_of(row, count)
    for i in range(count):
        row[i] -= mean
    return mean


@inner
def gram(rows: Doubles2, size: int, count: int, out: Doubles2) -> None:
    """The lower triangle of the products of the first ``size`` rows."""
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = dot(rows[i], rows[j], count)


@inner
def cholesky(matrix: Doubles2, size: int, ridge: float, factor: Doubles2) -> None:
    """Factor ``matrix + ridge I`` from its lower triangle. A direction with no variance is left out."""
    for i in range(size):
        for j in range(i):
            factor[i, j] = (matrix[i, j] - dot(factor[i], factor[j], j)) / factor[j, j]
        rest = matrix[i, i] + ridge - dot(factor[i], factor[i], i)
        factor[i, i] = math.sqrt(rest) if rest > 1e-10 * matrix[i, i] + 1e-18 else 1e30


@inner
def solve(factor: Doubles2, size: int, vector: Doubles) -> None:
    """Solve in place, given the Cholesky factor."""
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i], vector, i)) / factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for j in range(i):
            vector[j] -= factor[i, j] * vector[i]


@inner
def decay(x: float) -> float:
    """exp(-x) for x >= 0, to 1e-9, from arithmetic alone: it vectorises, and no maths library can change it."""
    u = min(x, 40.0) * (-1.0 / 128.0)
    y = 1.0 + u * (1.0 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720))))))
    for _ in range(7):
        y *= y
    return y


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
def _count_below(keys: Ints, count: int, key: int) -> int:
    below = 0
    for j in range(count):
        below += keys[j] < key
    return below


@inner
def sort_keys(keys: Ints, count: int, spare: Ints) -> None:
    """Sort a few distinct keys by counting those below each."""
    for i in range(count):
        spare[_count_below(keys, count, keys[i])] = keys[i]
    for i in range(count):
        keys[i] = spare[i]


@inner
def rank_values(values: Floats, count: int, ranks: Ints, ordered: Floats, keys: Ints) -> None:
    """Each value's rank, with ties in their given order, and the values in rising order. None may be negative.

    ``keys`` is space to work in.
    """
    for i in range(count):
        keys[i] = make_key(values[i], count - i)
    for i in range(count):
        rank = ranks[i] = _count_below(keys, count, keys[i])
        ordered[rank] = values[i]


@inner
def sample_quantile(ordered: Floats, count: int, probability: float) -> float:
    """Arslan et al., section 2.4: the i-th of N ordered values is the i / (N + 1) quantile."""
    place = min(max(probability * (count + 1), 1.0), float(count))
    below = int(place)
    above = min(below, count - 1)
    return float(ordered[below - 1] + (place - below) * (ordered[above] - ordered[below - 1]))
