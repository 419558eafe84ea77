"""An incident as people see it: in words, on the map, as a row of the list, and as its own page."""

import sqlite3
from collections.abc import Iterator
from itertools import groupby
from typing import Any
from urllib.parse import urlencode

from kerbcast.clock import DAY_S, format_time
from kerbcast.csv_files import csv_lines
from kerbcast.forecaster.output.messages import Message
from kerbcast.route.road import place_in_words
from kerbcast.series import SeriesId
from kerbcast.variables import TRAVEL_TIME
from kerbcast_tools.dashboard.archive import AROUND_AN_INCIDENT_S, roads_between
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import STALE, Present, see
from kerbcast_tools.dashboard.incidents import Incident
from kerbcast_tools.dashboard.routes import cells_of_roads, distance_unit, picture_of, tail_in_words
from kerbcast_tools.places import Network, Position

ONGOING, ENDED, UNKNOWN = STATES = ("ongoing", "ended", "unknown")
"""An incident is *unknown* while its route has no current forecast."""
_LONGEST_PICTURE_S = 2 * DAY_S
_COLUMNS = (
    *("id", "route", "place", "at_km", "since", "until", "state", "was_blocked"),
    *("worst_delay_s", "longest_queue_km", "vehicle_hours_lost"),
)


def state_of(incident: Incident, board: Board, now: float, present: Present) -> str:
    if incident.ended is not None:
        return ENDED
    route = board.series.get(SeriesId(incident.route, TRAVEL_TIME.name))
    return UNKNOWN if route is None or see(route, board, now, present).condition == STALE else ONGOING


def page_of(incident: Incident) -> str:
    """Its address, from the dashboard's own."""
    return f"incident?{urlencode({'id': incident.id})}"


def place_of(incident: Incident, network: Network) -> str:
    """Such as "between Mill Road and Town gate"."""
    return place_in_words([network.place_of(station).name for station in incident.newest["between"]])


def position_of(incident: Incident, network: Network) -> Position | None:
    """Half way between its stations, as far as they have positions."""
    of_route = {each["station"]: Position(*each["at"]) for each in incident.sections if each["at"]}
    known = [at for name in incident.newest["between"] if (at := network.place_of(name).position or of_route.get(name))]
    return Position(*(sum(axis) / len(known) for axis in zip(*known, strict=True))) if known else None


def vehicle_hours_of(incident: Incident) -> int | None:
    """To two figures, as it is rough."""
    return None if incident.vehicle_hours is None else round(float(f"{incident.vehicle_hours:.2g}"))


