"""How the errors of one outlook move together, from one interval to the next and from day to day.

A wet day is quiet in all of its hours, while one busy quarter of an hour says little about the next. So the band of a
day's total is neither the sum of its intervals' bands nor their root sum of squares. This is a Gaussian copula whose
covariance is that of the bank's own past outlooks. It gives only the order of the paths in each interval, and the
outlook's quantiles give their values.
"""

from statistics import NormalDist

import numpy as np

from kerbcast.arrays import Doubles2, Ints, Ints2

_ASSUMED_RUNS = 2.0  # how many past outlooks the assumed errors count for, beside the measured
_ASSUMED_PARTS = ((0.15, 7.0), (0.25, 0.25), (0.6, 0.0))
"""The assumed errors are a sum of parts. Each has its share of their variance, and the days that it lasts."""
_DRIFT, _DRIFT_DAYS = 0.3, 3.0
"""A new season shifts a whole week in a way that past outlooks have not shown: its size, and how soon it sets in."""
_GRADES = 200  # of the table that turns a rank into a normal score


def ranks_of_paths(runs: Doubles2, leads: Ints, slots: int, count: int) -> Ints2:
    """For each of ``count`` paths (rows) and each lead (columns): the path's place among all, from 0 for the lowest.

    ``runs`` has a row of errors for each past outlook, with NaN where there was no reading. ``leads`` are the columns
    of it that are wanted, and ``slots`` is the number of intervals in a day. The same arguments give the same paths.
    """
    scores = _normal_scores(runs)[:, leads]
    weights = np.random.default_rng(0).standard_normal((count, 1 + len(runs)))
    drawn = weights[:, 1:] @ scores + np.sqrt(_ASSUMED_RUNS) * _assumed(len(leads), slots, count)
    drawn /= np.sqrt(np.count_nonzero(~np.isnan(runs[:, leads]), axis=0) + _ASSUMED_RUNS)
    drawn += _DRIFT * weights[:, :1] * -np.expm1(-np.arange(len(leads)) / (_DRIFT_DAYS * slots))
    ranks: Ints2 = drawn.argsort(axis=0).argsort(axis=0)
    return ranks


def _normal_scores(runs: Doubles2) -> Doubles2:
    """Each error as the normal deviate of its rank among all, so that one incident counts for little; 0 for NaN."""
    seen, scores = ~np.isnan(runs), np.zeros(runs.shape)
    ordered = np.sort(runs[seen])
    twice_ranks = ordered.searchsorted(runs[seen]) + ordered.searchsorted(runs[seen], side="right")
    deviates = np.array([NormalDist().inv_cdf((grade + 0.5) / _GRADES) for grade in range(_GRADES)])
    scores[seen] = deviates[twice_ranks * _GRADES // (2 * len(ordered) or 1)]
    return scores


def _assumed(length: int, slots: int, count: int) -> Doubles2:
    """Errors of unit variance, as a typical road has them. They stand in where there are few past outlooks."""
    shares, days = np.array(_ASSUMED_PARTS).T
    kept = np.exp(-1 / np.maximum(days * slots, 1e-3))[:, None]  # of each part, from one interval to the next
    random, errors = np.random.default_rng(1), np.empty((length, count))
    parts = random.standard_normal((len(shares), count))
    for row in errors:
        parts = kept * parts + np.sqrt(1 - kept**2) * random.standard_normal(parts.shape)
        row[:] = np.sqrt(shares) @ parts
    return errors.T
