"""The record of incidents: each is followed through its route's forecasts, and kept for good.

Boxes decide what is an incident. The dashboard only notes what they said.
"""

import sqlite3
from dataclasses import dataclass, field
from itertools import accumulate

import msgspec

from kerbcast.clock import HOUR_S, LAST_TIME
from kerbcast.forecaster.output.messages import Message
from kerbcast_tools.dashboard.archive import Archive, as_json, roads_between
from kerbcast_tools.dashboard.series import Series


@dataclass
class Incident:
    """Times are Unix seconds. ``newest`` is its entry in the last forecast that listed it."""

    route: str
    id: str
    since: int
    interval_s: int
    newest: Message = field(default_factory=dict)
    last_seen: int = 0  # the origin of that forecast
    ended: int | None = None  # the end of the first interval without it
    was_seen_to_end: bool = True  # False if its route was retired, or fell silent, before it was over
    blocked_since: int | None = None  # the end of the first interval in which nothing got through
    worst_delay_s: float = 0.0  # while something got through
    longest_queue_km: float = 0.0
    vehicle_hours: float | None = None  # lost so far; None if the route hears no counts there
    timezone: str = ""
    sections: list[Message] = field(default_factory=list)  # the route's, as they then were
    told: list[str] = field(default_factory=list)  # what alerts have said of it

    @property
    def is_blocked(self) -> bool:
        return self.ended is None and bool(self.newest["blocked"])

    @property
    def queue_km(self) -> float:
        return float(max(self.newest["at_km"] - self.newest["tail_km"], 0))

    @property
    def seen_until(self) -> int:
        return self.last_seen + self.interval_s

    def stations_at_a_standstill(self) -> list[str]:
        """Those in the queue behind a blocked road. The route has borne out their readings of 0."""
        ends_km = accumulate(section["length_km"] for section in self.sections)
        return [
            section["station"]
            for section, end_km in zip(self.sections, ends_km, strict=True)
            if self.is_blocked and self.newest["tail_km"] < end_km - section["length_km"] / 2 < self.newest["at_km"]
        ]


def _vehicle_hours(incident: Incident, roads: list[Message]) -> float | None:
    """In each interval: the vehicles that usually pass its place, times the route's time beyond the usual one.

    The vehicles that did pass would count nobody on a shut road. Incidents that overlap share the route's delay.
    """
    names = [section["station"] for section in incident.sections]
    beyond = incident.newest["between"][-1]
    lost_s = [
        count * max(road["observed"] - road["usual"], 0) / max(len(road["incidents"]), 1)
        for road in roads
        if beyond in names and len(road["usual_counts"]) == len(names) and None not in (road["observed"], road["usual"])
        if (count := road["usual_counts"][names.index(beyond)]) is not None
    ]
    return sum(lost_s) / HOUR_S if lost_s else None


class Incidents:
    """Those that are going on are held in memory. Each change is written to the archive, for the board to commit."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.ongoing: dict[str, dict[str, Incident]] = {}
        """By route and id."""
        for incident in _read(archive.db.execute("SELECT body FROM incidents WHERE NOT is_over")):
            self.ongoing.setdefault(incident.route, {})[incident.id] = incident
        self._note_stations()

    def every_ongoing(self) -> list[Incident]:
        """Blocked roads first, and then the longest delays."""
        incidents = (incident for of_route in self.ongoing.values() for incident in of_route.values())
        return sorted(incidents, key=lambda each: (not each.is_blocked, -each.newest["delay_s"], each.id))

    def _note_stations(self) -> None:
        incidents = self.every_ongoing()
        self.stations = {section["station"] for each in incidents for section in each.sections} | set(self.ongoing)
        """The routes that have an incident, and all of their stations."""
        self.standing = {station for each in incidents for station in each.stations_at_a_standstill()}

    def follow(self, route: Series) -> list[Incident]:
        """Take a route's newest forecast. Returns the incidents that it lists, and those that it has ended."""
        origin, before = route.forecast["origin"], self.ongoing.pop(route.station, {})
        listed = {entry["id"]: self._updated(route, entry, before) for entry in route.forecast["route"]["incidents"]}
        ended = [incident for name, incident in before.items() if name not in listed]
        for incident in ended:
            incident.was_seen_to_end = origin - incident.last_seen <= 2 * incident.interval_s
            incident.ended = max(origin, incident.last_seen) + incident.interval_s
        if listed:
            self.ongoing[route.station] = listed
        for incident in (changed := [*listed.values(), *ended]):
            self.save(incident)
        if changed:
            self._note_stations()
        return changed

    def _updated(self, route: Series, entry: Message, ongoing: dict[str, Incident]) -> Incident:
        known = ongoing.get(entry["id"]) or incident_named(self._archive.db, entry["id"], route.station)
        incident = known or Incident(route.station, entry["id"], entry["since"], route.interval_s)
        incident.newest, incident.last_seen, incident.ended = entry, route.forecast["origin"], None
        incident.timezone, incident.sections = route.timezone, route.sections
        incident.longest_queue_km = max(incident.longest_queue_km, incident.queue_km)
        if entry["blocked"]:
            incident.blocked_since = incident.blocked_since or incident.seen_until
        else:
            incident.worst_delay_s = max(incident.worst_delay_s, entry["delay_s"])
        roads = roads_between(self._archive.db, route.station, incident.since, incident.last_seen)
        incident.vehicle_hours = _vehicle_hours(incident, roads)
        return incident

    def give_up(self, route: str) -> None:
        """Nothing more will be heard of a route."""
        if incidents := self.ongoing.pop(route, {}):
            for incident in incidents.values():
                incident.ended, incident.was_seen_to_end = incident.seen_until, False
                self.save(incident)
            self._note_stations()

    def save(self, incident: Incident) -> None:
        key, times = (incident.route, incident.id), (incident.since, incident.last_seen)
        row = *key, *times, incident.ended is not None, as_json(incident)
        self._archive.db.execute("REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?)", row)


def _read(rows: sqlite3.Cursor) -> list[Incident]:
    return [Incident(**msgspec.json.decode(body)) for (body,) in rows]


def incident_named(db: sqlite3.Connection, name: str, route: str = "") -> Incident | None:
    """By its id, which begins with its route's name."""
    query = "SELECT body FROM incidents WHERE id = :id AND (:route = '' OR route = :route) LIMIT 1"
    return next(iter(_read(db.execute(query, {"id": name, "route": route}))), None)


def incidents_between(
    db: sqlite3.Connection, first: int = 0, stop: int = LAST_TIME, route: str | None = None, most: int = -1
) -> list[Incident]:
    """Those going on at some time from ``first`` until ``stop``, newest first. Any that still are come before all."""
    query = """
        SELECT body FROM incidents WHERE since < :stop AND (last_seen >= :first OR NOT is_over)
        AND (:route IS NULL OR route = :route) ORDER BY is_over, since DESC LIMIT :most
    """
    return _read(db.execute(query, {"first": first, "stop": stop, "route": route, "most": most}))
