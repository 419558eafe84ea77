"""A trial's forecasts as rows of CSV, to be scored or drawn elsewhere."""

import numpy as np
import polars as pl

from kerbcast.arrays import Doubles2, Ints
from kerbcast.series import as_spreadsheet_text
from kerbcast_tools.backtesting.baselines import look_up
from kerbcast_tools.backtesting.trial import Trial

HEADER = b"origin,time,station,variable,model,kind,observed,value,lower,upper\n"


def csv_rows(trial: Trial) -> bytes:
    """Each model's short-term forecasts, whose kind is ``forecast``, and then its outlooks. Times are UTC."""
    test, horizons_s, pieces = trial.test, np.array(trial.task.horizons_s), []
    for model, run in trial.runs.items():
        origins, times = np.repeat(test.times, len(horizons_s)), (test.times[:, None] + horizons_s).ravel()
        pieces.append(_rows(trial, model, "forecast", origins, times, run.forecasts.reshape(-1, 3)))
        for start, rows in run.outlooks.items():
            times = start + test.interval_s * np.arange(len(rows))
            pieces.append(_rows(trial, model, "outlook", np.full(len(rows), start - test.interval_s), times, rows))
    return b"".join(pieces)


def _rows(trial: Trial, model: str, kind: str, origins: Ints, times: Ints, forecasts: Doubles2) -> bytes:
    test = trial.test
    figures = {"observed": look_up(trial.truth.times, trial.truth.values, times)}
    figures |= dict(zip(("value", "lower", "upper"), forecasts.T, strict=True))
    texts = {"station": as_spreadsheet_text(test.series.station), "variable": test.series.variable}
    frame = pl.DataFrame({"origin": origins * 1000, "time": times * 1000, **figures}).select(
        pl.col("origin", "time").cast(pl.Datetime("ms")),
        *(pl.lit(text).alias(name) for name, text in (texts | {"model": model, "kind": kind}).items()),
        pl.col(*figures).fill_nan(None).round(3),
    )
    return (
        frame.drop_nulls("value")
        .write_csv(include_header=False, datetime_format="%Y-%m-%dT%H:%M:%SZ", float_scientific=False)
        .encode()
    )
