"""The pages, and the data that they ask for. Nothing here changes anything."""

import math
import time
from dataclasses import replace
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from kerbcast.clock import DAY_S
from kerbcast.series import SeriesId
from kerbcast.variables import TRAVEL_TIME
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import describe_traffic_of, find_present, see
from kerbcast_tools.dashboard.fleet import Search, Viewing, count_troubled, describe_fleet, describe_series
from kerbcast_tools.dashboard.history import TABLES, describe_history, disposition
from kerbcast_tools.dashboard.metrics import OUTCOMES, BoardMetrics
from kerbcast_tools.dashboard.routes import (
    describe_picture,
    describe_route,
    lines_of,
    routes_on,
    stations_of,
    with_routes_places,
)
from kerbcast_tools.dashboard.traffic import describe_traffic, urgency

_STATIC = Path(__file__).with_name("static")
_COUNT_STANDS_S = 1.0  # counting a large fleet's problems holds up its messages, so viewers share one count


def _whole(request: Request, name: str, default: int) -> int:
    text = request.query_params.get(name, "")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 18 else default


def _chart_library(_: Request) -> Response:
    """It is large, so a browser may keep it for a day."""
    path = str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js"))
    return FileResponse(path, headers={"Cache-Control": f"max-age={DAY_S}"})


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
            "troubled": self._troubled,
            "box_count": len(self._board.boxes),
        }

    def _traffic(self, request: Request) -> Response:
        search, limit = Search(request.query_params.get("search", "")), _whole(request, "limit", 50)
        board, now = self._board, time.time()
        with board.lock:
            routes, present = routes_on(board), find_present(board, now)
            network = with_routes_places(self._viewing.network, routes)
            view = describe_traffic(board, now, present, network, search, limit) | self._heading()
            found = [each for each in routes if search.finds(each.station, network.place_of(each.station).name)]
            found.sort(key=lambda route: urgency(see(route, board, now, present))[0])
            view["routes"] = [describe_route(route, board, now, present, network) for route in found[:limit]]
            view["route_lines"] = [line for route in routes for line in lines_of(route, board, now, present, network)]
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
            view["traffic"] = describe_traffic_of(see(series, board, now, present), present)
        view["timezone"] = series.timezone or self._viewing.timezone
        if series.forecast and _whole(request, "seq", -1) != series.seq:
            with board.archive.reading() as db:
                view["history"] = describe_history(db, series, _whole(request, "horizon", 0))
        return JSONResponse(view)

    def _metrics(self, _: Request) -> Response:
        return Response(generate_latest(BoardMetrics(self._board, self._viewing)), media_type=CONTENT_TYPE_LATEST)

    def _table(self, request: Request) -> Response:
        stations, variables = map(request.query_params.getlist, ("station", "variable"))
        with self._board.lock:
            chosen = [
                series
                for (station, variable), series in sorted(self._board.kept.items())
                if station in (stations or [station]) and variable in (variables or [variable])
            ]
        table = Path(request.url.path).stem
        headers = {"Content-Disposition": disposition(table, chosen)}
        return StreamingResponse(TABLES[table](self._board.archive, chosen), headers=headers, media_type="text/csv")
