"""A route's own part of its forecaster: reports in, travel times out, and the fields that it adds to its messages."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import InitVar, dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

from kerbcast import saving
from kerbcast.bundle import Bundle
from kerbcast.bundle.archive import Part
from kerbcast.bundle.route import CRAWL_KMH, Route
from kerbcast.clock import HOUR_S, format_time
from kerbcast.route import trips
from kerbcast.route.corridor import Corridor
from kerbcast.route.halts import EMPTY
from kerbcast.route.incidents import Incident, Incidents, Scene, describe
from kerbcast.route.picture import Picture, runs_of
from kerbcast.route.report import QUEUES_AHEAD_S
from kerbcast.route.sign import Sign, lawful_trip_s
from kerbcast.route.trips import LEAVING_IN_S, Trip, TripTrees
from kerbcast.route.usual import UsualRoad
from kerbcast.route.view import KEPT_PICTURES, RoadView
from kerbcast.series import Interval
from kerbcast.variables import SPEED

USUAL_PART, TREES_PART = "usual_road", "trip_trees"
"""The parts of a route's bundle beside ``route``. A bundle from before release 0.6 has neither."""
BLOCKED = "blocked"
"""The reason of a forecast while nothing gets through."""
_SHOWN_ON_A_SIGN = (None, "gap", "warming_up")  # the reasons of a forecast whose own reading is sound and fresh
_MOST_LAYOUTS = 20  # that are remembered


class Layout(NamedTuple):
    """Which stations and lengths a route had, from a time on."""

    since: int
    digest: str


class Forecast(NamedTuple):
    """What a route's series has made of its newest interval."""

    time: int
    observed: float | None
    reason: str | None
    rows: list[list[float]]  # the value, lower and upper bound for each horizon
    usual_s: float
    held: float  # how far the forecast is held at the present sum, from 0 to 1


