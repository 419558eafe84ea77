"""What the demo plays: a small synthetic network, or the last days of a user's own history."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import count
from typing import NamedTuple

from kerbcast.bundle.route import Section
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, load_zone
from kerbcast.series import SeriesId
from kerbcast.standstill import free_flow_of
from kerbcast.variables import JAM_SHARE, SPEED
from kerbcast_tools.demo import synthetic
from kerbcast_tools.demo.synthetic import Crash, motorway
from kerbcast_tools.history import History
from kerbcast_tools.places import Network, Place, Position
from kerbcast_tools.train.route import route_history

Round = tuple[int, dict[SeriesId, float]]
"""The readings of one interval."""
_HISTORY_DAYS = 39  # which ends on a Friday
_OPENS_AT_S = 7 * HOUR_S + 2700  # as the rush hour builds
_REPEATED_DAYS = 28
_KM = 1 / 111.32  # in degrees, at the equator: the network lies in the open sea, so that no one takes it for a real one
_ROADS_KM = (
    ((-7, 3.2), (-4, 2.6), (-1, 2.9), (2, 2.2), (4.5, 0.6), (7, -0.2)),
    ((-1, 2.9), (-1.3, 1), (-0.6, -0.8), (-0.9, -3), (-0.2, -5)),
    ((-7, -2.4), (-4, -1.9), (-0.6, -0.8), (2.4, -1.4), (4.5, 0.6)),
    ((2.4, -1.4), (3.4, -3.2), (5.6, -4.6)),
    ((-7.4, 6.5), (-4.4, 6.1), (-2.4, 5.7), (-0.6, 4.9), (0.8, 3.5), (1.2, 2.4)),
    ((-4, 2.6), (-4.6, 0.4), (-4, -1.9)),
)
_PLACES_KM = {
    "motorway": ("Motorway, east", 3.3, 1.4),
    "bridge": ("River bridge", -2.5, 2.75),
    "ring-road": ("Ring road", -4.6, 0.4),
    "bypass": ("South bypass", 3.4, -3.2),
    "high-street": ("High street", -1.1, 0.4),
    "cycle-path": ("Cycle path", -0.9, -3),
    "road-works": ("Road works", 0.9, -1.1),
    "new-station": ("New station", -5.6, -2.17),
}
_INCIDENT_HOURS = {
    "synthetic-motorway": (10.5, 13.0, 19.5),
    "synthetic-ring-road": (12.5, 20.5, 9.75, 14.5),
    "synthetic-bypass": (14.0, 11.0, 21.0, 12.0, 19.0),
}  # when each has its incident, on one day after another
_INCIDENT_S = 5400
_ROUTE, _SECTION_KM, _SPEED_LIMIT_KMH = "synthetic-north-road", 2.0, 100.0
_CORRIDOR_KM = {
    "north-1": ("Airport turn", -6.4, 6.4),
    "north-2": ("Quarry hill", -4.4, 6.1),
    "north-3": ("Mill junction", -2.4, 5.7),
    "north-4": ("Retail park", -0.6, 4.9),
    "north-5": ("Town gate", 0.8, 3.5),
}


class Scene(NamedTuple):
    """Each history is built on up to its cut, and played from there."""

    title: str
    histories: list[History]
    cuts: dict[SeriesId, int]
    network: Network


def own_scene(histories: list[History], live_days: int) -> Scene:
    cuts = {each.series: int(each.times[-1]) + each.interval_s - live_days * DAY_S for each in histories}
    return Scene("Kerbcast demo", histories, cuts, Network())


def synthetic_scene(live_days: int) -> Scene:
    """It opens, and its first ``live_days`` end, with a rush hour coming and the bypass in a jam that it never has.

    A queue is then growing back along a route, which a crash soon shuts. Between lie two incidents, a dropout, road
    works and a station with no past.
    """
    days, friday = _HISTORY_DAYS + live_days + _REPEATED_DAYS, synthetic.START + _HISTORY_DAYS * DAY_S
    cut, incident = friday + _OPENS_AT_S, (friday + 11 * HOUR_S, 2 * HOUR_S)

    def station(name: str, variable: str, seed: int, peak_per_hour: float = 3600, load: float = 1.0) -> History:
        return synthetic.station(f"synthetic-{name}", variable, days, 900, peak_per_hour, seed, load=load)

    bypass = station("bypass", "speed", 8, load=0.7)
    for opening in (cut, cut + live_days * DAY_S):
        bypass = synthetic.with_incident(bypass, opening - HOUR_S // 2 * (opening > cut), 2 * HOUR_S, 0.3)
    histories = [
        synthetic.with_incident(station("motorway", "flow", 1), *incident, 0.45),
        synthetic.with_incident(station("motorway", "speed", 1), *incident, 0.35),
        station("bridge", "speed", 6, load=0.98),
        station("ring-road", "speed", 7, load=0.8),
        bypass,
        synthetic.with_dropout(station("high-street", "flow", 2, 900), friday + 14 * HOUR_S, 3 * HOUR_S),
        station("cycle-path", "flow", 3, 240),
        synthetic.with_incident(station("road-works", "flow", 4), friday, days * DAY_S, 0.6),
        station("new-station", "flow", 5, 1500).between(cut, LAST_TIME),
    ]
    names = [f"synthetic-{key}" for key in _CORRIDOR_KM]
    road = motorway(names, _SECTION_KM, days, 900, _crashes(cut, live_days), seed=9)
    sections = [Section(name, _SECTION_KM, _SPEED_LIMIT_KMH) for name in names]
    histories = [_with_daily_incidents(each, cut + live_days * DAY_S) for each in histories]
    further = [*road["flow"], *road["occupancy"]]
    histories += [*road["speed"], *further]
    histories.append(route_history(_ROUTE, sections, road["speed"], synthetic.TIMEZONE, further))
    places = {
        f"synthetic-{key}": Place(name, Position(x * _KM, y * _KM))
        for key, (name, x, y) in (_PLACES_KM | _CORRIDOR_KM).items()
    }
    places[_ROUTE] = Place("North road, into town")
    network = Network(places, [[Position(x * _KM, y * _KM) for x, y in road] for road in _ROADS_KM])
    return Scene("Kerbcast demo, on synthetic data", histories, {each.series: cut for each in histories}, network)


def _crashes(cut: int, live_days: int) -> list[Crash]:
    """On the route: one on the first day, one that shuts it soon after the first days end, and then one a day."""
    first_days_end = cut + live_days * DAY_S
    daily = (
        Crash(first_days_end + day * DAY_S + (4 + day % 3) * HOUR_S + 300, 3000, 1 + day % 3, 0.2 * (day % 2))
        for day in range(1, _REPEATED_DAYS - 1)
    )
    return [Crash(cut + 5 * HOUR_S + 300, 3000, 2, 0.2), Crash(first_days_end + 3000, 3300, 1, 0.0), *daily]


def _with_daily_incidents(history: History, after: int) -> History:
    """So that something is going on between the rush hours, and at the weekend too."""
    if history.series.variable != SPEED.name or (hours := _INCIDENT_HOURS.get(history.series.station)) is None:
        return history
    for day in range(after // DAY_S, int(history.times[-1]) // DAY_S + 1):
        start = day * DAY_S + int(hours[day % len(hours)] * HOUR_S)
        history = synthetic.with_incident(history, start, _INCIDENT_S, 0.35) if start > after else history
    return history


def jam_lines(histories: list[History]) -> dict[SeriesId, float]:
    """For each series of speeds, the one under which it is in a jam."""
    speeds = (each for each in histories if each.series.variable == SPEED.name)
    return {each.series: JAM_SHARE * free_flow_of(each.values, SPEED) for each in speeds}


def rounds_of(histories: list[History]) -> list[Round]:
    rounds: dict[int, dict[SeriesId, float]] = {}
    for history in (each for each in histories if not each.along):  # a route is fed by its stations
        for at, value in history.readings():
            rounds.setdefault(at, {})[history.series] = value
    return sorted(rounds.items())


def played_on(histories: list[History], after: int, timezone: str) -> Iterator[Round]:
    """The rounds after a time, without end: once they run out, the last weeks come again at the same local times."""
    rounds, zone = rounds_of(histories), load_zone(timezone)
    yield from (each for each in rounds if each[0] > after)
    last = rounds[-1][0]
    days = min(max((last - rounds[0][0]) // DAY_S, 1), _REPEATED_DAYS)
    days -= days % 7 if days > 7 else 0
    repeated = [each for each in rounds if each[0] > last - days * DAY_S]
    for turn in count(1):
        for at, values in repeated:
            if (moved := int((datetime.fromtimestamp(at, zone) + timedelta(turn * days)).timestamp())) > last:
                last = moved
                yield moved, values
