"""Seasonal neighbours, and local regression on them (Arslan et al., 2023; Habtemichael and Cetin, 2016)."""

import numpy as np

from kerbcast.arrays import Columns, Doubles, Ints, scratch
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.compiler.simd import RUN_WIDTH
from kerbcast.kernels import neighbours, trajectories
from kerbcast.kernels.layout import FROM_TARGET, TRACK
from kerbcast.kernels.neighbours import ANY_TIME, MAX_COUNT, MAX_LAGS
from kerbcast.kernels.trajectories import DISTANCES, OUTLIER_RULES, WEIGHTINGS, Metric, Regression, VoteSettings
from kerbcast.methods.member import Member, read_features


class Neighbours(Member):
    """Finds the K past moments, near this time of day, whose last L readings were most like the present ones.

    Its columns are a weighted mean of what followed them (Arslan et al., section 5.1), two quantiles of that (section
    6.2), and a ridge regression fitted to them, with its error (section 5.2).
    """

    width = neighbours.COLUMNS
    voters = ((neighbours.VOTE, "neighbours"), (trajectories.POINT, "local-regression"))

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        self.search = _read_search(part, bank)
        self.voting = VoteSettings(
            OUTLIER_RULES.index(part.text("outliers", OUTLIER_RULES)),
            part.number("z_limit", 0, 100),
            part.number("low_cut", 0, MAX_COUNT),
            part.number("high_cut", 0, MAX_COUNT),
            WEIGHTINGS.index(part.text("weights", WEIGHTINGS)),
            part.number("exponent", 0, 20),
            part.array("by_rank", np.float64, (len(bank.steps), range(MAX_COUNT + 2))),
        )
        features, count = read_features(part, bank), part.integer("fitted", 0, 2000)
        if features[:-1, FROM_TARGET].any():
            raise part.fault("taps", "may have only its last row move with the horizon")
        bank.read_far_back(features[:, TRACK].tolist())
        rows, square = (
            scratch("regression", (len(features) + 1, count)),
            np.zeros((2 * len(features) + 2, len(features))),
        )
        self.regression = Regression(count, features, part.number("penalty", 0, 1000), rows, square)
        radii, positions = self.search.hourly[:, neighbours.RADIUS], bank.tracks.shape[1]
        candidates = RUN_WIDTH + (positions if radii.min() == ANY_TIME else bank.max_days * (2 * radii.max() + 1))
        self.work = neighbours.Work(
            np.zeros(MAX_COUNT, np.int64),
            np.zeros(MAX_COUNT),
            scratch("keys", int(candidates), np.int64),
            scratch("totals", int(candidates)),
            scratch("order", (2, MAX_COUNT), np.int64),
            scratch("continuations", (2, MAX_COUNT), np.float32),
            scratch("trajectories", (5, MAX_COUNT)),
        )
        self._found = 0

    def write(self, origins: Ints, out: Columns) -> None:
        view = self._bank.view
        self._found = neighbours.forecast(view, origins, self.search, self.voting, self.regression, self.work, out)

    def nearest(self, most: int = MAX_COUNT) -> Ints:
        """The positions that the forecast just made drew on, nearest first."""
        return self.work.nearest[: min(self._found, most)].copy()

    def distances(self) -> Doubles:
        """Of those positions from the origin, by the search's measure, in working units."""
        return self.work.distances[: self._found].copy()


def _read_search(part: Part, bank: Bank) -> neighbours.Search:
    hourly = part.array("hourly", np.int64, (24, 3), ANY_TIME, MAX_COUNT)
    lags, counts, radii = hourly.T
    if min(lags.min(), counts.min()) < 1 or lags.max() > MAX_LAGS or radii.max() > bank.slots // 4:
        raise part.fault("hourly", "has an L, K or R out of range")
    smoother = part.array("smoother", np.float64, (range(MAX_LAGS + 1), range(bank.slots + 1)))
    if smoother.shape[1] and (lags != len(smoother)).any():
        raise part.fault("smoother", "must have a row for each lag")
    metric = Metric(
        DISTANCES.index(part.text("distance", DISTANCES)),
        part.number("p", 1, 20),
        part.integer("head", 0, MAX_LAGS),
        part.integer("tail", 0, MAX_LAGS),
        part.number("epsilon", 0),
        part.integer("delta", 0, MAX_LAGS),
    )
    first_metric, first_lags, first_count = metric, 1, 0
    if "filter" in part.settings:
        if smoother.shape[1]:
            raise part.fault("filter", "cannot go with a smoother")
        first_metric = metric._replace(kind=DISTANCES.index(part.text("filter", DISTANCES)))
        first_lags, first_count = part.integer("filter_lags", 1, MAX_LAGS), part.integer("filter_count", 1, 100_000)
    share = 1.0 if "whole_count" in part.settings and part.flag("whole_count") else 0.5
    weight, tail = part.number("profile_weight", 0, 100), part.number("quantile", 0, 0.5)
    return neighbours.Search(hourly, metric, smoother, weight, share, first_metric, first_lags, first_count, tail)
