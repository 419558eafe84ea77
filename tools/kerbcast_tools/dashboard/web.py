"""The addresses: the pages and the data that they ask for, the downloads and the feeds. None changes anything."""

import math
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from kerbcast.clock import DAY_S
from kerbcast.errors import brief
from kerbcast.forecaster.output.messages import encode
from kerbcast.series import SeriesId
from kerbcast.variables import TRAVEL_TIME, VARIABLES
from kerbcast_tools.dashboard import feeds, old_readings
from kerbcast_tools.dashboard.archive import ALL_TIMES
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import Present, describe_traffic_of, find_present, see
from kerbcast_tools.dashboard.fleet import Search, Viewing, count_troubled, describe_fleet, describe_series
from kerbcast_tools.dashboard.history import TABLES, describe_history, disposition
from kerbcast_tools.dashboard.incident_views import as_csv, describe_incident, describe_record, state_of
from kerbcast_tools.dashboard.incidents import Incident, incident_named, incidents_between
from kerbcast_tools.dashboard.metrics import OUTCOMES, BoardMetrics
from kerbcast_tools.dashboard.routes import (
    describe_picture,
    describe_route,
    lines_of,
    routes_on,
    stations_of,
    with_routes_places,
)
from kerbcast_tools.dashboard.scorecard import describe_scorecard, scores_feed
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.dashboard.traffic import describe_traffic, urgency, words_of
from kerbcast_tools.places import Network

_JSON = "application/json"
_STATIC = Path(__file__).with_name("static")
_COUNT_STANDS_S = 1.0  # counting a large fleet's problems holds up its messages, so viewers share one count


def _whole(request: Request, name: str, default: int) -> int:
    text = request.query_params.get(name, "")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 18 else default


class _Query:
    """The parameters of a feed or a download. One that is not understood is refused, and never passed over."""

    def __init__(self, request: Request, *known: str) -> None:
        self._given = request.query_params
        if unknown := [name for name in self._given if name not in known]:
            takes = f"it takes {', '.join(known)}" if known else "it takes none"
            raise HTTPException(400, f"{brief(unknown[0])} is not a parameter of this address; {takes}")

    def one(self, name: str) -> str | None:
        if len(given := self._given.getlist(name)) > 1:
            raise HTTPException(400, f"{name} may be given only once")
        return given[0] if given else None

    def limit(self) -> int | None:
        if (text := self.one("limit")) is None:
            return None
        if not (re.fullmatch("[0-9]{1,6}", text) and 0 < int(text) <= feeds.MOST_INCIDENTS):
            raise HTTPException(400, f"limit must be a whole number from 1 to {feeds.MOST_INCIDENTS}")
        return int(text)

    def _time(self, name: str, default: int) -> int:
        if (text := self.one(name)) is None:
            return default
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            forms = "a date, or a time such as 2026-03-02T08:00:00Z (write a + as %2B)"
            raise HTTPException(400, f"{name} must be {forms}, not {brief(text)}") from None
        return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())

    def times(self) -> range:
        """From ``from`` until just before ``to``. A date, or a time with no offset, is in UTC."""
        first, stop = self._time("from", ALL_TIMES.start), self._time("to", ALL_TIMES.stop)
        if first >= stop:
            raise HTTPException(400, "from must be before to")
        return range(first, stop)


def _as_feed(feed: object, media_type: str = _JSON) -> Response:
    return Response(encode(msgspec.to_builtins(feed)), media_type=media_type)


async def _chart_library(request: Request) -> Response:
    """It is large. A browser keeps it, with the code that it has compiled, and asks once a day if it has changed."""
    folder = StaticFiles(directory=str(distribution("plotly").locate_file("plotly/package_data")))
    response = await folder.get_response("plotly.min.js", request.scope)
    response.headers["Cache-Control"] = f"max-age={DAY_S}"
    return response


