"""Training the simple members: the residual ridge, window features and matrix-profile covariates.

Fits are by least absolute deviations, since forecasts are judged by absolute error and traffic has outliers.
"""

import math

import numpy as np

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.bundle.archive import Part
from kerbcast.clock import HOUR_S, MAX_HORIZONS
from kerbcast.kernels.layout import (
    CALENDAR_COLUMNS,
    DAILY,
    EXPECTED,
    FAST,
    FILLED,
    MEDIUM,
    NOISE,
    RESIDUAL,
    SLOW,
    SPREAD,
)
from kerbcast.kernels.stack import AS_IS, RELATIVE, SIZE
from kerbcast_tools.train.training_set import Trained, TrainingSet, spread_out

Feature = tuple[int, int, int]
_RIDGE_ROWS = 12_000


def fit_absolute(x: Doubles2, y: Doubles, penalty: float, prior: Doubles, weights: Doubles | None = None) -> Doubles:
    """By reweighted least squares, drawn towards ``prior`` as if ``penalty`` rows agreed with it."""
    solution = prior
    for _ in range(6 if len(y) else 0):
        misses = np.abs(y - x @ solution)
        weighted = x.T * ((1.0 if weights is None else weights) / np.maximum(misses, 0.3 * np.median(misses) + 1e-9))
        products = weighted @ x
        ridge = np.diag(penalty * products.diagonal() / len(y) + 1e-9)
        solution = prior + np.linalg.solve(products + ridge, weighted @ (y - x @ prior))
    return solution


def _window(
    training: TrainingSet, features: list[Feature], roles: list[int], spreads: tuple[int, ...], for_trees: bool
) -> Trained:
    part = Part({"kind": "window"}, {"taps": np.array(features)})
    roles = roles + [AS_IS] * CALENDAR_COLUMNS
    return Trained(part, training.run(part, training.origins), tuple(roles), {}, spreads, for_trees)


def train_scale_window(training: TrainingSet) -> Trained:
    """Just what the band's scale needs: the profile's spread at the target, and the recent error."""
    return _window(training, [(SPREAD, 0, 1), (NOISE, 0, 0)], [SIZE, SIZE], (0, 1), False)


def train_stack_window(training: TrainingSet) -> Trained:
    sizes = [(SPREAD, 0, 1), (NOISE, 0, 0), (SPREAD, 0, 0), (RESIDUAL, 0, 0), (RESIDUAL, -1, 0)]
    sizes += [(track, 0, 0) for track in (FAST, MEDIUM, SLOW, DAILY)]
    slots = training.bank.slots
    sizes += [(FAST, max(slots // 96, 1) - days * slots, 1) for days in (1, 2)]  # at the target's time on recent days
    relative = [(FILLED, 0, 0), (FILLED, -1, 0), (FILLED, -2, 0), (EXPECTED, 0, 1), (EXPECTED, 0, 0)]
    plain = [(FILLED, 0, 0)]
    roles = [SIZE] * len(sizes) + [RELATIVE] * len(relative) + [AS_IS] * len(plain)
    return _window(training, sizes + relative + plain, roles, (0, 1, 5), True)


def train_lag_window(training: TrainingSet, lags: int) -> Trained:
    return _window(training, [(FILLED, -lag, 0) for lag in range(lags)], [AS_IS] * lags, (), True)


def _ridge_features(slots: int) -> list[Feature]:
    inputs = [(RESIDUAL, 0, 0), (RESIDUAL, -1, 0), *((track, 0, 0) for track in (FAST, MEDIUM, SLOW, DAILY))]
    return [*inputs, (RESIDUAL, -slots, 1), (FAST, -slots + max(slots // 96, 1), 1), (EXPECTED, 0, 1)]


def given_ridge(training: TrainingSet, weights: Doubles2) -> Trained:
    """With these weights on the residuals, for each horizon."""
    whole = np.column_stack([weights, np.ones(len(weights)), np.zeros(len(weights))])  # the profile, and no intercept
    part = Part({"kind": "ridge"}, {"taps": np.array(_ridge_features(training.bank.slots)), "weights": whole})
    return Trained(part, training.run(part, training.origins), (RELATIVE,), {0: "ridge"})


def train_ridge(training: TrainingSet) -> Trained:
    """Refitted as history grows, so that each row's forecast comes from earlier rows alone."""
    bank, origins = training.bank, training.origins
    features = np.array(_ridge_features(bank.slots))
    inputs = features[:-1]
    table = training.run(Part({"kind": "window"}, {"taps": features}), origins)[:, :, : len(features)].astype(
        np.float64
    )
    x, expected = table[:, :, :-1], table[:, :, -1]
    y = training.targets(origins) - expected
    columns = np.zeros((len(origins), len(bank.steps), 1), np.float32)
    weights = np.zeros((len(bank.steps), len(features) + 1))
    weights[:, len(inputs)] = 1.0
    holdout = int(np.searchsorted(origins, training.split))
    edges = sorted({0, *(holdout // 2**i for i in range(6)), len(origins)})
    for h, step in enumerate(bank.steps.tolist()):
        prior = np.zeros(len(inputs))
        prior[2:4] = 0.4 * math.exp(-step * training.task.calendar.interval_s / (3 * HOUR_S))
        for first, stop in zip(edges, [*edges[1:], len(origins)], strict=True):
            known = origins[first] if first < len(origins) else bank.head
            rows = spread_out(np.flatnonzero((origins + step <= known) & ~np.isnan(y[:, h])), _RIDGE_ROWS)
            weights[h, : len(inputs)] = fit_absolute(x[rows, h], y[rows, h], 30, prior)
            columns[first:stop, h, 0] = expected[first:stop, h] + x[first:stop, h] @ weights[h, : len(inputs)]
    return Trained(Part({"kind": "ridge"}, {"taps": features, "weights": weights}), columns, (RELATIVE,), {0: "ridge"})


def train_matrix_profile(training: TrainingSet, length: int, count: int, for_stack: bool) -> Trained:
    bank = training.bank
    length = min(max(length, 3), bank.slots)
    step = max(float(bank.tracks[FILLED, training.observed[: bank.slots]].max()), 1.0) / 4096
    part = Part(
        {"kind": "matrix-profile", "length": length, "count": count, "exclusion": -(-length // 4), "step": step}
    )
    if not for_stack:
        part.settings["span"] = min(bank.reach, MAX_HORIZONS)
    roles = ((RELATIVE,) if for_stack else (AS_IS,) * part.settings["span"]) * count + (AS_IS,) * count
    return Trained(part, training.run(part, training.origins), roles, {})
