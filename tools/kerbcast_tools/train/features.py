"""Training the simple members: the residual ridge, window features and matrix-profile covariates."""

import math

import numpy as np

from kerbcast.bundle.part import Part
from kerbcast.clock import HOUR_S
from kerbcast.kernels.layout import DAILY, EXPECTED, FAST, FILLED, MEDIUM, NOISE, RESIDUAL, SLOW, SPREAD
from kerbcast.kernels.stack import AS_IS, LEVEL, SIZE
from kerbcast.kernels.taps import CALENDAR_COLUMNS
from kerbcast_tools.train.course import Course, Trained, spread_out
from kerbcast_tools.train.fitting import fit_absolute

Tap = tuple[int, int, int]
_RIDGE_ROWS = 12_000


def _window(course: Course, taps: list[Tap], roles: list[int], spreads: tuple[int, ...], for_trees: bool) -> Trained:
    part = Part({"kind": "window"}, {"taps": np.array(taps)})
    roles = roles + [AS_IS] * CALENDAR_COLUMNS
    return Trained(part, course.run(part, course.origins), tuple(roles), {}, spreads, for_trees)


def train_scale_window(course: Course) -> Trained:
    """Just what the band's scale needs: the profile's spread at the target, and the recent error."""
    return _window(course, [(SPREAD, 0, 1), (NOISE, 0, 0)], [SIZE, SIZE], (0, 1), False)


def train_stack_window(course: Course) -> Trained:
    sizes = [(SPREAD, 0, 1), (NOISE, 0, 0), (SPREAD, 0, 0), (RESIDUAL, 0, 0), (RESIDUAL, -1, 0)]
    sizes += [(track, 0, 0) for track in (FAST, MEDIUM, SLOW, DAILY)]
    slots = course.bank.slots
    sizes += [(FAST, max(slots // 96, 1) - days * slots, 1) for days in (1, 2)]  # at the target's time on recent days
    levels = [(FILLED, 0, 0), (FILLED, -1, 0), (FILLED, -2, 0), (EXPECTED, 0, 1), (EXPECTED, 0, 0)]
    plain = [(FILLED, 0, 0)]
    roles = [SIZE] * len(sizes) + [LEVEL] * len(levels) + [AS_IS] * len(plain)
    return _window(course, sizes + levels + plain, roles, (0, 1, 5), True)


def train_lag_window(course: Course, lags: int) -> Trained:
    return _window(course, [(FILLED, -lag, 0) for lag in range(lags)], [AS_IS] * lags, (), True)


def train_ridge(course: Course) -> Trained:
    """Refitted as history grows, so that each row's forecast comes from earlier rows alone."""
    bank, origins = course.bank, course.origins
    inputs = [(RESIDUAL, 0, 0), (RESIDUAL, -1, 0), *((track, 0, 0) for track in (FAST, MEDIUM, SLOW, DAILY))]
    inputs += [(RESIDUAL, -bank.slots, 1), (FAST, -bank.slots + max(bank.slots // 96, 1), 1)]
    taps = np.array([*inputs, (EXPECTED, 0, 1)])
    table = course.run(Part({"kind": "window"}, {"taps": taps}), origins)[:, :, : len(taps)].astype(np.float64)
    x, expected = table[:, :, :-1], table[:, :, -1]
    y = course.targets(origins) - expected
    columns = np.zeros((len(origins), len(bank.steps), 1), np.float32)
    weights = np.zeros((len(bank.steps), len(taps) + 1))
    weights[:, len(inputs)] = 1.0
    holdout = int(np.searchsorted(origins, course.split))
    edges = sorted({0, *(holdout // 2**i for i in range(6)), len(origins)})
    for h, step in enumerate(bank.steps.tolist()):
        prior = np.zeros(len(inputs))
        prior[2:4] = 0.4 * math.exp(-step * course.task.calendar.interval_s / (3 * HOUR_S))
        for first, stop in zip(edges, [*edges[1:], len(origins)], strict=True):
            known = origins[first] if first < len(origins) else bank.head
            rows = spread_out(np.flatnonzero((origins + step <= known) & ~np.isnan(y[:, h])), _RIDGE_ROWS)
            weights[h, : len(inputs)] = fit_absolute(x[rows, h], y[rows, h], 30, prior)
            columns[first:stop, h, 0] = expected[first:stop, h] + x[first:stop, h] @ weights[h, : len(inputs)]
    return Trained(Part({"kind": "ridge"}, {"taps": taps, "weights": weights}), columns, (LEVEL,), {0: "ridge"})


def train_matrix_profile(course: Course, length: int, count: int, for_stack: bool) -> Trained:
    bank = course.bank
    length = min(max(length, 3), bank.slots)
    step = max(float(bank.tracks[FILLED, course.observed[: bank.slots]].max()), 1.0) / 4096
    part = Part(
        {"kind": "matrix-profile", "length": length, "count": count, "exclusion": -(-length // 4), "step": step}
    )
    roles = (LEVEL if for_stack else AS_IS,) * count + (AS_IS,) * count
    return Trained(part, course.run(part, course.origins), roles, {})
