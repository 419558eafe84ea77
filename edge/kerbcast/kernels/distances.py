"""Distances between two trajectories: Arslan et al., section 2.2."""

import math
from typing import NamedTuple

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.compiler.binding import inner

DISTANCES = ("weighted", "lp", "sup", "head-tail", "cosine", "pearson", "spearman", "canberra", "subsequence")
WEIGHTED, LP, SUP, HEAD_TAIL, COSINE, PEARSON, SPEARMAN, CANBERRA, SUBSEQUENCE = range(len(DISTANCES))


class Metric(NamedTuple):
    """Which distance to use, as an index into DISTANCES, and its parameters."""

    kind: int
    power: float  # p of the Lp distance
    head: int  # values compared at the old end by head-tail
    tail: int  # and at the new end
    epsilon: float  # values this close match, in a common subsequence
    delta: int  # if they are at most this many places apart


@inner
def _weighted(x: Doubles, y: Doubles, size: int) -> float:
    """Weights rise linearly to the newest value. NaN is missing: Habtemichael and Cetin, equation 10."""
    total, valid = 0.0, 0
    for i in range(size):
        gap = x[i] - y[i]
        if not math.isnan(gap):
            total += (i + 1) * gap * gap
            valid += 1
    return math.sqrt(total / (size * (size + 1) / 2) * size / valid) if valid else math.inf


@inner
def _angle(x: Doubles, y: Doubles, size: int, centred: bool) -> float:
    """One less the cosine, or less Pearson's correlation if ``centred``, over the places where neither is NaN."""
    mean_x = mean_y = xy = xx = yy = 0.0
    valid = 0
    for i in range(size):
        if not math.isnan(x[i] + y[i]):
            valid += 1
            mean_x += x[i] * centred
            mean_y += y[i] * centred
    if not valid:
        return math.inf
    for i in range(size):
        a, b = x[i] - mean_x / valid, y[i] - mean_y / valid
        if not math.isnan(a + b):
            xy += a * b
            xx += a * a
            yy += b * b
    if xx < 1e-18 or yy < 1e-18:  # undefined: two flat trajectories are alike, and one is like nothing
        return 0.0 if max(xx, yy) < 1e-18 else 1.0
    return max(1.0 - xy / math.sqrt(xx * yy), 0.0)


@inner
def _mid_ranks(x: Doubles, size: int, out: Doubles) -> None:
    for i in range(size):
        out[i] = 0.0
        for j in range(size):
            out[i] += (x[j] < x[i]) + 0.5 * (x[j] == x[i])


@inner
def _subsequence(x: Doubles, y: Doubles, size: int, metric: Metric, row: Doubles) -> float:
    """One less the share of values in the longest common subsequence."""
    for j in range(size + 1):
        row[j] = 0.0
    for i in range(size):
        diagonal = 0.0
        for j in range(size):
            above = row[j + 1]
            match = abs(x[i] - y[j]) < metric.epsilon and abs(i - j) <= metric.delta
            row[j + 1] = diagonal + 1.0 if match else max(above, row[j])
            diagonal = above
    return float(1.0 - row[size] / size)


@inner
def distance(x: Doubles, y: Doubles, size: int, metric: Metric, work: Doubles2) -> float:
    """Between the first ``size`` values, oldest first. ``work`` has two rows longer than that."""
    kind = metric.kind
    if kind == WEIGHTED:
        return _weighted(x, y, size)
    if kind == COSINE or kind == PEARSON:  # noqa: SIM109
        return _angle(x, y, size, kind == PEARSON)
    if kind == SPEARMAN:
        _mid_ranks(x, size, work[0])
        _mid_ranks(y, size, work[1])
        return _angle(work[0], work[1], size, size > 0)
    if kind == SUBSEQUENCE:
        return _subsequence(x, y, size, metric, work[0])
    total = 0.0
    for i in range(size):
        gap = abs(x[i] - y[i])
        if kind == LP:
            total += gap * gap if metric.power == 2.0 else gap**metric.power
        elif kind == SUP:
            total = max(total, gap)
        elif kind == HEAD_TAIL:
            total += gap if i < metric.head or i >= size - metric.tail else 0.0
        elif gap > 0:
            total += gap / (abs(x[i]) + abs(y[i]))
    return total ** (1.0 / metric.power) if kind == LP else total
