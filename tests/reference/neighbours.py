"""Similar trajectories, as Arslan et al. (2023) and Habtemichael and Cetin (2016) state them."""

from functools import cache

import numpy as np
from scipy.spatial import distance as spatial
from scipy.stats import rankdata


def weighted(x, y):
    """Lags weigh more the newer they are. A missing one is left out, and the sum scaled up to make good."""
    weights, seen = np.arange(1, len(x) + 1), ~np.isnan(x - y)
    return np.sqrt((weights * (x - y) ** 2)[seen].sum() / weights.sum() * len(x) / seen.sum()) if seen.any() else np.inf


def subsequence(x, y, epsilon, delta):
    @cache
    def longest(i, j):
        if not i or not j:
            return 0
        if abs(x[i - 1] - y[j - 1]) < epsilon and abs(i - j) <= delta:
            return 1 + longest(i - 1, j - 1)
        return max(longest(i - 1, j), longest(i, j - 1))

    return 1 - longest(len(x), len(y)) / len(x)


def distances(p, head, tail, epsilon, delta):
    return {
        "weighted": weighted,
        "lp": lambda x, y: spatial.minkowski(x, y, p),
        "sup": spatial.chebyshev,
        "head-tail": lambda x, y: np.abs(x - y)[:head].sum() + np.abs(x - y)[-tail:].sum(),
        "cosine": spatial.cosine,
        "pearson": spatial.correlation,
        "spearman": lambda x, y: spatial.correlation(rankdata(x), rankdata(y)),
        "canberra": spatial.canberra,
        "subsequence": lambda x, y: subsequence(x, y, epsilon, delta),
    }


def nearest(trajectory, origin, candidates, measure, count):
    """Positions and distances, nearest first; of equals, the newer."""
    found = sorted((np.float32(measure(trajectory(origin), trajectory(at))), -at) for at in candidates)[:count]
    return np.array([-at for _, at in found]), np.array([apart for apart, _ in found], float)


def weights(name, apart):
    """f takes K for the nearest neighbour down to 1 for the furthest; g takes the distance."""
    place = np.arange(len(apart), 0, -1.0)
    by_place = {"f1": place**0, "f2": place, "f3": place**0.5, "f4": np.log1p(place), "f5": np.log1p(place) ** 2}
    by_distance = {key: 1 / (0.01 + apart**power) for key, power in (("g1", 1), ("g2", 0.5), ("g3", 1.5), ("g4", 2))}
    return (by_place | by_distance | {"rank-exponent": place**2})[name]


def combine(values, weights, outliers, z_limit, cut):
    order, kept = np.argsort(values, kind="stable"), np.ones(len(values), bool)
    if outliers == "winsorise":
        values = np.clip(values, values[order[1]], values[order[-2]])
    elif outliers == "z-score":
        kept = np.abs(values - values.mean()) <= z_limit * values.std()
    elif outliers == "tail":
        kept[order[:cut]] = kept[order[-cut:]] = False
    return np.average(values[kept], weights=weights[kept])


def ridge_forecast(inputs, targets, query, penalty):
    centred = inputs - inputs.mean(axis=0)
    products = centred.T @ centred
    ridge = penalty * np.trace(products) / len(products) * np.eye(len(products))
    return targets.mean() + (query - inputs.mean(axis=0)) @ np.linalg.solve(products + ridge, centred.T @ targets)


def loess(values, at, span):
    """A quadratic through the ``span`` points nearest to an index, under tricube weights."""
    apart = np.abs(np.arange(len(values)) - at)
    tricube = np.maximum(1 - (apart / np.sort(apart)[span - 1]) ** 3, 0) ** 3
    return np.polyfit(np.arange(len(values)) - at, values, 2, w=np.sqrt(tricube))[-1]
