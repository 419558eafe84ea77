"""Keeping a detector's faults out of the bank, by the rules that the box applies to live readings."""

import numpy as np

from kerbcast.arrays import Doubles
from kerbcast.forecaster.health import RUN_S, STUCK, ZEROS, DetectorHealth
from kerbcast.models.bank import Bank
from kerbcast.series import physical_limit

# The ceiling is a multiple of the 99.9th percentile, plus a margin for quiet stations.
_CEILINGS = {"flow": (4, 30), "speed": (1.6, 15), "occupancy": (100, 0), "travel_time": (30, 60)}


def ceiling_of(variable: str, interval_s: int, values: Doubles) -> float:
    """Above this a reading is out of range for the station."""
    factor, margin = _CEILINGS[variable]
    limit, positive = physical_limit(variable, interval_s), values[values > 0]
    return min(float(np.quantile(positive, 0.999, method="lower")) * factor + margin, limit) if len(positive) else limit


def screen(bank: Bank) -> dict[str, int]:
    """Blank the stuck and dead runs, oldest first, and count their readings. The caller derives the tracks again."""
    positions = bank.margin + np.flatnonzero(~np.isnan(bank.values[bank.margin : bank.head + 1]))
    values = bank.values[positions]
    edges = np.flatnonzero(np.diff(values, prepend=-1, append=-1))
    long_enough = np.flatnonzero(np.diff(edges) >= max(RUN_S // bank.calendar.interval_s, 2))
    counts = {STUCK: 0, ZEROS: 0}
    for first, stop in zip(edges[long_enough].tolist(), edges[long_enough + 1].tolist(), strict=True):
        detector, run = DetectorHealth(), positions[first:stop]
        faults = (detector.fault(bank, position, 0, float(values[first])) for position in run.tolist())
        if fault := next(filter(None, faults), None):
            bank.values[run] = np.nan
            counts[fault] += len(run)
    return counts
