"""Scores of forecasts. With nothing to score, a figure is None and never zero."""

import math
from typing import Any

import numpy as np
from scipy.stats import t as student

from kerbcast.arrays import Doubles, Doubles2


def _ratio(top: float, bottom: float) -> float | None:
    return float(top / bottom) if bottom > 0 else None


def winkler(actual: Doubles, forecasts: Doubles2, level: float) -> Doubles:
    """For each reading, its band's width plus a penalty for how far outside it the reading lies."""
    lower, upper = forecasts[..., 1], forecasts[..., 2]
    scores: Doubles = upper - lower + 2 / (1 - level) * np.maximum(np.maximum(lower - actual, actual - upper), 0)
    return scores


def score(actual: Doubles, forecasts: Doubles2, level: float, naive_scale: float) -> dict[str, Any]:
    """``forecasts`` has a row of value, lower and upper for each reading; the bounds are NaN if there are none."""
    count, (value, lower, upper) = len(actual), forecasts.T
    misses, positive = np.abs(actual - value), actual > 0
    mae, squared = _ratio(misses.sum(), count), _ratio((misses**2).sum(), count)
    rmse = None if squared is None else math.sqrt(squared)
    banded = count * (not np.isnan(lower).any())
    outside = np.maximum(np.maximum(lower - actual, actual - upper), 0)
    return {
        "count": count,
        "mae": mae,
        "rmse": rmse,
        "mape": _ratio((misses[positive] / actual[positive]).sum(), int(positive.sum())),
        "mape_zeros_left_out": int(count - positive.sum()),
        "wape": _ratio(misses.sum(), actual.sum()),
        "mase": None if mae is None else _ratio(mae, naive_scale),
        "nrmse": None if rmse is None else _ratio(rmse * count, actual.sum()),
        "coverage": _ratio(int(np.count_nonzero(outside == 0)), banded),
        "winkler": _ratio(winkler(actual, forecasts, level).sum(), banded),
    }


def diebold_mariano(differences: Doubles, steps: int) -> dict[str, float] | None:
    """Whether the mean of two forecasts' loss differences is zero, by a two-sided test.

    Errors ``steps`` ahead overlap, and traffic's stay correlated for longer, so the variance takes in at least
    ``steps - 1`` lags at full weight and tapers off beyond. The Harvey-Leybourne-Newbold factor corrects small samples.
    """
    count = len(differences)
    if count < 4 * steps + 4:
        return None
    centred, taper = differences - differences.mean(), math.ceil(count ** (1 / 3))
    lags = np.arange(1, min(steps + taper, count))
    weights = np.minimum((steps + taper - lags) / (taper + 1), 1)
    plain = float(centred @ centred)
    variance = (
        plain + 2 * sum(weight * (centred[lag:] @ centred[:-lag]) for lag, weight in zip(lags, weights, strict=True))
    ) / count
    variance = variance if variance > 0 else plain / count
    if variance <= 0:
        return None
    correction = math.sqrt((count + 1 - 2 * steps + steps * (steps - 1) / count) / count)
    statistic = correction * float(differences.mean()) / math.sqrt(variance / count)
    return {"statistic": statistic, "p_value": float(2 * student.sf(abs(statistic), count - 1))}
