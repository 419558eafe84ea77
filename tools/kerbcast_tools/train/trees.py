"""Training the trees that correct the blend and size its band, and the trees of the gbrt models."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles2, Floats3
from kerbcast.kernels import layout
from kerbcast.kernels.stack import LOWER, NARROWEST, POINT, UPPER
from kerbcast_tools.train.blend import Rows
from kerbcast_tools.train.boosting import Booster, Examples, boost
from kerbcast_tools.train.training_set import TrainingSet, spread_out
from kerbcast_tools.train.workers import side_by_side

Mask = NDArray[np.bool_]
_FEWEST_ROWS = 1000
_HALF_LIFE_DAYS = 120
_ROWS = 50_000
_POINT_ROUNDS, _LATER_ROUNDS, _BAND_ROUNDS = 36, 12, 20
_STACK = {"learning_rate": 0.16, "feature_fraction": 0.5}


@dataclass
class Forest:
    """Trees by the output they add to, and what is added to their sums."""

    offsets: Doubles2
    corrections: Doubles2  # of the blend, in scales; on the holdout, by trees that never saw it
    boosters: dict[int, list[Booster]] = field(default_factory=dict)
    stretch: float = 1.0  # what the half-widths are multiplied by, until the tracker knows better


def plain_offsets(rows: Rows, corrections: Doubles2 | float, tail: float) -> Doubles2:
    """For each horizon, no correction, and the half-widths that the scaled errors need."""
    offsets = np.tile([0.0, 3.0, 3.0], (rows.usable.shape[1], 1))
    errors = rows.errors - corrections
    for h, row in enumerate(offsets):
        chosen = rows.held[:, h] if rows.held[:, h].sum() >= 20 / tail else rows.usable[:, h]
        if chosen.sum() >= 10:
            low, high = np.quantile(errors[chosen, h], [tail, 1 - tail], method="weibull")
            row[1:] = np.maximum([-low, high], NARROWEST)
    return offsets


def no_trees(rows: Rows, tail: float) -> Forest:
    return Forest(plain_offsets(rows, 0.0, tail), np.zeros(rows.usable.shape))


def thin(mask: Mask, most: int) -> Mask:
    thinned = np.zeros(mask.size, bool)
    thinned[spread_out(np.flatnonzero(mask), most)] = True
    return thinned.reshape(mask.shape)


def importance(training: TrainingSet, rows: Rows, half_life_days: float = _HALF_LIFE_DAYS) -> Doubles2:
    """What an error of one scale costs in the reading's own units, with older rows counting for less."""
    cost = rows.scale
    if training.bank.units != layout.PLAIN:
        cost *= np.maximum(rows.base, 1) if training.bank.units == layout.ROOT else np.exp(np.minimum(rows.base, 30))
    age = (training.bank.head - training.origins[:, None]) / training.bank.slots
    return np.asarray(cost / cost[rows.usable].mean() * 0.5 ** (age / half_life_days))


def train_stack_trees(
    training: TrainingSet, rows: Rows, features: Mask, point: bool, band: bool, about_blend: bool = False
) -> Forest:
    """One set of trees serves all horizons. The band is measured from the corrected forecast, or ``about_blend``."""
    tail = (1 - training.task.level) / 2
    forest = no_trees(rows, tail)
    if rows.early.sum() < _FEWEST_ROWS or rows.held.sum() < 100:
        return forest
    x = np.where(features, rows.table, np.float32(0))
    cost = importance(training, rows)
    steps = [partial(_add_point_trees, forest, rows, x, cost)] if point else []
    if band and about_blend:  # then no set of trees waits for another
        steps += [partial(_add_band_trees, forest, rows, rows.errors, x, cost, tail)]
    side_by_side(steps)
    if band and not about_blend:
        _add_band_trees(forest, rows, rows.errors - forest.corrections, x, cost, tail)
    if point and not band:
        forest.offsets = plain_offsets(rows, forest.corrections, tail)
    forest.boosters = dict(sorted(forest.boosters.items()))  # whichever set was done first
    return forest


def _add_point_trees(forest: Forest, rows: Rows, x: Floats3, cost: Doubles2) -> None:
    """Most trees are grown before the holdout, which scores them. A few more then take the holdout in too.

    How many there are follows from the number of rows, so that nothing is chosen on the holdout.
    """
    settings = _STACK | {"objective": "l1", "num_leaves": 15, "min_data_in_leaf": 100}
    errors, early, every = rows.errors, thin(rows.early, _ROWS), thin(rows.usable, _ROWS)
    share = (early.sum() / _ROWS) ** 0.5
    first = boost(x[early], errors[early], cost[early], math.ceil(share * _POINT_ROUNDS), **settings)
    wanted = every | rows.held
    forest.corrections[wanted] = first.predict(x[wanted])
    rest = (errors - forest.corrections)[every]
    forest.boosters[POINT] = [first, boost(x[every], rest, cost[every], math.ceil(share * _LATER_ROUNDS), **settings)]


def _add_band_trees(forest: Forest, rows: Rows, errors: Doubles2, x: Floats3, cost: Doubles2, tail: float) -> None:
    settings = _STACK | {"objective": "quantile", "alpha": 1 - tail, "num_leaves": 12, "min_data_in_leaf": 300}
    every = thin(rows.usable, _ROWS)
    settings["learning_rate"] = 0.3 * (every.sum() / _ROWS) ** 0.5  # with few rows, the tails are easily overfitted
    forest.stretch = 1 + 7 / float(rows.usable[:, 0].sum()) ** 0.5  # fitted tails fall short, more so on few rows
    examples = Examples(x[every], np.sqrt(cost[every]), **settings)
    for side, sign in ((LOWER, -1), (UPPER, 1)):
        forest.boosters[side] = [Booster(examples, sign * errors[every], _BAND_ROUNDS)]
        forest.offsets[:, side] = 0.0


def train_direct_trees(training: TrainingSet, rows: Rows, features: Mask, rounds: int) -> Forest:
    """A set of least-squares trees for each horizon, on the raw window, as in the matrix-profile paper."""
    tail = (1 - training.task.level) / 2
    forest = no_trees(rows, tail)
    if rows.early.sum(axis=0).min() < 200:
        return forest
    settings = {"objective": "l2", "learning_rate": 0.08, "num_leaves": 15, "max_bin": 255}
    for h in range(rows.usable.shape[1]):
        x, y = np.where(features, rows.table[:, h], np.float32(0)), rows.targets[:, h]
        trial = boost(x[rows.early[:, h]], y[rows.early[:, h]], None, rounds, **settings)
        forest.corrections[:, h] = (trial.predict(x) - rows.base[:, h]) / rows.scale[:, h]
        forest.boosters[h] = [boost(x[rows.usable[:, h]], y[rows.usable[:, h]], None, rounds, **settings)]
    forest.offsets = plain_offsets(rows, forest.corrections, tail)
    return forest
