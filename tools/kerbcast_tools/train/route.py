"""A route's history from its stations' histories, and what its bundle learns of each section."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle import Task
from kerbcast.bundle.route import Route, Section
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, Calendar, default_horizons
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.route.corridor import Row
from kerbcast.forecaster.route.crossing import HELD_S, crossing_of
from kerbcast.forecaster.watch.health import RUN_S, faulty_runs
from kerbcast.kernels.layout import PLAIN
from kerbcast.models.bank import KEEP_DAYS, Bank
from kerbcast.series import SeriesId
from kerbcast.variables import SPEED, TRAVEL_TIME
from kerbcast_tools.history import History, SectionSpeeds
from kerbcast_tools.train.profile import young_bank_part

_FURTHER_HORIZONS_S = (5400,)  # a trip that leaves in an hour is driven after that
_HALF_AND_HALF = np.array([0.0, 0.5, 0.5])  # a stand-in with nothing to go on: the mean of its neighbours' slowdowns
_PRIOR_WEIGHT = 1.0  # of that, in squared slowdowns; one interval of a deep queue counts for about as much


def route_horizons(interval_s: int) -> tuple[int, ...]:
    """A route's default horizons."""
    further = (-(-horizon_s // interval_s) * interval_s for horizon_s in _FURTHER_HORIZONS_S)
    return tuple(sorted({*default_horizons(interval_s), *further}))


def route_history(name: str, sections: Sequence[Section], stations: Sequence[History], timezone: str) -> History:
    """``stations`` are the sections' histories, which have one interval, and each a unit."""
    sections = [
        own._replace(variable=each.series.variable, unit=each.unit)
        for own, each in zip(sections, stations, strict=True)
    ]
    times = np.unique(np.concatenate([each.times for each in stations]))
    speeds, is_doubted = np.full((len(times), len(sections)), np.nan), np.zeros((len(times), len(sections)), bool)
    for column, (section, history) in enumerate(zip(sections, stations, strict=True)):
        readings, rows = np.unique(history.values, return_inverse=True)
        in_kmh = np.array([section.speed_kmh(reading, history.unit) for reading in readings.tolist()])
        speeds[times.searchsorted(history.times), column] = in_kmh[rows]
        is_doubted[:, column] = np.isin(times, _faulty_times(history, timezone))
    along = SectionSpeeds(tuple(sections), times, speeds, is_doubted)
    bare = History(SeriesId(name, TRAVEL_TIME.name), "s", stations[0].interval_s, times, np.zeros(len(times)), along)
    return with_fitted_route(bare)[0]


def _faulty_times(history: History, timezone: str) -> list[int]:
    """When a box would have called the detector stuck or dead. It cannot know that in a run's first hour."""
    recent = history.between(int(history.times[-1]) - KEEP_DAYS * DAY_S, LAST_TIME)
    calendar = Calendar.around(int(history.times[-1]), timezone, history.interval_s)
    task = Task(history.series, history.unit, calendar, (history.interval_s,), 0.95)
    bank = Bank(task, young_bank_part(task, PLAIN))
    bank.put_many(recent.times, recent.values)
    faulty: list[int] = []
    for run, _ in faulty_runs(bank, bank.margin):
        faulty += bank.times_of(run[max(RUN_S // history.interval_s - 1, 0) :]).tolist()
        bank.values[run] = np.nan
    return faulty


def with_fitted_route(history: History) -> tuple[History, Route]:
    """The route as this history's own sections teach it, and the history's travel times as that route gives them."""
    assert history.along
    along = history.along
    sound = np.where(along.is_doubted, np.nan, along.speeds_kmh)
    for section in (each for each, column in zip(along.sections, sound.T, strict=True) if np.isnan(column).all()):
        raise KerbcastError(f"its station {section.series} has no sound reading")
    free_kmh = np.nanquantile(sound, SPEED.free_quantile, axis=0)
    route = Route(along.sections, free_kmh.tolist(), _stand_ins(np.log(free_kmh / sound)).tolist())
    history = with_travel_times(history, route)
    if not len(history.times):
        raise KerbcastError("its stations hardly ever have readings at the same time")
    return history, route


def _stand_ins(slowdowns: Doubles2) -> Doubles2:
    """Each section's ridge regression on the sections before and after it. One at an end has the same on both sides."""
    count = slowdowns.shape[1]
    weights = np.tile(_HALF_AND_HALF, (count, 1))
    for section in range(count if count > 1 else 0):
        before, after = section - 1 if section else 1, section + 1 if section + 1 < count else section - 1
        table = np.column_stack([np.ones(len(slowdowns)), slowdowns[:, [before, after, section]]])
        table = table[~np.isnan(table).any(axis=1)]
        x, y = table[:, :3], table[:, 3]
        weights[section] += np.linalg.solve(x.T @ x + _PRIOR_WEIGHT * np.eye(3), x.T @ (y - x @ _HALF_AND_HALF))
    return weights.clip(-10, 10)


def with_travel_times(history: History, route: Route) -> History:
    """Each interval's travel time as a box would make it from the sections' speeds, where it would make one."""
    assert history.along
    _, times, speeds, is_doubted = along = history.along
    seconds = np.minimum(HOUR_S * (np.array(route.lengths_km) / speeds).sum(axis=1), DAY_S)

    def row_at(index: int) -> Row:
        cells = [None if speed != speed else speed for speed in speeds[index].tolist()]
        return Row(cells, np.flatnonzero(is_doubted[index]).tolist())

    for index in np.flatnonzero(np.isnan(seconds) | is_doubted.any(axis=1)).tolist():
        held = range(index - 1, int(times.searchsorted(times[index] - HELD_S)) - 1, -1)
        row, earlier = row_at(index), [row_at(each).sound_speeds for each in held]
        seconds[index] = crossing_of(route, row.speeds_kmh, row.doubted, earlier).seconds
    known = ~np.isnan(seconds)
    return replace(history, times=along.times[known], values=seconds[known].round(1))
