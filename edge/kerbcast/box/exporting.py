"""A reading log as one series: at one interval and in one unit, whatever bundles have run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.bundle import Task
from kerbcast.clock import Calendar
from kerbcast.forecaster.detector.reading_log import UNIT_CODES, ReadingLog, Rows, on_grid

_NEARLY_ALL = 0.95  # of the time that the best interval covers, for a shorter one to be preferred


class Exported(NamedTuple):
    """A log's readings, and what their reader should be told."""

    times: Ints
    values: Doubles
    interval_s: int
    unit: str
    estimates: int  # readings that lacked some of their lanes or spans
    left_out: int  # readings that cannot be put on this interval


def unit_of(log: ReadingLog, task: Task) -> str:
    """The bundle's, or else the one that the newest reading stated; empty if neither has one."""
    newest = log.rows(log.newest)["unit"]
    return task.unit or UNIT_CODES[int(newest[-1]) if len(newest) else 0]


def exported(log: ReadingLog, task: Task, interval_s: int | None = None) -> Exported:
    """With no interval given, at the shortest that covers nearly all the log. Stated units become the bundle's."""
    rows, variable, unit = log.rows(), task.variable, unit_of(log, task)
    lengths = [interval_s] if interval_s else sorted(set(rows["span_s"].tolist())) or [task.calendar.interval_s]
    grids = {length: on_grid(rows, _calendar(task, length, log.newest), variable, unit) for length in lengths}
    most_s = max(length * len(times) for length, (times, _) in grids.items())
    chosen = next(length for length, (times, _) in grids.items() if length * len(times) >= _NEARLY_ALL * most_s)
    times, values = grids[chosen]
    shown = _overlapping(rows, times, chosen)
    return Exported(times, values, chosen, unit, int(rows["estimated"][shown].sum()), len(rows) - len(shown))


def _calendar(task: Task, interval_s: int, time: int) -> Calendar:
    return replace(task.calendar, interval_s=interval_s, phase_s=-task.calendar.offset(time) % interval_s)


def _overlapping(rows: Rows, starts: Ints, interval_s: int) -> Ints:
    """The indices of the rows that overlap any of these intervals."""
    first, last = (
        np.searchsorted(starts, edge) for edge in (rows["time"] - interval_s + 1, rows["time"] + rows["span_s"])
    )
    return np.flatnonzero(last > first)
