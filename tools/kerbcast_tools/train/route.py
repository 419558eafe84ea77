"""A route's history from its stations' histories, and what its bundle learns of the road."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Floats2, Ints
from kerbcast.bank.bank import KEEP_DAYS, Bank
from kerbcast.bundle import Task
from kerbcast.bundle.archive import Part
from kerbcast.bundle.route import CRAWL_KMH, Route, Section
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, Calendar, default_horizons
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.watch.health import RUN_S, faulty_runs
from kerbcast.kernels.layout import PLAIN
from kerbcast.route.corridor import Cells, Row, is_telling_when_doubted
from kerbcast.route.picture import HELD_S, Picture
from kerbcast.route.road import TREES_PART, USUAL_PART
from kerbcast.route.trips import recent, shape_of
from kerbcast.route.usual import UsualRoad
from kerbcast.route.view import RoadView
from kerbcast.series import SeriesId
from kerbcast.variables import FLOW, OCCUPANCY, SPEED, TRAVEL_TIME
from kerbcast_tools.history import History, SectionReadings, look_up
from kerbcast_tools.train import onnx_export
from kerbcast_tools.train.boosting import boost
from kerbcast_tools.train.profile import young_bank_part

_FURTHER_HORIZONS_S = (5400,)  # a trip that leaves in an hour is driven after that
_HALF_AND_HALF = np.array([0.0, 0.5, 0.5])  # a stand-in with nothing to go on: the mean of its neighbours' slowdowns
_PRIOR_WEIGHT = 1.0  # of that, in squared slowdowns; one interval of a deep queue counts for about as much
_LONGEST_VEHICLE_KM = 0.025  # occupancy times speed over flow is a vehicle's length over the lanes, if it is a fraction
_FEWEST_TRIPS, _MOST_TRIPS = 1000, 40_000  # for the trees to learn from
_HEAVIEST_TRIP = 3.0  # times the free one; so that one incident in a history does not outweigh all its rush hours
_TREE_ROUNDS = 200
_TREES = {"objective": "huber", "alpha": 0.03, "learning_rate": 0.15, "min_data_in_leaf": 40, "feature_fraction": 0.5}


def route_horizons(interval_s: int) -> tuple[int, ...]:
    """A route's default horizons."""
    further = (-(-horizon_s // interval_s) * interval_s for horizon_s in _FURTHER_HORIZONS_S)
    return tuple(sorted({*default_horizons(interval_s), *further}))


def route_history(
    name: str, sections: Sequence[Section], stations: Sequence[History], timezone: str, further: Sequence[History] = ()
) -> History:
    """``stations`` are the sections' histories, which have one interval, and each a unit.

    ``further`` are any counts and occupancies that those stations have, at that interval too.
    """
    times = np.unique(np.concatenate([each.times for each in (*stations, *further)]))
    by_series, shape, heard = {each.series: each for each in further}, (len(times), len(sections)), []
    speeds, counts, occupancies = (np.full(shape, np.nan) for _ in range(3))
    is_doubted = np.zeros(shape, bool)
    for column, (section, history) in enumerate(zip(sections, stations, strict=True)):
        section = section._replace(variable=history.series.variable, unit=history.unit, occupancy_unit="")
        readings, rows = np.unique(history.values, return_inverse=True)
        in_kmh = np.array([section.speed_kmh(reading, history.unit) for reading in readings.tolist()])
        if section.variable == TRAVEL_TIME.name:
            in_kmh[readings == 0] = np.nan
        speeds[times.searchsorted(history.times), column] = in_kmh[rows]
        is_doubted[:, column] = np.isin(times, _faulty_times(history, timezone))
        if flow := by_series.get(SeriesId(section.station, FLOW.name)):
            counts[:, column] = _as_a_route_hears(flow, times, timezone)
        if occupancy := by_series.get(SeriesId(section.station, OCCUPANCY.name)):
            per_hour = counts[:, column] * HOUR_S / history.interval_s
            unit = occupancy.unit or _unit_of_occupancy(occupancy.at(times), speeds[:, column], per_hour)
            in_per_cent = replace(occupancy, values=occupancy.values * OCCUPANCY.units[unit], unit="%")
            occupancies[:, column] = _as_a_route_hears(in_per_cent, times, timezone)
            section = section._replace(occupancy_unit=unit)
        heard.append(section._replace(has_counts=flow is not None))
    along = SectionReadings(tuple(heard), times, speeds, is_doubted, counts, occupancies)
    bare = History(SeriesId(name, TRAVEL_TIME.name), "s", stations[0].interval_s, times, np.zeros(len(times)), along)
    return with_travel_times(bare, _fitted_route(along), Calendar.around(int(times[-1]), timezone, bare.interval_s))


def _unit_of_occupancy(occupancies: Doubles, speeds_kmh: Doubles, vehicles_per_hour: Doubles) -> str:
    """For a history that states none. On a very quiet road, per cents too are all under 1, but the counts tell."""
    if np.nanmax(occupancies) > 1:
        return "%"
    lengths_km = occupancies * speeds_kmh / np.where(vehicles_per_hour > 0, vehicles_per_hour, np.nan)
    lengths_km = lengths_km[lengths_km > 0]
    return "%" if len(lengths_km) and np.median(lengths_km) > _LONGEST_VEHICLE_KM else "fraction"


def _as_a_route_hears(history: History, times: Ints, timezone: str) -> Doubles:
    """Counts or occupancies at some times, without those that a route would not take from a faulty detector."""
    values = history.at(times)
    is_faulty = np.isin(times, _faulty_times(history, timezone))
    return np.where(is_faulty & ~is_telling_when_doubted(history.series.variable, values), np.nan, values)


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


def _fitted_route(along: SectionReadings) -> Route:
    """The route as its stations' own readings teach it."""
    sound = np.maximum(np.where(along.is_doubted, np.nan, along.speeds_kmh), CRAWL_KMH)
    for section, column in zip(along.sections, sound.T, strict=True):
        if np.isnan(column).all():
            raise KerbcastError(f"its station {section.series} has no sound reading")
    free_kmh = np.nanquantile(sound, SPEED.free_quantile, axis=0)
    return Route(along.sections, free_kmh.tolist(), _stand_ins(np.log(free_kmh / sound)).tolist())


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


def _pictures(history: History, view: RoadView) -> Iterator[Picture]:
    """That of each interval, as a box would draw it. Each day is learned only once it has ended."""
    assert history.along
    along, rows, view.checks_stations = history.along, dict[int, Row](), False
    has_counts, has_occupancies = (not np.isnan(table).all() for table in (along.counts, along.occupancies))

    def cells(readings: Doubles) -> Cells:
        return [None if math.isnan(reading) else reading for reading in readings.tolist()]

    for index, time in enumerate(along.times.tolist()):
        row = rows[time] = Row(cells(along.speeds_kmh[index]), along.is_doubted[index].nonzero()[0].tolist())
        row.counts = cells(along.counts[index]) if has_counts else []
        row.occupancies = cells(along.occupancies[index]) if has_occupancies else []
        if len(rows) > 2 * DAY_S // history.interval_s:
            del rows[next(iter(rows))]
        if picture := view.move_on(time, rows):
            yield picture


def _with_times(history: History, seconds: dict[int, float]) -> History:
    if not seconds:
        raise KerbcastError("its stations hardly ever have readings at the same time")
    return replace(history, times=np.array(list(seconds)), values=np.array(list(seconds.values())).round(1))


def with_travel_times(history: History, route: Route, calendar: Calendar) -> History:
    """With each interval's travel time as a box would make it from the stations' readings, where it would make one."""
    pictures = _pictures(history, RoadView(route, calendar, UsualRoad(route, calendar)))
    return _with_times(history, {picture.time: picture.seconds for picture in pictures if picture.seconds})


def train_route(history: History, calendar: Calendar) -> tuple[History, dict[str, Part]]:
    """The parts that only a route's bundle has, and the history's travel times as that route gives them."""
    assert history.along
    route = _fitted_route(history.along)
    view, seconds, shapes = RoadView(route, calendar, UsualRoad(route, calendar)), {}, dict[int, Floats2]()
    first_learned = int(history.along.times[-_MOST_TRIPS:][0])
    for picture in (each for each in _pictures(history, view) if each.seconds):
        seconds[picture.time] = picture.seconds or 0.0
        if picture.time >= first_learned and picture.is_known and not picture.shut_after:
            shape = shape_of(route, recent(view.pictures, history.interval_s), view.usual_at(picture.time))
            shapes[picture.time] = np.array(shape, np.float32)
    history = _with_times(history, seconds)
    parts = {"route": route.save(), USUAL_PART: view.usual.save()}
    if trees := _trip_trees(history, route, shapes):
        parts[TREES_PART] = trees
    return history, parts


def _trip_trees(history: History, route: Route, shapes: dict[int, Floats2]) -> Part | None:
    """None if the history has too few trips to learn from. A slow trip counts for more, as its error matters more."""
    times = np.array(list(shapes), np.int64)
    sums, driven = history.at(times), drive_s(history, times + history.interval_s)
    if (is_driven := ~np.isnan(driven)).sum() < _FEWEST_TRIPS:
        return None
    inputs, targets = np.array(list(shapes.values()))[is_driven], np.log(driven / sums)[is_driven]
    weights = np.minimum(sums[is_driven] / route.free_s, _HEAVIEST_TRIP) ** 2
    booster = boost(inputs, targets, weights, _TREE_ROUNDS, num_leaves=15, **_TREES)
    return Part({}, {"graph": np.frombuffer(onnx_export.export({0: [booster]}, 1, inputs, range(0)), np.uint8)})


def drive_s(history: History, leaving: Ints) -> Doubles:
    """How long each drive takes through the speeds that were measured; NaN if it meets a section with no reading."""
    assert history.along
    along, step_s, clock = history.along, history.interval_s, leaving.astype(np.float64)
    sound = np.maximum(np.where(along.is_doubted, np.nan, along.speeds_kmh), CRAWL_KMH)
    phase_s = int(along.times[0]) % step_s
    for section, speeds in zip(along.sections, sound.T, strict=True):
        left_km = np.where(np.isnan(clock), 0.0, section.length_km)
        while (driving := left_km > 1e-9).any():
            starts = ((clock[driving] - phase_s + 1e-6) // step_s).astype(np.int64) * step_s + phase_s
            km_a_second = _recent(along.times, speeds, starts, step_s) / HOUR_S
            spent_s = np.minimum(left_km[driving] / km_a_second, starts + step_s - clock[driving])
            clock[driving] += spent_s
            left_km[driving] -= spent_s * km_a_second
    return clock - leaving


def _recent(times: Ints, speeds: Doubles, starts: Ints, step_s: int) -> Doubles:
    """Each interval's speed, or else the last before it, if that is no older than a route would hold it for."""
    found = np.full(len(starts), np.nan)
    for age_s in range(0, HELD_S + 1, step_s):
        found = np.where(np.isnan(found), look_up(times, speeds, starts - age_s), found)
    return np.where(starts <= times[-1], found, np.nan)
