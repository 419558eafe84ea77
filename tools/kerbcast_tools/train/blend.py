"""Fitting the blend of the members, and the scale of its error."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Floats3
from kerbcast.kernels import stack
from kerbcast_tools.train.training_set import Trained, TrainingSet

_CARRY_HALF_LIFE_S = 5400


@dataclass(frozen=True)
class Rows:
    """The training table after blending, by origin and horizon."""

    mix: stack.Blend
    spreads: Doubles2  # the columns of ``mix.spreads`` that are in use
    table: Floats3
    targets: Doubles2
    usable: NDArray[np.bool_]
    early: NDArray[np.bool_]  # usable, with the target before the split
    held: NDArray[np.bool_]  # usable, with the origin in the holdout

    @property
    def base(self) -> Doubles2:
        return self.table[:, :, stack.BASE].astype(np.float64)

    @property
    def scale(self) -> Doubles2:
        return self.table[:, :, stack.SCALE].astype(np.float64)

    @property
    def errors(self) -> Doubles2:
        """Of the blend, in scales."""
        return (self.targets - self.base) / self.scale


def first_columns(members: list[Trained]) -> list[int]:
    return [sum(len(member.roles) for member in members[:i]) for i in range(len(members))]


def fit_blend(training: TrainingSet, members: list[Trained], follows: bool, spreads: Doubles2 | None = None) -> Rows:
    """If it ``follows``, a residual beyond all the members' experience is carried forward.

    ``spreads`` are the weights of the scale for each horizon, if they are not to be fitted.
    """
    bank, origins = training.bank, training.origins
    raw = np.concatenate([member.columns for member in members], axis=2)
    starts = first_columns(members)
    voters = [start + column for start, member in zip(starts, members, strict=True) for column in member.voters]
    sizes = [start + column for start, member in zip(starts, members, strict=True) for column in member.spreads]
    targets = training.targets(origins)
    usable = ~np.isnan(targets)
    voted = usable & ~np.isnan(raw[:, :, voters]).all(axis=2)
    if voted.sum(axis=0).min() >= bank.slots and not bank.is_young:
        usable = voted
    early = usable & (origins[:, None] + bank.steps < training.split)
    roles = np.array([role for member in members for role in member.roles])
    carry = follows * 0.5 ** (np.array(training.task.horizons_s) / _CARRY_HALF_LIFE_S)
    mix = stack.Blend(roles, np.zeros(raw.shape[1:]), np.zeros(raw.shape[1:]), carry, bank.profile.floor)

    def blended() -> Floats3:
        table = np.concatenate([raw, np.zeros((*raw.shape[:2], 2), np.float32)], axis=2)
        stack.blend(bank.view, origins, mix, table)
        return table

    mix.votes[:, voters] = 1.0  # fitted weights did no better than equal ones
    if spreads is None:
        misses = np.abs(targets - blended()[:, :, stack.BASE])
        by_horizon = zip(raw.transpose(1, 0, 2), misses.T, early.T, strict=True)
        spreads = np.array([_spreads(np.abs(x[rows][:, sizes]), y[rows], mix.floor) for x, y, rows in by_horizon])
    mix.spreads[:, sizes] = spreads
    return Rows(mix, spreads, blended(), targets, usable, early, usable & (origins[:, None] >= training.split))


def _spreads(sizes: NDArray[np.floating], misses: NDArray[np.float64], floor: float) -> NDArray[np.float64]:
    """Non-negative weights whose sum tracks the absolute error, fitted in relative terms."""
    whole = ~np.isnan(sizes).any(axis=1)
    weights = np.zeros(sizes.shape[1])
    weights[:2] = 0.5
    if whole.sum() < 200:
        return weights
    x, y, prior = sizes[whole].astype(np.float64), misses[whole], weights
    for _ in range(3):
        scale = x @ weights + floor
        weights = 0.9 * non_negative_fit(x / scale[:, None], np.minimum(y / scale, 10)) + 0.1 * prior
    return weights


def non_negative_fit(x: Doubles2, y: Doubles) -> Doubles:
    """Least squares with no weight below 0, for a handful of columns: the best plain fit on any subset of them.

    SciPy has this too, but importing it takes a tenth of the time of a whole forecast.
    """
    products, with_y = x.T @ x, x.T @ y
    subsets = np.array(list(product((0, 1), repeat=len(with_y))))
    fits = subsets * (np.linalg.pinv(products * subsets[:, None] * subsets[:, :, None], hermitian=True) @ with_y)
    allowed = fits[(fits >= 0).all(axis=1)]
    best: Doubles = allowed[np.argmax(allowed @ with_y)]  # the more of y it explains, the less is left
    return best