def _minutes(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 30 else "under a minute"


def _length(incident: Incident, km: float) -> str:
    unit, km_a_unit = distance_unit(incident.sections)
    return f"{km / km_a_unit:.1f} {unit}"


def _as_it_stands(incident: Incident, network: Network) -> str:
    delay = f"The delay is {_minutes(incident.newest['delay_s'])}."
    if incident.newest["blocked"]:
        delay = "Nothing gets through, so the delay is not known."
    if not incident.queue_km:
        return f"{delay} No queue has reached a detector."
    queue = f"The queue is {_length(incident, incident.queue_km)} long"
    if not incident.sections:  # its box's status has yet to come
        return f"{delay} {queue}."
    return f"{delay} {queue}, with its tail at {tail_in_words(incident.sections, network, incident.newest['tail_km'])}."


def _as_it_was(incident: Incident) -> str:
    opening = "The road was blocked for a time. While it was open, the" if incident.blocked_since else "The"
    delay = f"{opening} longest delay was {_minutes(incident.worst_delay_s)}."
    lost = vehicle_hours_of(incident)
    cost = f" About {lost:,} vehicle-hours were lost." if lost else ""
    return f"{delay} The longest queue was {_length(incident, incident.longest_queue_km)}.{cost}"


def in_words(incident: Incident, network: Network) -> tuple[str, str]:
    """A headline that says where, and sentences with its delay and its queue."""
    where = f"{network.place_of(incident.route).name}, {place_of(incident, network)}"
    if incident.ended is not None:
        return f"Incident over: {where}", _as_it_was(incident)
    return f"{'Road blocked' if incident.is_blocked else 'Incident'}: {where}", _as_it_stands(incident, network)


def describe_incident(incident: Incident, state: str, network: Network) -> dict[str, Any]:
    """For a page. One that is not known now is told as it was last seen."""
    headline, details = in_words(incident, network)
    if state == UNKNOWN:
        details = f"Its route has no current forecast, so it may or may not be over. {_as_it_was(incident)}"
    row = {key: getattr(incident, key) for key in ("id", "route", "since", "ended", "seen_until", "was_seen_to_end")}
    row |= {"state": state, "headline": headline, "details": details, "page": page_of(incident)}
    row |= {"name": network.place_of(incident.route).name, "place": place_of(incident, network)}
    row |= {"timezone": incident.timezone, "at": position_of(incident, network), "blocked": incident.is_blocked}
    row |= {"was_blocked": bool(incident.blocked_since), "worst_delay": _minutes(incident.worst_delay_s)}
    return row | {"longest_queue": _length(incident, incident.longest_queue_km), "lost": vehicle_hours_of(incident)}


def _timeline(incident: Incident, roads: list[Message]) -> Iterator[dict[str, Any]]:
    """A row for each run of intervals that looked alike, at the time when the first of them was published."""

    def facts(road: Message) -> tuple[str, str, str, str | None]:
        entry = next((each for each in road["incidents"] if each["id"] == incident.id), None)
        if entry is None:
            return "over" if road["origin"] > incident.last_seen else "not yet found", "", "", road["sign"]
        queue = _length(incident, entry["at_km"] - entry["tail_km"])
        if entry["blocked"]:
            return "blocked", "not known", queue, road["sign"]
        return "incident", _minutes(entry["delay_s"]), queue, road["sign"]

    for cells, run in groupby(roads, facts):
        time = next(run)["origin"] + incident.interval_s
        yield dict(zip(("road", "delay", "queue", "sign"), cells, strict=True)) | {"time": time}


def describe_record(db: sqlite3.Connection, incident: Incident, network: Network) -> dict[str, Any]:
    """Its timeline, and the picture of speeds from an hour before it until an hour after."""
    step_s, since = incident.interval_s, incident.since
    roads = roads_between(db, incident.route, since - AROUND_AN_INCIDENT_S, incident.last_seen + AROUND_AN_INCIDENT_S)
    until = incident.ended or incident.seen_until
    view: dict[str, Any] = {
        "timeline": list(_timeline(incident, [each for each in roads if since - step_s <= each["origin"] < until]))
    }
    cells = cells_of_roads(incident.sections, roads)
    if any(cells):
        first = roads[0]["origin"]
        times = range(first, min(roads[-1]["origin"], first + _LONGEST_PICTURE_S) + 1, step_s)
        view["picture"] = picture_of(incident.sections, times, cells, network) | {"step": step_s}
        view["picture"]["incident"] = since, until, incident.newest["at_km"] / distance_unit(incident.sections)[1]
    return view


def as_csv(incidents: list[tuple[Incident, str]], network: Network) -> str:
    """From each incident with its state. ``until`` is blank unless it has ended."""
    rows = [
        (
            *(each.id, each.route, place_of(each, network), each.newest["at_km"]),
            *(format_time(each.since), each.ended and format_time(each.ended), state),
            *(str(bool(each.blocked_since)).lower(), each.worst_delay_s, round(each.longest_queue_km, 2)),
            vehicle_hours_of(each),
        )
        for each, state in incidents
    ]
    text = csv_lines([_COLUMNS, *rows])
    return text if text.isascii() else "\N{BYTE ORDER MARK}" + text
