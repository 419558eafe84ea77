"""When a lane can be closed: the windows in which the open lanes carry the traffic, and the queue of an overrun.

The queue is by the input-output model. Vehicles arrive evenly through each interval, and leave no faster than the open
lanes' capacity. Those that have arrived and not left are the queue. While there is one, the lanes *discharge* less than
their capacity. The last vehicle waits until all have passed, which takes the queue over the discharge.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kerbcast.arrays import Doubles2, Ints, Ints2
from kerbcast.clock import HOUR_S, INTERVALS_S, Calendar

PATHS = 1000
OVERRUNS_H = (0, 1, 2)
OVERRUN_S = max(OVERRUNS_H) * HOUR_S
_SHORTEST_STEP_S = 900  # a road's capacity is a rate over a quarter of an hour, which a few minutes can pass freely
_CAR_KM = 0.0075  # of one lane, for each car in a queue
_CARS_A_LORRY = 2.0  # on a level road


class Closure(NamedTuple):
    """What is asked of one station."""

    capacity: float  # of the lanes that stay open, in vehicles an hour; in cars an hour if there are ``lorries``
    at_least_s: int
    risk: float  # the largest chance that a window may have of too long a queue
    max_delay_s: int = 0  # the longest wait that is put up with; 0 for no such limit
    drop: float = 0.0  # the share of the capacity that is lost while there is a queue
    max_queue_km: float = 0.0  # as ``max_delay_s``. With neither, no queue is put up with.
    queue_lanes: int = 2  # of the road before the works
    lorries: float = 0.0  # as a share of the vehicles

    @property
    def bad_case(self) -> float:
        """The share of futures that are worse than the bad case: it is a typical one among those that are risked."""
        return self.risk / 2

    @property
    def cars_a_vehicle(self) -> float:
        return 1 + self.lorries * (_CARS_A_LORRY - 1)

    @property
    def carried(self) -> float:
        """The vehicles an hour that pass with no queue."""
        return self.capacity / self.cars_a_vehicle

    @property
    def discharge(self) -> float:
        """The vehicles an hour that leave a queue."""
        return self.carried * (1 - self.drop)

    @property
    def km_a_vehicle(self) -> float:
        return _CAR_KM * self.cars_a_vehicle / self.queue_lanes

    @property
    def longest_queue(self) -> float:
        """The most waiting vehicles that are put up with."""
        limits = self.discharge * self.max_delay_s / HOUR_S, self.max_queue_km / self.km_a_vehicle
        return min(filter(None, limits), default=0)


def queues(arrivals: Doubles2, capacity: float, discharge: float) -> Doubles2:
    """The queue at the end of each interval (column) of each path (row), if there was none before the first.

    ``capacity`` and ``discharge`` are in vehicles an interval.
    """
    waiting, last = np.zeros(arrivals.shape), np.zeros(len(arrivals))
    for at, arriving in enumerate(arrivals.T):
        last = waiting[:, at] = np.maximum(last + arriving - discharge, 0) * ((last > 0) | (arriving > capacity))
    return waiting


def first_long_queues(arrivals: Doubles2, capacity: float, discharge: float, longest: float) -> Ints2:
    """By path, and by the interval at which a closure begins: the first to end with a queue over ``longest``.

    It is the number of intervals if there is none.
    """
    paths, count = arrivals.shape
    excess = np.hstack([np.zeros((paths, 1)), np.cumsum(arrivals - discharge, axis=1)])
    found = np.full((paths, count + 1), count)
    for start in range(count - 1, -1, -1):
        # That queue either builds up from this very interval, or is the one that a later start would also meet.
        found[:, start] = found[:, start + 1]
        rows = np.flatnonzero(arrivals[:, start] > capacity)
        if len(rows):
            waiting = excess[rows, start + 1 : found[rows, start].max() + 1] - excess[rows, start, None]
            is_over = (waiting > longest) & np.logical_and.accumulate(waiting > 0, axis=1)
            own = np.where(is_over.any(axis=1), start + is_over.argmax(axis=1), count)
            found[rows, start] = np.minimum(found[rows, start], own)
    return found[:, :count]


class Queue(NamedTuple):
    """The longest queue of a closure, in vehicles and in km, with the wait at its back and the time that all lose.

    The figures are rounded here, so that every table, page and sentence has the same ones.
    """

    likely: float
    bad: float
    likely_delay_min: float
    bad_delay_min: float
    likely_km: float
    bad_km: float
    likely_vehicle_hours: float
    bad_vehicle_hours: float


class Window(NamedTuple):
    """A time for which the lane can be closed. The chance of a queue is that of the whole window."""

    start: int
    end: int
    risk: float
    queues: tuple[Queue, ...]  # if the lane is opened late by each of OVERRUNS_H


class NearMiss(NamedTuple):
    """Where there is no window: the quietest stretch of the length that was asked for."""

    start: int
    capacity: float  # that would carry it with no queue at the same risk, in vehicles an hour


class Plan(NamedTuple):
    """One station's answer."""

    closure: Closure
    windows: list[Window]  # in order of time; none overlap
    near_miss: NearMiss | None


