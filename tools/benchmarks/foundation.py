"""Kerbcast beside Chronos-2, a pretrained foundation model, from the same origins. It needs the extra ``chronos``.

Chronos-2 is given the longest context that it takes, with gaps as NaN, and no calendar. Its weights are downloaded from
Hugging Face on first use. Both sides give the median and the nine deciles, on one core.
"""

import time
from functools import cache
from typing import Any

import numpy as np

from benchmarks.suite import Case
from kerbcast.arrays import Doubles, Doubles2, Doubles3, Ints
from kerbcast.bundle import read_bundle
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster

MODEL = "amazon/chronos-2"
_LEADS_H = {"first hour": (0, 1), "1 to 6 h": (1, 6), "6 to 24 h": (6, 24), "second day": (24, 48)}
HEADINGS = (*(f"MAE, {name}" for name in _LEADS_H), "deciles' loss", "CPU")
_AHEAD_S = 48 * HOUR_S
_STRIDE_S = 19 * HOUR_S  # between origins, so that they fall at every hour of the day
_MOST_ORIGINS = 48
_DECILES = [tenth / 10 for tenth in range(1, 10)]
_MEDIAN = _DECILES.index(0.5)


@cache
def _pipeline() -> Any:
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    return Chronos2Pipeline.from_pretrained(MODEL, device_map="cpu")


def _origins(case: Case) -> Ints:
    """Readings of the test window, spread evenly over it."""
    times = case.test.times
    wanted = np.arange(times[0], times[-1] - _AHEAD_S, _STRIDE_S)
    return np.unique(times[times.searchsorted(wanted[:: -(-len(wanted) // _MOST_ORIGINS)])])


def _ours(case: Case, origins: Ints) -> tuple[Doubles3, float]:
    """The deciles by origin and lead, and the CPU seconds that they took."""
    forecaster, found, cpu_s = SeriesForecaster(read_bundle(case.build("auto"), case.name)), [], 0.0
    for at, value in case.test.readings():
        forecaster.feed(Sample(at, value))
        if at in origins:
            started = time.process_time()
            found.append(forecaster.outlook(_AHEAD_S, _DECILES).quantiles)
            cpu_s += time.process_time() - started
    return np.array(found), cpu_s


def _theirs(case: Case, origins: Ints) -> tuple[Doubles3, float]:
    """As ``_ours``."""
    pipeline, interval_s = _pipeline(), case.whole.interval_s

    def deciles(origin: int) -> Doubles2:
        known = min(pipeline.model_context_length, (origin - int(case.whole.times[0])) // interval_s + 1)
        context = case.whole.at(origin - interval_s * np.arange(known)[::-1]).astype(np.float32)
        (found,), _ = pipeline.predict_quantiles([context], _AHEAD_S // interval_s, _DECILES)
        return np.maximum(np.array(found[0], np.float64), 0)

    started = time.process_time()
    return np.array([deciles(origin) for origin in origins.tolist()]), time.process_time() - started


def against_chronos(case: Case) -> list[float]:
    """Kerbcast's figures as shares of Chronos-2's, under HEADINGS."""
    origins, leads_s = _origins(case), np.arange(case.whole.interval_s, _AHEAD_S + 1, case.whole.interval_s)
    actual = case.test.at(origins[:, None] + leads_s)

    def figures(deciles: Doubles3, cpu_s: float) -> Doubles:
        misses = actual[:, :, None] - deciles
        spans = ((leads_s > first * HOUR_S) & (leads_s <= last * HOUR_S) for first, last in _LEADS_H.values())
        loss = np.nanmean(np.maximum(misses * _DECILES, misses * (np.array(_DECILES) - 1)))
        return np.array([*(np.nanmean(np.abs(misses[:, span, _MEDIAN])) for span in spans), loss, cpu_s])

    return list(figures(*_ours(case, origins)) / figures(*_theirs(case, origins)))
