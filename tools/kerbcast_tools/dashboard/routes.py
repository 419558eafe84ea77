"""Routes on the page: their trips and queues in words, their lines on the map, and their picture of speeds."""

import sqlite3
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from kerbcast.bundle.route import Section
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.output.warning import CLEAR, NOW
from kerbcast.route.road import BLOCKED
from kerbcast.series import SeriesId
from kerbcast.variables import JAM_SHARE, SPEED, VARIABLES
from kerbcast_tools.dashboard.archive import SOUND, readings_since, roads_between
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import FAULTY, STALE, Present, describe_traffic_of, see, sign_until
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.places import Network, Place, Position

_UNKNOWN, _ESTIMATED_QUEUE = "unknown", "estimated_queue"
_MOST_HOURS = 48  # that a picture looks back
_NAMED_STATIONS = 3
_ROUNDING_KM = 0.02  # a message gives distances to two decimals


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


def speed_unit(sections: list[Message]) -> str:
    return next((each["unit"] for each in sections if each["variable"] == SPEED.name), "km/h")


def distance_unit(sections: list[Message]) -> tuple[str, float]:
    """Miles go with mph. The number is the unit's length in km."""
    return ("miles", SPEED.units["mph"]) if speed_unit(sections) == "mph" else ("km", 1.0)


def tail_in_words(sections: list[Message], network: Network, tail_km: float) -> str:
    """The name of the station that stands for the road just within a queue's tail."""
    ends_km = accumulate(section["length_km"] for section in sections)
    within = (each for each, end in zip(sections, ends_km, strict=True) if tail_km + _ROUNDING_KM < end)
    return network.place_of(next(within, sections[-1])["station"]).name


def _queue_in_words(route: Series, network: Network, queues: list[list[float]]) -> str:
    """Such as "2.1 km of queue at 24 km/h, with its tail at Mill Road"."""
    if not queues:
        return "no queue"
    unit, km_a_unit = distance_unit(route.sections)
    length = f"{sum(head - tail for tail, head, _ in queues) / km_a_unit:.1f} {unit} of queue"
    if not route.sections:  # its box's status has yet to come
        return length
    tail = tail_in_words(route.sections, network, queues[0][0])
    if len(queues) > 1:
        return f"{length} in {len(queues)} places, from {tail} on"
    return f"{length} at {queues[0][2]:.0f} {speed_unit(route.sections)}, with its tail at {tail}"


def _estimated_in_words(stations: list[str], network: Network) -> str:
    names = [network.place_of(station).name for station in stations[:_NAMED_STATIONS]]
    more = f" and {len(stations) - len(names)} more" if len(stations) > len(names) else ""
    return f"No sound reading from {', '.join(names)}{more}." if names else ""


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
    }
    if seen.condition == STALE or not fields:
        return row
    row["estimated"] = _estimated_in_words(fields["estimated"], network)
    if seen.condition == FAULTY:
        return row | {"label": "Not known"}
    queues, ahead = (_queue_in_words(route, network, fields[key]) for key in ("queues", "queues_ahead"))
    if route.forecast["reason"] == BLOCKED:  # nobody can say how long a trip will take, or where the queue will be
        return row | {"queues": f"{'Then' if seen.age_s else 'Now'}: {queues}."}
    sign = fields["sign"] if sign_until(route, board, now, present) else None
    row |= {"trips": fields["trips"], "sign": sign, "usual": route.forecast.get("usual")}
    return row | {
        "queues": f"Then: {queues}." if seen.age_s else f"Now: {queues}. In 30 minutes: {ahead}.",
        "level": route.forecast["level"],
    }


def _station_of(section: Message, board: Board) -> Series | None:
    return board.series.get(SeriesId(section["station"], section["variable"]))


def _in_kmh(section: Message, station: Series, reading: float) -> float:
    unit = station.unit if station.unit in VARIABLES[section["variable"]].units else section["unit"]
    return Section("", section["length_km"], variable=section["variable"]).speed_kmh(reading, unit)


def _flowing_now(route: Series) -> list[str]:
    """How each section flows, as the route itself says. An estimate is known only if it is a queue."""
    fields, found = route.forecast["route"], []
    for section, end_km in zip(route.sections, accumulate(each["length_km"] for each in route.sections), strict=True):
        is_queued = any(tail <= end_km - section["length_km"] / 2 <= head for tail, head, _ in fields["queues"])
        if section["station"] in fields["estimated"]:
            found.append(_ESTIMATED_QUEUE if is_queued else _UNKNOWN)
        else:
            found.append(NOW if is_queued else CLEAR)
    return found


def _flowing_ahead(section: Message, station: Series) -> dict[int, str]:
    """By horizon, from the station's own forecast."""
    slow_below = JAM_SHARE * section["free_kmh"]
    points = station.forecast["points"]
    return {
        int(ahead_s): NOW if _in_kmh(section, station, value) < slow_below else CLEAR for ahead_s, value, *_ in points
    }


