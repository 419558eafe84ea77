"""A backtest's forecasts and scores as tables, to be scored again or drawn elsewhere."""

from typing import Any

import numpy as np
import polars as pl

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.route.trips import LEAVING_IN_S
from kerbcast_tools.backtesting.summary import HEADINGS
from kerbcast_tools.backtesting.trial import Trial
from kerbcast_tools.backtesting.trips import driven_trips
from kerbcast_tools.tables import series_table

_DECIMALS = 3


def rows_table(trial: Trial) -> pl.DataFrame:
    """Each model's short-term forecasts, whose kind is ``forecast``, and then a route's trips and the outlooks."""
    test, horizons_s, pieces = trial.test, np.array(trial.task.horizons_s), []
    for model, run in trial.runs.items():
        origins, times = np.repeat(test.times, len(horizons_s)), (test.times[:, None] + horizons_s).ravel()
        pieces.append(_rows(trial, model, "forecast", origins, times, run.forecasts.reshape(-1, 3)))
        if run.trips is not None:
            leaving = (test.times[:, None] + test.interval_s + np.array(LEAVING_IN_S)).ravel()
            origins, made = np.repeat(test.times, len(LEAVING_IN_S)), run.trips.reshape(-1, 3)
            pieces.append(_rows(trial, model, "trip", origins, leaving, made, driven_trips(test).ravel()))
        for start, rows in run.outlooks.items():
            times = start + test.interval_s * np.arange(len(rows))
            pieces.append(_rows(trial, model, "outlook", np.full(len(rows), start - test.interval_s), times, rows))
    return pl.concat(pieces).drop_nulls("value")


def _rows(
    trial: Trial,
    model: str,
    kind: str,
    origins: Ints,
    times: Ints,
    forecasts: Doubles2,
    observed: Doubles | None = None,
) -> pl.DataFrame:
    figures = {"observed": trial.truth.at(times) if observed is None else observed}
    figures |= dict(zip(("value", "lower", "upper"), forecasts.T, strict=True))
    others = {"model": model, "kind": kind} | {name: column.round(_DECIMALS) for name, column in figures.items()}
    return series_table(trial.test.series, {"origin": origins, "time": times}, others)


def scores_table(summaries: list[dict[str, Any]]) -> pl.DataFrame:
    """Each series' and model's overall scores. A series that could not be scored has no rows."""
    figures = [heading.lower() for heading in HEADINGS]
    texts = dict.fromkeys(("station", "variable", "model"), pl.String)
    rows = [
        [summary["station"], summary["variable"], name, *(model["overall"].get(key) for key in ("count", *figures))]
        for summary in summaries
        for name, model in summary["models"].items()
    ]
    return pl.DataFrame(rows, {**texts, "count": pl.Int64, **dict.fromkeys(figures, pl.Float64)}, orient="row")
