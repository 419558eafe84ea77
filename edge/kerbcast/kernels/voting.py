"""From the neighbours' continuations to one forecast: outlier rules and weights.

Arslan et al., sections 4.3 and 5.1; Habtemichael and Cetin, equations 5 and 6.
"""

import math
from typing import NamedTuple

from kerbcast.arrays import Doubles, Doubles2, Floats, Ints
from kerbcast.compiler.binding import inner
from kerbcast.kernels.ordering import key_distance

OUTLIER_RULES = ("none", "winsorise", "z-score", "tail")
KEEP_ALL, WINSORISE, Z_SCORE, TAIL = range(len(OUTLIER_RULES))
WEIGHTINGS = ("f1", "f2", "f3", "f4", "f5", "g1", "g2", "g3", "g4", "rank-exponent", "regression")
F1, F2, F3, F4, F5, G1, G2, G3, G4, RANK_EXPONENT, REGRESSION = range(len(WEIGHTINGS))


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