def lines_of(route: Series, board: Board, now: float, present: Present, network: Network) -> Iterator[dict[str, Any]]:
    """For a map: each section that has a position, as a line to half way to its neighbours, and how it flows."""
    is_current = see(route, board, now, present).condition != STALE and "route" in route.forecast
    states = _flowing_now(route) if is_current else [_UNKNOWN] * len(route.sections)
    positions = (network.place_of(each["station"]).position for each in route.sections)
    placed = [(each, at, state) for each, at, state in zip(route.sections, positions, states, strict=True) if at]
    for i, (section, at, state) in enumerate(placed):
        before, after = (placed[min(max(other, 0), len(placed) - 1)][1] for other in (i - 1, i + 1))
        line = [np.mean([before, at], axis=0).tolist(), at, np.mean([at, after], axis=0).tolist()]
        station, flowing = _station_of(section, board), {0: state}
        if state in (NOW, CLEAR) and station and see(station, board, now, present).is_known:
            flowing |= _flowing_ahead(section, station)
        yield {"route": route.station, "station": section["station"], "line": line, "flowing": flowing}


def stations_of(route: Series, board: Board) -> list[Series | None]:
    """The series of each section; None for one that has not been heard of."""
    return [_station_of(section, board) for section in route.sections]


class Cell(NamedTuple):
    """One section in one interval of a picture."""

    speed_kmh: float | None  # None where no vehicle came
    is_estimate: bool = False


def cells_of_roads(sections: list[Message], roads: list[Message]) -> list[dict[int, Cell]]:
    """For each section, by time: the speeds that the route itself read its trips from."""
    whole = [road for road in roads if len(road["speeds_kmh"]) == len(sections)]
    return [
        {road["origin"]: Cell(road["speeds_kmh"][i], section["station"] in road["estimated"]) for road in whole}
        for i, section in enumerate(sections)
    ]


def picture_of(sections: list[Message], times: range, cells: list[dict[int, Cell]], network: Network) -> dict[str, Any]:
    """What a page draws. A speed that is not known is None. ``estimated`` has the row and column of each estimate."""
    unit, (distances, km_a_unit) = speed_unit(sections), distance_unit(sections)
    speeds_kmh = ([row[time].speed_kmh if time in row else None for time in times] for row in cells)
    return {
        "times": list(times),
        "speeds": [[speed and round(speed / SPEED.units[unit]) for speed in row] for row in speeds_kmh],
        "estimated": [
            (i, column)
            for i, row in enumerate(cells)
            for column, time in enumerate(times)
            if time in row and row[time].is_estimate
        ],
        "names": [network.place_of(section["station"]).name for section in sections],
        "edges": [0.0, *accumulate(section["length_km"] / km_a_unit for section in sections)],
        "free": max(section["free_kmh"] for section in sections) / SPEED.units[unit],
        "unit": unit,
        "distance_unit": distances,
    }


def describe_picture(
    db: sqlite3.Connection, route: Series, stations: list[Series | None], network: Network, hours: int
) -> dict[str, Any]:
    """Each section's speed in each interval: as the route saw it up to its origin, and as forecast after that.

    Where the route gave no speeds, its stations' sound readings stand in, unless it said that they were not sound.
    """
    origin, step_s = route.forecast["origin"], route.interval_s
    first = origin - (min(max(hours, 1), _MOST_HOURS) * HOUR_S // step_s - 1) * step_s
    times, roads = (
        range(first, origin + max(HOUR_S, step_s) + 1, step_s),
        roads_between(db, route.station, first, origin),
    )
    cells = cells_of_roads(route.sections, roads)
    for section, station, row in zip(route.sections, stations, cells, strict=True):
        if not (station and station.forecast):
            continue
        unsound = {road["origin"] for road in roads if section["station"] in road["estimated"]}
        for time, standing, reason, reading in readings_since(db, station.number, first):
            if time <= origin and time not in unsound and (standing == SOUND or reason == "incomplete"):
                row.setdefault(time, Cell(_in_kmh(section, station, reading)))
        if origin in row and not row[origin].is_estimate:
            ahead = _forecast_kmh(section, station, np.array([time for time in times if time > origin]))
            row |= {time: Cell(speed) for time, speed in ahead.items()}
    return picture_of(route.sections, times, cells, network) | {"origin": origin}


def _forecast_kmh(section: Message, station: Series, times: np.typing.NDArray[np.int64]) -> dict[int, float]:
    """On the straight lines between a station's horizons, as far as they reach."""
    forecast = station.forecast
    points = [point[:2] for point in ([0, forecast["observed"]], *forecast["points"]) if point[1] is not None]
    leads_s = times - forecast["origin"]
    readings = np.interp(leads_s, *zip(*points, strict=True)).tolist()
    pairs = zip(times.tolist(), leads_s.tolist(), readings, strict=True)
    return {time: _in_kmh(section, station, reading) for time, lead_s, reading in pairs if lead_s <= points[-1][0]}
