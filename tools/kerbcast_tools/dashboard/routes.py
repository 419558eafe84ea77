"""Routes on the page: their trips and queues in words, their lines on the map, and their picture of speeds."""

import sqlite3
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from kerbcast.bundle.route import Section
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.output.warning import CLEAR, NOW
from kerbcast.route.road import BLOCKED, place_in_words
from kerbcast.series import SeriesId
from kerbcast.variables import JAM_SHARE, SPEED, VARIABLES
from kerbcast_tools.dashboard.archive import SOUND, readings_since
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import FAULTY, STALE, Present, describe_traffic_of, see
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.places import Network, Place, Position

_UNKNOWN = "unknown"
_MOST_HOURS = 48  # that a picture looks back
_NAMED_STATIONS = 3


def routes_on(board: Board) -> list[Series]:
    """In order of name."""
    return sorted((series for series in board.series.values() if series.is_route), key=lambda series: series.station)


def with_routes_places(network: Network, routes: list[Series]) -> Network:
    """A station that has no position of its own takes the one that a route gives it."""
    places = dict(network.places)
    for section in (section for route in routes for section in route.sections if section["at"]):
        if not (place := network.place_of(section["station"])).position:
            places[section["station"]] = Place(place.name, Position(*section["at"]))
    return Network(places, network.roads) if routes else network


def _speed_unit(route: Series) -> str:
    return next((each["unit"] for each in route.sections if each["variable"] == SPEED.name), "km/h")


def _distance_unit(route: Series) -> tuple[str, float]:
    """Miles go with mph. The number is the unit's length in km."""
    return ("miles", SPEED.units["mph"]) if _speed_unit(route) == "mph" else ("km", 1.0)


def _station_at(route: Series, network: Network, km: float) -> str:
    """The name of the station that stands for a point along the road."""
    ends_km = accumulate(section["length_km"] for section in route.sections)
    section = next((each for each, end in zip(route.sections, ends_km, strict=True) if km < end), route.sections[-1])
    return network.place_of(section["station"]).name


def _queue_in_words(route: Series, network: Network, queues: list[list[float]]) -> str:
    """Such as "2.1 km of queue at 24 km/h, with its tail at Mill Road"."""
    if not queues:
        return "no queue"
    unit, km_a_unit = _distance_unit(route)
    length = f"{sum(head - tail for tail, head, _ in queues) / km_a_unit:.1f} {unit} of queue"
    if not route.sections:  # its box's status has yet to come
        return length
    tail = _station_at(route, network, queues[0][0] + 0.02)
    if len(queues) > 1:
        return f"{length} in {len(queues)} places, from {tail} on"
    return f"{length} at {queues[0][2]:.0f} {_speed_unit(route)}, with its tail at {tail}"


def _estimated_in_words(stations: list[str], network: Network) -> str:
    names = [network.place_of(station).name for station in stations[:_NAMED_STATIONS]]
    more = f" and {len(stations) - len(names)} more" if len(stations) > len(names) else ""
    return f"No sound reading from {', '.join(names)}{more}." if names else ""


def _incident_in_words(incident: Message, network: Network) -> str:
    """Such as "Incident between Mill Road and Town gate, with 7 min of delay"."""
    place = place_in_words([network.place_of(station).name for station in incident["between"]])
    if incident["blocked"]:
        return f"The road is blocked {place}."
    minutes = round(incident["delay_s"] / 60)
    return f"Incident {place}, with {minutes} min of delay." if minutes else f"Incident {place}, which is clearing."


def describe_route(route: Series, board: Board, now: float, present: Present, network: Network) -> dict[str, Any]:
    """What is said of a route in the list and on its own page. One that is not known has no trips and no sign."""
    seen, fields = see(route, board, now, present), route.forecast.get("route", {})
    row: dict[str, Any] = {"station": route.station, "variable": route.variable, "timezone": route.timezone}
    row |= {"name": network.place_of(route.station).name, "origin": route.forecast.get("origin")}
    row |= describe_traffic_of(seen, present) | {
        "trips": [],
        "sign": None,
        "usual": None,
        "queues": "",
        "estimated": "",
        "incidents": [],
    }
    if seen.condition == STALE or not fields:
        return row
    row["estimated"] = _estimated_in_words(fields["estimated"], network)
    row["incidents"] = [_incident_in_words(each, network) for each in fields.get("incidents", [])]
    if seen.condition == FAULTY:
        return row | {"label": "Not known"}
    queues, ahead = (_queue_in_words(route, network, fields[key]) for key in ("queues", "queues_ahead"))
    if route.forecast["reason"] == BLOCKED:  # nobody can say how long a trip will take, or where the queue will be
        return row | {"queues": f"{'Then' if seen.age_s else 'Now'}: {queues}."}
    row |= {"trips": fields["trips"], "sign": fields["sign"], "usual": route.forecast.get("usual")}
    return row | {
        "queues": f"Then: {queues}." if seen.age_s else f"Now: {queues}. In 30 minutes: {ahead}.",
        "level": route.forecast["level"],
    }


