"""Comparing trajectories, and making one forecast from the continuations of the nearest.

- Distances: Arslan et al., section 2.2.
- Outlier rules and weights: Arslan et al., sections 4.3 and 5.1; Habtemichael and Cetin, equations 5 and 6.
- Local regression on one query's neighbours: Arslan et al., section 5.2, with a ridge penalty added.
"""

import math
from typing import NamedTuple

from kerbcast.arrays import Columns, Doubles, Doubles2, Floats, Ints, Ints2
from kerbcast.compiler.binding import inner
from kerbcast.kernels.algebra import centre, cholesky, dot, gram, key_distance, key_position, mean_of, solve
from kerbcast.kernels.layout import FILLED, FROM_TARGET, INDEX, OFFSET, TRACK, View, feature_value, read_past

DISTANCES = ("weighted", "lp", "sup", "head-tail", "cosine", "pearson", "spearman", "canberra", "subsequence")
WEIGHTED, LP, SUP, HEAD_TAIL, COSINE, PEARSON, SPEARMAN, CANBERRA, SUBSEQUENCE = range(len(DISTANCES))

OUTLIER_RULES = ("none", "winsorise", "z-score", "tail")
KEEP_ALL, WINSORISE, Z_SCORE, TAIL = range(len(OUTLIER_RULES))
WEIGHTINGS = ("f1", "f2", "f3", "f4", "f5", "g1", "g2", "g3", "g4", "rank-exponent", "regression")
F1, F2, F3, F4, F5, G1, G2, G3, G4, RANK_EXPONENT, REGRESSION = range(len(WEIGHTINGS))

POINT, ERROR = 3, 4  # its columns in the neighbours' output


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


class VoteSettings(NamedTuple):
    """The outlier rule and the weighting, as indices into OUTLIER_RULES and WEIGHTINGS, and their parameters."""

    outliers: int
    z_limit: float
    low_cut: float  # removed from each tail: a share if below 1, else a count
    high_cut: float
    weighting: int
    exponent: float
    by_rank: Doubles2  # REGRESSION: for each horizon, a weight for each rank and then an intercept


@inner
def weigh(voting: VoteSettings, keys: Ints, count: int, weights: Doubles) -> None:
    """``keys`` are the neighbours, nearest first."""
    kind = voting.weighting
    for k in range(count):
        x, d = float(count - k), key_distance(keys[k])
        if kind == F2:
            weights[k] = x
        elif kind == F3:
            weights[k] = math.sqrt(x)
        elif F4 <= kind <= F5:
            weights[k] = math.log(1 + x) * (math.log(1 + x) if kind == F5 else 1.0)
        elif G1 <= kind <= G4:
            root = math.sqrt(d)
            weights[k] = 1 / (0.01 + (d if kind == G1 else root if kind == G2 else d * root if kind == G3 else d * d))
        else:
            weights[k] = x**voting.exponent if kind == RANK_EXPONENT else 1.0


@inner
def vote(
    voting: VoteSettings, horizon: int, values: Floats, ranks: Ints, ordered: Floats, weights: Doubles, count: int
) -> float:
    """``values`` are nearest first; ``ranks`` and ``ordered`` are their order by size."""
    floor, ceiling, lowest, highest = -math.inf, math.inf, 0, count - 1
    mean, allowed = 0.0, math.inf
    if voting.outliers == WINSORISE and count > 2:
        floor, ceiling = ordered[1], ordered[count - 2]
    elif voting.outliers == TAIL:
        lowest = int(voting.low_cut * count if voting.low_cut < 1 else voting.low_cut)
        highest -= int(voting.high_cut * count if voting.high_cut < 1 else voting.high_cut)
        if lowest > highest:
            lowest, highest = (count - 1) // 2, count // 2
    elif voting.outliers == Z_SCORE:
        squares = 0.0
        for k in range(count):
            mean += float(values[k]) / count
        for k in range(count):
            squares += (values[k] - mean) * (values[k] - mean)
        allowed = voting.z_limit * math.sqrt(squares / count) + 1e-9
    total = weight = 0.0
    for k in range(count):
        if lowest <= ranks[k] <= highest and abs(values[k] - mean) <= allowed:
            total += weights[k] * min(max(values[k], floor), ceiling)
            weight += weights[k]
    average = total / weight if weight > 0 else float(ordered[count // 2])
    if voting.weighting != REGRESSION or count != voting.by_rank.shape[1] - 1:
        return average
    total = float(voting.by_rank[horizon, count])
    for k in range(count):  # a fitted weight belongs to its rank, so an outlier is replaced rather than removed
        kept = lowest <= ranks[k] <= highest and abs(values[k] - mean) <= allowed
        total += voting.by_rank[horizon, k] * (min(max(values[k], floor), ceiling) if kept else average)
    return total


class Regression(NamedTuple):
    """The regression's settings, and its scratch space."""

    neighbours: int  # how many are fitted; 0 for no regression
    features: Ints2  # only the last may move with the horizon
    penalty: float  # as a share of the inputs' mean variance
    rows: Doubles2  # work: features + 1 rows of that many
    square: Doubles2  # work: 2 features + 2 rows of features


@inner
def regress(view: View, origin: int, keys: Ints, count: int, fit: Regression, out: Columns, n: int) -> None:
    """Write each horizon's forecast, and the mean absolute residual of its fit."""
    features, rows, size = fit.features, fit.rows, len(fit.features)
    products, factor = fit.square[:size], fit.square[size : 2 * size]
    query, weights, target = fit.square[2 * size], fit.square[2 * size + 1], rows[size]
    for h in range(len(view.steps)):
        step = view.steps[h]
        for i in range(size - 1 if h else 0, size):  # all horizons share the products of the other inputs
            track, shift = features[i, TRACK], features[i, OFFSET] + features[i, FROM_TARGET] * step
            for k in range(count):
                rows[i, k] = key_position(keys[k])
            read_past(view, track, shift, count, rows[i])
            query[i] = feature_value(view, features, i, origin, step) - centre(rows[i], count)
        if h:
            for i in range(size):
                products[size - 1, i] = dot(rows[size - 1], rows[i], count)
        else:
            gram(rows, size, count, products)
        for k in range(count):
            target[k] = view.tracks[FILLED, (key_position(keys[k]) + step) & INDEX]
        mean, trace = centre(target, count), 0.0
        for i in range(size):
            weights[i] = dot(rows[i], target, count)
            trace += products[i, i]
        cholesky(products, size, fit.penalty * trace / size, factor)
        solve(factor, size, weights)
        for i in range(size):
            row, weight = rows[i], weights[i]
            for k in range(count):
                target[k] -= weight * row[k]
        for k in range(count):
            target[k] = abs(target[k])
        out[n, h, POINT] = mean + dot(weights, query, size)
        out[n, h, ERROR] = mean_of(target, count)