@dataclass
class Road:
    """Its ``corridor`` and its ``view.usual`` are saved apart from its fields."""

    bundle: InitVar[Bundle]
    view: RoadView = field(init=False)
    incidents: Incidents = field(default_factory=Incidents)
    layouts: list[Layout] = field(default_factory=list)  # oldest first; the last is the present one
    begun: list[Incident] = field(default_factory=list)  # those that have yet to be announced
    ended: list[dict[str, Any]] = field(default_factory=list)  # the same, as their messages' fields

    def __post_init__(self, bundle: Bundle) -> None:
        assert bundle.task.route
        self._task, self.route, parts = bundle.task, bundle.task.route, bundle.parts
        self.corridor, calendar = Corridor(bundle.task), bundle.task.calendar
        self.view = RoadView(self.route, calendar, UsualRoad(self.route, calendar, parts.get(USUAL_PART)))
        self.trees = TripTrees(parts[TREES_PART], self.route) if TREES_PART in parts else None
        lengths = [(section.station, round(section.length_km, 3)) for section in self.route.sections]
        self._digest = hashlib.sha256(repr(lengths).encode()).hexdigest()[:12]
        self.layouts = [Layout(0, self._digest)]

    def resume(self, corridor: dict[str, Any], road: dict[str, Any] | None, newest: int) -> None:
        """Go on from a saved state, which may be of another bundle and another road. ``newest`` is its last interval.

        A state from before release 0.6 has no ``road``.
        """
        has_same_stations = corridor["stations"] == self.corridor.stations
        self.layouts = [Layout(0, self._digest if has_same_stations else "")]
        saving.load(self, road or {})
        is_same_road = self.layouts[-1].digest == self._digest
        self.corridor.resume(corridor, is_same_road)
        if not is_same_road or corridor["interval_s"] != self.corridor.interval_s:
            self.view.pictures = []
        if not is_same_road:
            self.layouts = [*self.layouts, Layout(newest + 1, self._digest)][-_MOST_LAYOUTS:]
            self.view.agreement.keep_on(self.corridor.stations)
            self.begun = [each for each in self.begun if {each.behind, each.tail} <= set(self.corridor.stations)]
            for incident in self.incidents.keep_on(self.corridor.stations, corridor["stations"]):
                text = "its place is no longer on the route"
                self.ended.append({"id": incident.id, "since": format_time(incident.since), "text": text})

    def resume_usual(self, part: Part) -> None:
        """Go on with what had been learned of the same road's ordinary days."""
        self.view.usual = UsualRoad(self.route, self._task.calendar, part)

    def times_of_other_roads(self) -> list[tuple[int, int]]:
        """The first and last time of each stretch in which the route had other stations or lengths."""
        return [(old.since, new.since - 1) for old, new in pairwise(self.layouts) if old.digest != self._digest]

    def forget_after(self, time: int) -> None:
        """The series has been reset to this interval."""
        self.corridor.forget_after(time)
        self.layouts = [layout._replace(since=min(layout.since, time + 1)) for layout in self.layouts]
        self.view.pictures = [picture for picture in self.view.pictures if picture.time <= time]

    def intervals_of(self, times: list[int]) -> Iterator[Interval]:
        """The travel time of each row that has closed. The series must take each before the next is asked for."""
        picture = None
        for time in times:
            row = self.corridor.rows[time]
            picture = self.view.draw(time, self.corridor.rows, picture)
            seconds = math.nan if picture.seconds is None else round(picture.seconds, 1)
            corrects, is_news = row.is_given, seconds != row.given_s
            if picture.seconds is not None:
                row.is_given, row.given_s = True, seconds
            if is_news:
                yield Interval(time, seconds, picture.is_known, corrects=corrects, recounts=corrects, inputs=1)

    def move_on(self, time: int, usual_s: float) -> None:
        """The series has gone on to an interval, whose usual travel time is ``usual_s``. Follow the incidents in it."""
        interval_s, rows = self.corridor.interval_s, self.corridor.rows
        if old := rows.get(time - KEPT_PICTURES * interval_s):
            old.ahead_kmh = []
        if picture := self.view.move_on(time, rows):
            scene = Scene(self.route, interval_s, picture, self.view.usual, self.view.usual_at(time), usual_s)
            begun, ended = self.incidents.follow(scene, self._task.series.station)
            self.begun += map(replace, begun)
            for incident in ended:
                fields = describe(incident, self.route, 0)
                self.ended.append(fields | {"text": f"the incident {place_in_words(fields['between'])} is over"})

    @property
    def is_blocked(self) -> bool:
        """Whether nothing got through when the road was last seen."""
        return any(incident.is_blocked for incident in self.incidents.current)

    def fields(self, forecast: Forecast, sign: Sign) -> dict[str, Any]:
        """Those that a route adds to a forecast message."""
        route, time, interval_s = self.route, forecast.time, self.corridor.interval_s
        picture = self.view.picture_at(time)
        made = trips.trips_of(interval_s, self._task.horizons_s, forecast.observed, forecast.rows)
        shown = None
        if picture and picture.seconds and forecast.observed is not None:
            made = self._from_the_pictures(made, forecast)
            if forecast.reason in _SHOWN_ON_A_SIGN:
                shown = made[0]._replace(value=lawful_trip_s(route, made[0].value, picture.speeds_kmh))
        delay_s = made[0].value - forecast.usual_s
        return {
            "trips": [trip.as_field(leaving_s) for trip, leaving_s in zip(made, LEAVING_IN_S, strict=True)],
            "sign": sign.show(route, time, interval_s, shown),
            "queues": queues_of(route, picture.speeds_kmh) if picture else [],
            "queues_ahead": self._queues_ahead(picture, made) if picture else [],
            "estimated": [self.corridor.stations[i] for i in picture.estimated]
            if picture
            else self.corridor.stations[:],
            "incidents": [describe(incident, route, delay_s) for incident in self.incidents.current],
            "disagreeing": self.view.agreement.as_field(),
            "sections": self._sections(picture) if picture and picture.seconds else None,
        }

    def _sections(self, picture: Picture) -> dict[str, Any]:
        """The picture, so that a subscriber can draw the very road that the trips were read from."""
        pairs = zip(picture.speeds_kmh, picture.states, strict=True)
        fields: dict[str, Any] = {"speeds_kmh": [None if state == EMPTY else round(speed) for speed, state in pairs]}
        usual = [None if math.isnan(count) else round(count) for count in self.view.usual_at(picture.time).counts]
        return fields | {"usual_counts": usual} if any(usual) else fields

    def take_events(self, incidents: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The incidents that have begun or ended since the last call. ``incidents`` is the newest forecast's field."""
        newest, events = {each["id"]: each for each in incidents}, []
        for incident in self.begun:
            fields = newest.get(incident.id) or describe(incident, self.route, 0)
            text = (
                f"{'the road is blocked' if fields['blocked'] else 'an incident'} {place_in_words(fields['between'])}"
            )
            events.append({"event": "incident_began", **fields, "text": text})
        events += [{"event": "incident_ended", **fields} for fields in self.ended]
        self.begun, self.ended = [], []
        return events

    def _from_the_pictures(self, made: list[Trip], forecast: Forecast) -> list[Trip]:
        """The series' trips, with what the sum has lost."""
        interval_s, now = self.corridor.interval_s, self.view.usual_at(forecast.time)
        pictures = trips.recent([each for each in self.view.pictures if each.time <= forecast.time], interval_s)
        if self.trees:
            made = self.trees.corrected(made, pictures, now, 1 - forecast.held)
        if self.incidents.current:
            age_s = forecast.time + interval_s - min(incident.since for incident in self.incidents.current)
            return trips.in_an_incident(made, self.route, interval_s, pictures, now.peaks, age_s)
        return trips.on_speeds_alone(made, self.route, pictures, incident_age_s=0)

    def _queues_ahead(self, picture: Picture, made: list[Trip]) -> list[dict[str, float]]:
        row = self.corridor.rows.get(picture.time)
        forecasts = row.ahead_kmh if row and row.ahead_kmh else [None] * len(picture.speeds_kmh)
        later = [
            now if forecast is None or section in picture.estimated else max(forecast, CRAWL_KMH)
            for section, (now, forecast) in enumerate(zip(picture.speeds_kmh, forecasts, strict=True))
        ]
        trip_s = made[LEAVING_IN_S.index(QUEUES_AHEAD_S)].value
        speeds = _speeds_that_make(trip_s, self.route, picture.speeds_kmh, later)
        return [{"in_s": QUEUES_AHEAD_S} | queue for queue in queues_of(self.route, speeds)]


def place_in_words(stations: list[str]) -> str:
    """Of an incident, from the one or two names in its ``between``."""
    return f"between {stations[0]} and {stations[1]}" if len(stations) > 1 else f"past {stations[0]}"


def _speeds_that_make(trip_s: float, route: Route, now_kmh: list[float], later_kmh: list[float]) -> list[float]:
    """Speeds at which the road takes ``trip_s``, in the shape of its present ones and of its stations' forecasts.

    Each station forecasts for itself, and mostly expects a jam to end. So the two are mixed in the share that gives the
    route's own trip. If the trip lies beyond both, the delays of the nearer one are scaled.
    """
    now_s, later_s = route.seconds_at(now_kmh), route.seconds_at(later_kmh)
    share = min(max((trip_s - now_s) / (later_s - now_s), 0), 1) if later_s != now_s else 1.0
    paces = [(1 - share) / now + share / later for now, later in zip(now_kmh, later_kmh, strict=True)]
    delays = [max(pace - 1 / free, 0) for pace, free in zip(paces, route.free_kmh, strict=True)]
    delay_s = HOUR_S * sum(map(float.__mul__, map(float, delays), route.lengths_km))
    missing_s = trip_s - (now_s + share * (later_s - now_s))
    growth = max(missing_s / delay_s, -1) if delay_s else 0.0
    return [1 / (pace + growth * delay) for pace, delay in zip(paces, delays, strict=True)]


def queues_of(route: Route, speeds_kmh: list[float]) -> list[dict[str, float]]:
    """Each run of slow sections, from its tail to its head in km along the route, with the mean speed through it."""
    queues = []
    for sections in runs_of([speed < slow for speed, slow in zip(speeds_kmh, route.slow_below_kmh, strict=True)]):
        tail_km, head_km = route.edges_km[sections[0]], route.edges_km[sections[-1] + 1]
        hours = sum(route.lengths_km[section] / speeds_kmh[section] for section in sections)
        speed = (head_km - tail_km) / hours / SPEED.units[route.speed_unit]
        queues.append({"from_km": round(tail_km, 2), "to_km": round(head_km, 2), "speed": round(speed)})
    return queues
