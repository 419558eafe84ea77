"""The little linear algebra that kernels need; numba's own calls SciPy, which the device lacks."""

import math

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.compiler.binding import inner
from kerbcast.compiler.simd import VECTOR_WIDTH, vector_dot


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
