"""Scoring the outlooks that were made at each midnight of a trial, by how many days ahead they looked."""

from typing import Any

import numpy as np

from kerbcast.clock import DAY_S
from kerbcast_tools.backtesting.metrics import score
from kerbcast_tools.backtesting.trial import OUTLOOK_DAYS, Run, Trial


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
