"""The feeds for other programs: JSON and GeoJSON with their OpenAPI description, and IRIS's feed of signs.

They are always of the real present. What has no current forecast is marked ``stale``, and has no sign. Hold the
board's lock to make one. The description is made from the structures below, so the two cannot part.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import resources
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from kerbcast.clock import format_time
from kerbcast.version import __version__
from kerbcast_tools.dashboard import incident_views
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import CONDITIONS, STALE, Present, Seen, see, sign_until
from kerbcast_tools.dashboard.incidents import Incident
from kerbcast_tools.dashboard.routes import lines_of, routes_on
from kerbcast_tools.dashboard.scorecard import Scores
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.dashboard.traffic import lead_of
from kerbcast_tools.places import TIME_ON_A_SIGN, Network, Position, SignWording

PREFIX, IRIS = "/api/v1/", "/feeds/iris.txt"
MOST_INCIDENTS, USUAL_INCIDENTS = 10_000, 100
Time = Annotated[str, Meta(description="In UTC, such as 2026-03-02T08:05:00Z.", pattern=r"^\d{4}-\d\d-\d\dT[\d:]{8}Z$")]
_CONDITION = Meta(
    description="now is congested, and faulty and stale are not known.", extra_json_schema={"enum": list(CONDITIONS)}
)
Condition = Annotated[str, _CONDITION]


class Forecast(Struct):
    """For the interval that starts at `time`. `lower` and `upper` are its band."""

    time: Time
    horizon_s: int
    value: float
    lower: float
    upper: float


class Measure(Struct):
    """One variable of a station, in `unit`. A flow is the vehicles in one interval.

    `time` is the start of its newest interval. If it is `stale`, or its `condition` is faulty, it has no figures.
    """

    variable: str
    unit: str
    interval_s: int
    time: Time | None
    stale: bool
    condition: Condition
    observed: float | None = None
    usual: float | None = None
    reason: Annotated[str, Meta(description="Why its forecast is degraded.")] | None = None
    level: Annotated[float, Meta(description="The share of readings that a band should hold.")] | None = None
    chance_of_congestion: Annotated[float, Meta(description="Within half an hour, from 0 to 1.")] | None = None
    forecasts: tuple[Forecast, ...] = ()


class Station(Struct):
    """`station` is its name in topics, and `name` what people call it."""

    station: str
    name: str
    longitude: float | None
    latitude: float | None
    condition: Condition
    series: list[Measure]


class Stations(Struct):
    time: Time
    stations: list[Station]


class IncidentEntry(Struct):
    """Its `state` is unknown while its route has no current forecast. Only an ongoing one has the last four fields."""

    id: str
    route: str
    state: Annotated[str, Meta(extra_json_schema={"enum": list(incident_views.STATES)})]
    since: Time
    last_seen: Time
    until: Time | None
    place: str
    between: list[str]
    at_km: float
    longitude: float | None
    latitude: float | None
    was_blocked: bool
    worst_delay_s: Annotated[float, Meta(description="While anything got through.")]
    longest_queue_km: float
    vehicle_hours_lost: Annotated[int, Meta(description="A rough figure. Null with no counts.")] | None
    page: Annotated[str, Meta(description="Its record, from the dashboard's own address.")]
    blocked: bool | None = None
    tail_km: float | None = None
    queue_km: float | None = None
    delay_s: float | None = None


class Incidents(Struct):
    """Those that have not ended come first, and then the newest."""

    time: Time
    incidents: list[IncidentEntry]


class Geometry(Struct):
    type: Literal["Point", "LineString"]
    coordinates: list[Any]


class Feature(Struct, tag="Feature"):
    """`properties.kind` is station, section or incident. A station and an incident have the fields of their feeds.

    A section has `route`, `station` and `condition`, which is clear, now, estimated_queue or unknown.
    """

    geometry: Geometry
    properties: dict[str, Any]


class FeatureCollection(Struct, tag="FeatureCollection"):
    time: Time
    features: list[Feature]


def _route(route: Series, board: Board, now: float, network: Network) -> dict[str, Any]:
    present, message = Present(now, True), json.loads(route.as_published or "{}")
    is_stale = not message or see(route, board, now, present).condition == STALE
    entry: dict[str, Any] = message | {
        "name": network.place_of(route.station).name,
        "station": route.station,
        "stale": is_stale,
    }
    until = None if is_stale else sign_until(route, board, now, present)
    entry["sign"] = message["sign"] | {"valid_until": format_time(int(until))} if until else None
    return entry | {"quality": "degraded", "reason": "stale"} if is_stale else entry


def routes(board: Board, now: float, network: Network) -> dict[str, Any]:
    return {"time": format_time(int(now)), "routes": [_route(each, board, now, network) for each in routes_on(board)]}


def _measure(seen: Seen) -> Measure:
    series, forecast = seen.series, seen.series.forecast
    time = format_time(forecast["origin"]) if forecast else None
    measure = Measure(series.variable, series.unit, series.interval_s, time, seen.condition == STALE, seen.condition)
    if seen.condition != STALE:
        measure.reason = forecast["reason"]
    if seen.is_known:
        measure.observed, measure.usual, measure.level = forecast["observed"], forecast.get("usual"), forecast["level"]
        measure.chance_of_congestion = forecast.get("warning", {}).get("chance")
        measure.forecasts = tuple(
            Forecast(format_time(forecast["origin"] + int(horizon_s)), int(horizon_s), *figures)
            for horizon_s, *figures in forecast["points"]
        )
    return measure


def _degrees(position: Position | None) -> tuple[float | None, float | None]:
    return position or (None, None)


def stations(board: Board, now: float, network: Network) -> Stations:
    by_station = defaultdict[str, list[Seen]](list)
    for _, series in sorted(board.series.items()):
        if not series.is_route:
            by_station[series.station].append(see(series, board, now, Present(now, True)))
    entries = []
    for station, seen in by_station.items():
        name, position = network.place_of(station)
        entries.append(Station(station, name, *_degrees(position), lead_of(seen).condition, list(map(_measure, seen))))
    return Stations(format_time(int(now)), entries)


def _incident(incident: Incident, board: Board, now: float, network: Network) -> IncidentEntry:
    newest, state = incident.newest, incident_views.state_of(incident, board, now, Present(now, True))
    longitude, latitude = _degrees(incident_views.position_of(incident, network))
    entry = IncidentEntry(
        id=incident.id,
        route=incident.route,
        state=state,
        since=format_time(incident.since),
        last_seen=format_time(incident.seen_until),
        until=format_time(incident.ended) if incident.ended else None,
        place=incident_views.place_of(incident, network),
        between=newest["between"],
        at_km=newest["at_km"],
        longitude=longitude,
        latitude=latitude,
        was_blocked=bool(incident.blocked_since),
        worst_delay_s=incident.worst_delay_s,
        longest_queue_km=round(incident.longest_queue_km, 2),
        vehicle_hours_lost=incident_views.vehicle_hours_of(incident),
        page=incident_views.page_of(incident),
    )
    if state == incident_views.ONGOING:
        entry.blocked, entry.tail_km, entry.delay_s = newest["blocked"], newest["tail_km"], newest["delay_s"]
        entry.queue_km = round(incident.queue_km, 2)
    return entry


def incidents(found: list[Incident], board: Board, now: float, network: Network) -> Incidents:
    return Incidents(format_time(int(now)), [_incident(each, board, now, network) for each in found])


def _point(kind: str, entry: Station | IncidentEntry) -> Feature:
    return Feature(Geometry("Point", [entry.longitude, entry.latitude]), {"kind": kind} | msgspec.to_builtins(entry))


def _sections(board: Board, now: float, network: Network) -> Iterator[Feature]:
    for route in routes_on(board):
        for each in lines_of(route, board, now, Present(now, True), network):
            facts = {"route": each["route"], "station": each["station"], "condition": each["flowing"][0]}
            yield Feature(Geometry("LineString", each["line"]), {"kind": "section"} | facts)


def map_of(board: Board, now: float, network: Network) -> FeatureCollection:
    """Whatever has a position. Incidents that have ended are left out."""
    ongoing = [_incident(each, board, now, network) for each in board.incidents.every_ongoing()]
    points = [("station", each) for each in stations(board, now, network).stations] + [
        ("incident", each) for each in ongoing
    ]
    placed = [_point(kind, entry) for kind, entry in points if entry.longitude is not None]
    return FeatureCollection(format_time(int(now)), [*_sections(board, now, network), *placed])


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isprintable()


def iris(board: Board, now: float, signs: tuple[SignWording, ...] | None) -> str:
    """A line for each sign: its name, its text in MULTI, and when that expires. A blank expiry cancels the text."""
    by_name, lines = {route.station: route for route in routes_on(board)}, []
    for sign in [SignWording(name, name) for name in by_name if _is_plain(name)] if signs is None else signs:
        route, multi, expiry = by_name.get(sign.route), "", ""
        until = sign_until(route, board, now, Present(now, True)) if route else None
        if route and until and _is_plain(time := route.forecast["route"]["sign"]):
            texts = (line.replace(TIME_ON_A_SIGN, time) for line in sign.lines)
            multi = "[nl]".join(text.replace("[", "[[").replace("]", "]]") for text in texts)
            expiry = datetime.fromtimestamp(int(until), UTC).isoformat(" ")
        lines.append(f"{sign.name}\t{multi}\t{expiry}\n")
    return "".join(lines)


PARAMETERS: dict[str, dict[str, Any]] = {
    "route": {"description": "Only this route's.", "schema": {"type": "string"}},
    "from": {
        "description": "Only those going on at or after this time, such as 2026-03-02T08:00:00Z.",
        "schema": {"type": "string"},
    },
    "to": {"description": "Only those that began before this time.", "schema": {"type": "string"}},
    "limit": {"schema": {"type": "integer", "minimum": 1, "maximum": MOST_INCIDENTS, "default": USUAL_INCIDENTS}},
}
"""Those of the feed of incidents."""
SERIES_PARAMETERS = ("station", "variable")
"""Those of the feed of scores, each of which may be given several times. The other feeds take none."""


def _route_schemas() -> dict[str, Any]:
    """A route has the fields of a forecast message. One whose first forecast has yet to come has only these few."""
    text = resources.files("kerbcast").joinpath("schemas", "forecast.json").read_text("utf-8")
    message = json.loads(text.replace("#/$defs/", "#/components/schemas/"))
    own = {"name": {"type": "string"}, "stale": {"type": "boolean", "description": "If so, the other fields are old."}}
    own["reason"] = {"type": "string", "description": "Why its quality is degraded. It is stale for a stale route."}
    fields = {name: schema for name, schema in message["properties"].items() if name != "earlier"} | own
    route = {"type": "object", "required": ["name", "station", "stale", "sign", "quality"], "properties": fields}
    listing = {
        "time": msgspec.json.schema(Time),
        "routes": {"type": "array", "items": {"$ref": "#/components/schemas/Route"}},
    }
    return dict(message["$defs"]) | {
        "Route": route,
        "Routes": {"type": "object", "required": [*listing], "properties": listing},
    }


def description() -> dict[str, Any]:
    """OpenAPI 3.1."""
    _, schemas = msgspec.json.schema_components(
        [Stations, Incidents, FeatureCollection, Scores], ref_template="#/components/schemas/{name}"
    )

    def path(summary: str, schema: str | None, media_type: str = "application/json", **more: Any) -> dict[str, Any]:
        content = {media_type: {"schema": {"$ref": f"#/components/schemas/{schema}"} if schema else {"type": "string"}}}
        refusals = {
            "400": {"description": "A parameter was not understood."},
            "401": {"description": "A password is needed."},
        }
        return {
            "get": {
                "summary": summary,
                **more,
                "responses": {"200": {"description": summary, "content": content}} | refusals,
            }
        }

    parameters = [{"name": name, "in": "query"} | each for name, each in PARAMETERS.items()]
    some_texts = {"type": "array", "items": {"type": "string"}}
    of_series = [{"name": name, "in": "query", "schema": some_texts} for name in SERIES_PARAMETERS]
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Kerbcast's feeds",
            "version": __version__,
            "description": "Fields may be added. Times are in UTC.",
        },
        "servers": [{"url": "../.."}],
        "paths": {
            f"{PREFIX}routes": path("Each route, with the fields of its newest forecast message", "Routes"),
            f"{PREFIX}stations": path("Each station, with its readings and forecasts", "Stations"),
            f"{PREFIX}incidents": path("Incidents, present and past", "Incidents", parameters=parameters),
            f"{PREFIX}scores": path("Each series' errors by month, and any advice", "Scores", parameters=of_series),
            f"{PREFIX}map.geojson": path(
                "Stations, sections of routes and incidents", "FeatureCollection", "application/geo+json"
            ),
            IRIS: path("The message feed of IRIS, with a line for each sign", None, "text/plain"),
        },
        "components": {
            "schemas": schemas | _route_schemas(),
            "securitySchemes": {"password": {"type": "http", "scheme": "basic"}},
        },
        "security": [{}, {"password": []}],
    }