def _station_of(section: Message, board: Board) -> Series | None:
    return board.series.get(SeriesId(section["station"], section["variable"]))


def _in_kmh(section: Message, station: Series, reading: float) -> float:
    unit = station.unit if station.unit in VARIABLES[section["variable"]].units else section["unit"]
    return Section("", section["length_km"], variable=section["variable"]).speed_kmh(reading, unit)


def lines_of(route: Series, board: Board, now: float, present: Present, network: Network) -> Iterator[dict[str, Any]]:
    """For the map: each section that has a position, as a line to half way to its neighbours, and how it flows."""
    placed = [(each, at) for each in route.sections if (at := network.place_of(each["station"]).position)]
    for i, (section, at) in enumerate(placed):
        before, after = (placed[min(max(other, 0), len(placed) - 1)][1] for other in (i - 1, i + 1))
        line = [np.mean([before, at], axis=0).tolist(), at, np.mean([at, after], axis=0).tolist()]
        station, flowing = _station_of(section, board), {0: _UNKNOWN}
        if station and see(station, board, now, present).is_known:
            readings = [[0, station.forecast["observed"]], *station.forecast["points"]]
            for horizon_s, reading, *_ in (each for each in readings if each[1] is not None):
                is_slow = _in_kmh(section, station, reading) < JAM_SHARE * section["free_kmh"]
                flowing[int(horizon_s)] = NOW if is_slow else CLEAR
        yield {"route": route.station, "line": line, "flowing": flowing}


def stations_of(route: Series, board: Board) -> list[Series | None]:
    """The series of each section; None for one that has not been heard of."""
    return [_station_of(section, board) for section in route.sections]


def describe_picture(
    db: sqlite3.Connection, route: Series, stations: list[Series | None], network: Network, hours: int
) -> dict[str, Any]:
    """Each section's speed in each interval: as measured up to the route's origin, and as forecast after it.

    A speed that is not known is None. A doubted reading is shown only if it is slow, as a queue must not be hidden.
    """
    origin, step_s, unit = route.forecast["origin"], route.interval_s, _speed_unit(route)
    first = origin - (min(max(hours, 1), _MOST_HOURS) * HOUR_S // step_s - 1) * step_s
    times, rows = np.arange(first, origin + max(HOUR_S, step_s) + 1, step_s), []
    for section, station in zip(route.sections, stations, strict=True):
        speeds: dict[int, float] = {}
        if station and station.forecast:
            for time, standing, reason, reading in readings_since(db, station.number, first):
                speed = _in_kmh(section, station, reading)
                if standing == SOUND or reason == "incomplete" or speed < JAM_SHARE * section["free_kmh"]:
                    speeds[time] = speed
            speeds = {time: speed for time, speed in speeds.items() if time <= origin}
            speeds |= _forecast_kmh(section, station, times[times > origin]) if origin in speeds else {}
        rows.append([round(speeds[time] / SPEED.units[unit]) if time in speeds else None for time in times.tolist()])
    distance_unit, km_a_unit = _distance_unit(route)
    return {
        "times": times.tolist(),
        "origin": origin,
        "speeds": rows,
        "names": [network.place_of(section["station"]).name for section in route.sections],
        "edges": [0.0, *accumulate(section["length_km"] / km_a_unit for section in route.sections)],
        "free": max(section["free_kmh"] for section in route.sections) / SPEED.units[unit],
        "unit": unit,
        "distance_unit": distance_unit,
    }


def _forecast_kmh(section: Message, station: Series, times: np.typing.NDArray[np.int64]) -> dict[int, float]:
    """On the straight lines between a station's horizons, as far as they reach."""
    forecast = station.forecast
    points = [point[:2] for point in ([0, forecast["observed"]], *forecast["points"]) if point[1] is not None]
    leads_s = times - forecast["origin"]
    readings = np.interp(leads_s, *zip(*points, strict=True)).tolist()
    pairs = zip(times.tolist(), leads_s.tolist(), readings, strict=True)
    return {time: _in_kmh(section, station, reading) for time, lead_s, reading in pairs if lead_s <= points[-1][0]}
