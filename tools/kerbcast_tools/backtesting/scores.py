"""Scoring a trial: its errors, those of unusual conditions and of the days ahead, and its warnings of jams.

With nothing to score, a figure is None and never zero. Unusual conditions are scored apart from ordinary ones because
they are few, so the average hides them.
"""

import math
from itertools import groupby, pairwise
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import t as student

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.output.warning import CLEAR, EXPECTED, NOW
from kerbcast.forecaster.watch.level import distance, is_slower
from kerbcast.standstill import free_flow_of
from kerbcast.variables import JAM_SHARE
from kerbcast_tools.backtesting.trial import OUTLOOK_DAYS, Run, Trial

ORDINARY, UNUSUAL, LASTING = CONDITIONS = ("ordinary", "unusual", "over an hour")
_LEAST_GAP = 0.1  # of a busy interval's reading; a quiet night is often twice or half the usual, by chance
_PEERS = {"lightgbm": "LightGBM's", "naive": "that of repeating the last reading"}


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


def origins_by_condition(trial: Trial) -> dict[str, NDArray[np.bool_]]:
    """Which origins are in each of CONDITIONS. The last is a part of the unusual ones.

    A speed is unusual under 70 % of its usual value, and a travel time or an occupancy above the usual divided by 0.7.
    A count is unusual that far to either side.
    """
    variable, test, usual = trial.task.variable, trial.test, next(iter(trial.runs.values())).usual
    if variable.jam_side:
        unusual = is_slower(test.values, usual, JAM_SHARE, variable)
    else:
        unusual = distance(test.values, usual) > -np.log(JAM_SHARE)
    if variable.follows_demand:
        unusual &= np.abs(test.values - usual) > _LEAST_GAP * free_flow_of(trial.past.values, variable)
    begins = unusual & ~np.append(False, unusual[:-1] & (np.diff(test.times) <= HOUR_S))
    since = np.maximum.accumulate(np.where(begins, test.times, 0))
    return {ORDINARY: ~unusual, UNUSUAL: unusual, LASTING: unusual & (test.times - since >= HOUR_S)}


def unusual_in_words(summary: dict[str, Any]) -> str:
    """How the first model did from unusual origins, in one sentence."""
    at = CONDITIONS.index(UNUSUAL)
    scores = {name: model["by_condition"][at] for name, model in summary["models"].items()}
    if not (ours := scores[summary["reference"]])["count"]:
        return "The test had no unusual conditions, so it does not show how a bad day is forecast."
    compared = " and ".join(
        f"{ours['mae'] / scores[name]['mae']:.2f} times {words}"
        for name, words in _PEERS.items()
        if name in scores and scores[name]["mae"]
    )
    return (
        f"In unusual conditions ({ours['count']:,} forecasts), the error of {summary['reference']} was "
        f"{compared or format(ours['mae'], '.2f')}, and its band held {ours['coverage']:.0%} of readings."
    )


def by_days_ahead(trial: Trial, run: Run, naive_scale: float) -> list[dict[str, Any]]:
    """Day 1 is the one that begins at the outlook's origin. A baseline that makes no outlooks has no entries."""
    if not run.outlooks:
        return []
    interval_s = trial.test.interval_s
    leads_s = np.concatenate([interval_s * np.arange(len(rows)) for rows in run.outlooks.values()])
    starts = np.repeat(list(run.outlooks), [len(rows) for rows in run.outlooks.values()])
    actual = trial.truth.at(starts + leads_s)
    forecasts, entries = np.vstack(list(run.outlooks.values())), []
    for day in range(OUTLOOK_DAYS):
        chosen = (leads_s // DAY_S == day) & ~np.isnan(actual)
        entries.append({"day": day + 1, **score(actual[chosen], forecasts[chosen], trial.task.level, naive_scale)})
    return entries


def gain_from_weather(trial: Trial, run: Run) -> dict[str, Any] | None:
    """The first day's error with the weather and without it, and what was learned. None if none was given."""
    if not run.plain_days:
        return None
    errors = []
    for start, plain in run.plain_days.items():
        actual = trial.truth.at(start + trial.test.interval_s * np.arange(len(plain)))
        errors.append(np.abs([run.outlooks[start][: len(plain), 0], plain] - actual)[:, ~np.isnan(actual)])
    if not (both := np.hstack(errors)).size:
        return None
    with_it, without = both.mean(axis=1).tolist()
    return {"mae": with_it, "mae_without": without, "learned": run.of_weather}


def score_warnings(run: Run) -> dict[str, Any] | None:
    """None with no limit. A jam that returns before the state has cleared is the same jam.

    It is foreseen if the state was ``expected`` just before it, and a warning is false if it cleared with no jam.
    """
    if not run.warnings:
        return None
    spells = [(state, next(group)[0]) for state, group in groupby(run.warnings, lambda each: each[1]["state"])]
    jams, false, leads_s, has_jammed = 0, 0, [], spells[0][0] == NOW
    for (before, began), (state, time) in pairwise(spells):
        if state == NOW and not has_jammed:
            jams += 1
            leads_s += [time - began] if before == EXPECTED else []
        false += state == CLEAR and not has_jammed
        has_jammed = state == NOW or (has_jammed and state != CLEAR)
    limit = {key: value for key, value in run.warnings[-1][1].items() if key not in ("chance", "state", "known")}
    counts = {"jams": jams, "foreseen": len(leads_s), "warnings": len(leads_s) + false, "false": false}
    return limit | counts | {"median_lead_s": median(leads_s) if leads_s else None}


def warnings_in_words(scores: dict[str, Any]) -> str:
    side = "below" if "below" in scores else "above"
    early = f", a median of {scores['median_lead_s'] / 60:.0f} min early" if scores["foreseen"] else ""
    return (
        f"Jams ({side} {scores[side]:g}) foreseen: {scores['foreseen']:,} of {scores['jams']:,}{early}. "
        f"False warnings: {scores['false']:,} of {scores['warnings']:,}."
    )