class Pages:
    """Each handler runs on a worker thread."""

    def __init__(self, board: Board, viewing: Viewing) -> None:
        self._board, self._viewing = board, viewing
        self._troubled, self._counted_at = 0, -math.inf

    def app(self) -> Starlette:
        routes = [
            Route("/", lambda _: FileResponse(_STATIC / "traffic.html")),
            Route("/equipment", lambda _: FileResponse(_STATIC / "fleet.html")),
            Route("/api/traffic", self._traffic),
            Route("/api/roads", lambda _: JSONResponse(self._viewing.network.roads)),
            Route("/series", lambda _: FileResponse(_STATIC / "series.html")),
            Route("/route", lambda _: FileResponse(_STATIC / "route.html")),
            Route("/api/route", self._route),
            Route("/incidents", lambda _: FileResponse(_STATIC / "incidents.html")),
            Route("/api/incidents", self._incidents),
            Route("/incident", lambda _: FileResponse(_STATIC / "incident.html")),
            Route("/api/incident", self._incident),
            Route("/incidents.csv", self._incidents_table),
            Route(f"{feeds.PREFIX}routes", partial(self._feed, feeds.routes, _JSON)),
            Route(f"{feeds.PREFIX}stations", partial(self._feed, feeds.stations, _JSON)),
            Route(f"{feeds.PREFIX}incidents", self._incidents_feed),
            Route(f"{feeds.PREFIX}map.geojson", partial(self._feed, feeds.map_of, "application/geo+json")),
            Route(f"{feeds.PREFIX}openapi.json", partial(self._feed, lambda *_: feeds.description(), _JSON)),
            Route(feeds.IRIS, self._iris),
            Route("/scores", lambda _: FileResponse(_STATIC / "scores.html")),
            Route("/api/scorecard", self._scorecard),
            Route(f"{feeds.PREFIX}scores", self._scores_feed),
            Route("/api/fleet", self._fleet),
            Route("/api/series", self._series),
            Route("/metrics", self._metrics),
            *(Route(f"/{table}.csv", self._table) for table in TABLES),
            Mount("/static", StaticFiles(directory=_STATIC)),
            Route("/charts/plotly.js", _chart_library),
        ]
        return Starlette(routes=routes)

    def _heading(self, count_afresh: bool = False) -> dict[str, Any]:
        """What every page shows. Hold the board's lock."""
        if count_afresh or time.monotonic() - self._counted_at >= _COUNT_STANDS_S:
            self._troubled, self._counted_at = count_troubled(self._board, time.time(), self._viewing), time.monotonic()
        skipped = sum(self._board.counts[outcome] for outcome in OUTCOMES[2:])
        return {
            "trouble": list(self._board.trouble.values()),
            "caveats": list(self._board.caveats.values()),
            "skipped": skipped,
            "keep_days": self._viewing.keep_days,
            "readings_days": max(old_readings.KEPT_DAYS, self._viewing.keep_days),
            "troubled": self._troubled,
            "box_count": len(self._board.boxes),
        }

    def _network(self) -> Network:
        """Hold the board's lock."""
        return with_routes_places(self._viewing.network, routes_on(self._board))

    def _described(self, incidents: Iterable[Incident], now: float) -> list[dict[str, Any]]:
        """Hold the board's lock."""
        board, present = self._board, find_present(self._board, now)
        return [
            describe_incident(each, state_of(each, board, now, present), self._viewing.network) for each in incidents
        ]

    def _traffic(self, request: Request) -> Response:
        """A search finds a route with its stations and its line. It never hides an incident."""
        search, limit = Search(request.query_params.get("search", "")), _whole(request, "limit", 50)
        board, now = self._board, time.time()
        with board.lock:
            routes, present, network = routes_on(board), find_present(board, now), self._network()
            routes_of = defaultdict[str, list[str]](list)
            for route in routes:
                for section in route.sections:
                    routes_of[section["station"]] += route.station, network.place_of(route.station).name
            view = describe_traffic(board, now, present, network, search, limit, routes_of) | self._heading()
            seen = sorted((see(route, board, now, present) for route in routes), key=lambda each: urgency(each)[0])
            found = [each.series for each in seen if search.finds(*words_of(each, present, network))]
            view["routes"] = [describe_route(route, board, now, present, network) for route in found[:limit]]
            view["route_lines"] = [line for route in routes for line in lines_of(route, board, now, present, network)]
            view["incidents"] = self._described(board.incidents.every_ongoing(), now)
            zones = Counter(filter(None, (series.timezone for series in board.series.values())))
        view["common_timezone"] = max(zones, key=zones.__getitem__, default=self._viewing.timezone)
        return JSONResponse(view | {"timezone": self._viewing.timezone})

    def _incidents(self, request: Request) -> Response:
        limit = min(_whole(request, "limit", feeds.USUAL_INCIDENTS), feeds.MOST_INCIDENTS)
        with self._board.archive.reading() as db:
            found = incidents_between(db, most=limit + 1)
        with self._board.lock:
            view = self._heading() | {"incidents": self._described(found[:limit], time.time())}
        return JSONResponse(view | {"has_more": len(found) > limit, "timezone": self._viewing.timezone})

    def _incident(self, request: Request) -> Response:
        with self._board.archive.reading() as db:
            incident = incident_named(db, request.query_params.get("id", ""))
            view = describe_record(db, incident, self._viewing.network) if incident else {}
        with self._board.lock:
            view |= self._heading() | {"incident": self._described([incident], time.time())[0] if incident else None}
        return JSONResponse(view | {"timezone": self._viewing.timezone})

    def _route(self, request: Request) -> Response:
        """The picture is left out if the page already has it: ``seen`` is the sum of its series' ``seq``."""
        board, viewing, now = self._board, self._viewing, time.time()
        with board.lock:
            view = self._heading()
            found = board.series.get(SeriesId(request.query_params.get("route", ""), TRAVEL_TIME.name))
            if not (found and found.is_route):
                return JSONResponse(view)
            route, stations = replace(found), [each and replace(each) for each in stations_of(found, board)]
            view["route"] = describe_route(route, board, now, find_present(board, now), viewing.network)
            view["incidents"] = self._described(board.incidents.ongoing.get(route.station, {}).values(), now)
            view["problems"] = describe_series(route, board, now, viewing)["problems"]
        view["timezone"] = route.timezone or viewing.timezone
        view["seen"] = sum(each.seq for each in (route, *stations) if each)
        if route.forecast and route.sections and _whole(request, "seen", -1) != view["seen"]:
            with board.archive.reading() as db:
                view["picture"] = describe_picture(db, route, stations, viewing.network, _whole(request, "hours", 3))
        return JSONResponse(view)

    def _fleet(self, request: Request) -> Response:
        search, kind = (request.query_params.get(name, "") for name in ("search", "kind"))
        limit, with_healthy = _whole(request, "limit", 100), bool(_whole(request, "healthy", 0))
        with self._board.lock:
            view = describe_fleet(self._board, time.time(), self._viewing, Search(search), kind, limit, with_healthy)
            view |= self._heading(count_afresh=True)  # it must agree with the problems listed below it
        return JSONResponse(view)

    def _series(self, request: Request) -> Response:
        """The history is left out if the page already has it, up to ``seq``."""
        board, name = self._board, SeriesId(*(request.query_params.get(key, "") for key in ("station", "variable")))
        with board.lock:
            view = self._heading()
            if name not in board.series:
                return JSONResponse(view)
            series = replace(board.series[name])
            view["series"] = describe_series(series, board, now := time.time(), self._viewing)
            present = find_present(board, now)
            view["is_route"] = series.is_route
            view["traffic"] = describe_traffic_of(see(series, board, now, present), present)
        view["timezone"] = series.timezone or self._viewing.timezone
        if series.forecast and _whole(request, "seq", -1) != series.seq:
            with board.archive.reading() as db:
                view["history"] = describe_history(db, series, _whole(request, "horizon", 0))
        return JSONResponse(view)

    def _metrics(self, _: Request) -> Response:
        return Response(generate_latest(BoardMetrics(self._board, self._viewing)), media_type=CONTENT_TYPE_LATEST)

    def _scorecard(self, request: Request) -> Response:
        search, limit = Search(request.query_params.get("search", "")), _whole(request, "limit", 50)
        with self._board.lock:
            view, every = self._heading(), list(self._board.series.values())
        with self._board.archive.reading() as db:
            return _as_feed(view | describe_scorecard(db, every, self._viewing.network, search, limit))

    def _scores_feed(self, request: Request) -> Response:
        _Query(request, *feeds.SERIES_PARAMETERS)
        chosen = self._asked_series(request)
        with self._board.lock:
            every = list(self._board.series.values())
        with self._board.archive.reading() as db:
            return _as_feed(scores_feed(db, every, chosen, self._viewing.network))

    def _asked_series(self, request: Request) -> list[Series]:
        """Retired ones too."""
        stations, variables = map(request.query_params.getlist, feeds.SERIES_PARAMETERS)
        if unknown := [name for name in variables if name not in VARIABLES]:
            raise HTTPException(400, f"variable must be one of {', '.join(VARIABLES)}, not {brief(unknown[0])}")
        with self._board.lock:
            return [
                series
                for (station, variable), series in sorted(self._board.kept.items())
                if station in (stations or [station]) and variable in (variables or [variable])
            ]

    def _table(self, request: Request) -> Response:
        query, chosen = _Query(request, *feeds.SERIES_PARAMETERS, "from", "to"), self._asked_series(request)
        table = Path(request.url.path).stem
        headers = {"Content-Disposition": disposition(table, chosen)}
        rows = TABLES[table](self._board.archive, chosen, query.times())
        return StreamingResponse(rows, headers=headers, media_type="text/csv")

    def _asked_incidents(self, request: Request, most: int) -> list[Incident]:
        query = _Query(request, *feeds.PARAMETERS)
        times = query.times()
        with self._board.archive.reading() as db:
            return incidents_between(db, times.start, times.stop, query.one("route"), query.limit() or most)

    def _incidents_table(self, request: Request) -> Response:
        found, board, now = self._asked_incidents(request, most=-1), self._board, time.time()
        with board.lock:
            states = [(each, state_of(each, board, now, Present(now, True))) for each in found]
        headers = {"Content-Disposition": disposition("incidents", [])}
        return Response(as_csv(states, self._viewing.network), headers=headers, media_type="text/csv")

    def _incidents_feed(self, request: Request) -> Response:
        found = self._asked_incidents(request, feeds.USUAL_INCIDENTS)
        with self._board.lock:
            return _as_feed(feeds.incidents(found, self._board, time.time(), self._network()))

    def _feed(self, make: Callable[[Board, float, Network], object], media_type: str, request: Request) -> Response:
        _Query(request)
        with self._board.lock:
            feed = make(self._board, time.time(), self._network())
        return _as_feed(feed, media_type)

    def _iris(self, request: Request) -> Response:
        _Query(request)
        with self._board.lock:
            return PlainTextResponse(feeds.iris(self._board, time.time(), self._viewing.signs))