def plan_closures(
    closure: Closure, calendar: Calendar, times: Ints, paths: Doubles2, is_known: NDArray[np.bool_]
) -> Plan:
    """``paths`` are counts, with a column for each of ``times``. Their last OVERRUN_S serve only for overruns.

    No window has an interval that is not known.
    """
    step_s = next(each for each in INTERVALS_S if each >= _SHORTEST_STEP_S and each % calendar.interval_s == 0)
    per_step, first = step_s // calendar.interval_s, int(times[0])
    skipped = -(first + calendar.offset(first)) % step_s // calendar.interval_s  # so that steps lie on the local clock
    steps = max(len(times) - skipped, 0) // per_step
    whole = slice(skipped, skipped + steps * per_step)
    arrivals, starts = paths[:, whole].reshape(len(paths), steps, per_step).sum(axis=2), times[whole][::per_step]
    is_barred = ~is_known[whole].reshape(steps, per_step).all(axis=1) | (
        np.arange(steps) >= steps - OVERRUN_S // step_s
    )
    step_h, fewest = step_s / HOUR_S, -(-closure.at_least_s // step_s)

    failures = first_long_queues(arrivals, closure.carried * step_h, closure.discharge * step_h, closure.longest_queue)
    windows = [
        Window(
            int(starts[start]),
            int(starts[start]) + (end - start) * step_s,
            float(np.mean(failures[:, start] < end)),
            tuple(
                _queue_of(arrivals[:, start : end + hours * HOUR_S // step_s], closure, step_h) for hours in OVERRUNS_H
            ),
        )
        for start, end in _longest_first(failures, is_barred, closure.risk, fewest)
    ]
    if windows or steps < fewest:
        return Plan(closure, sorted(windows), None)
    busiest = sliding_window_view(arrivals, fewest, axis=1).max(axis=2)
    needed = np.quantile(busiest, 1 - closure.risk, axis=0, method="higher") / step_h * closure.cars_a_vehicle
    needed[sliding_window_view(is_barred, fewest).any(axis=1)] = np.inf
    best = int(needed.argmin())
    return Plan(closure, [], NearMiss(int(starts[best]), float(needed[best])) if needed[best] < np.inf else None)


def _longest_first(failures: Ints2, is_barred: NDArray[np.bool_], risk: float, fewest: int) -> list[tuple[int, int]]:
    """The first step and the end of each window. The longest is taken first, and of equals the safest."""
    steps, is_taken, found = np.arange(len(is_barred)), is_barred.copy(), []
    safe_until = np.sort(failures, axis=0)[int(risk * len(failures) + 1e-9)]
    while not is_taken.all():
        next_taken = np.minimum.accumulate(np.where(is_taken, steps, len(steps))[::-1])[::-1]
        lengths = np.minimum(safe_until, next_taken) - steps
        if (length := int(lengths.max())) < fewest:
            break
        equals = np.flatnonzero(lengths == length)
        start = int(equals[(failures[:, equals] < equals + length).sum(axis=0).argmin()])
        found.append((start, start + length))
        is_taken[start : start + length] = True
    return found


def _queue_of(arrivals: Doubles2, closure: Closure, step_h: float) -> Queue:
    """The time lost is the area under the queue. Those still in it when the lane opens wait their turn as before."""
    waiting = queues(arrivals, closure.carried * step_h, closure.discharge * step_h)
    before = np.hstack([np.zeros((len(waiting), 1)), waiting[:, :-1]])
    spare = np.maximum(closure.discharge * step_h - arrivals, 1e-9)
    lasts_h = step_h * np.where(waiting > 0, 1, np.minimum(before / spare, 1))  # it may clear within a step
    lost = ((before + waiting) / 2 * lasts_h).sum(axis=1) + waiting[:, -1] ** 2 / (2 * closure.discharge)
    cases = [0.5, 1 - closure.bad_case]
    vehicles, lost = (np.quantile(each, cases, method="higher") for each in (waiting.max(axis=1), lost))
    minutes, km = 60 * vehicles / closure.discharge, vehicles * closure.km_a_vehicle
    return Queue(*np.concatenate([vehicles.round(), minutes.round(), km.round(1), lost.round()]).tolist())
