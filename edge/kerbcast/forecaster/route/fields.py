"""The fields that a route adds to its forecast messages: its trips, its sign, its queues, and what was estimated."""

from itertools import accumulate, groupby
from typing import Any

from kerbcast.bundle import Task
from kerbcast.bundle.route import Route
from kerbcast.forecaster.route.corridor import Corridor
from kerbcast.forecaster.route.crossing import Speeds, is_slow
from kerbcast.forecaster.route.report import QUEUES_AHEAD_S
from kerbcast.forecaster.route.sign import Sign
from kerbcast.forecaster.route.trips import trips_of
from kerbcast.variables import SPEED

_SHOWN_ON_A_SIGN = (None, "gap", "warming_up")  # the reasons of a forecast whose own reading is sound and fresh


def route_fields(
    task: Task,
    corridor: Corridor,
    sign: Sign,
    time: int,
    observed: float | None,
    reason: str | None,
    rows: list[list[float]],
) -> dict[str, Any]:
    """For the forecast from ``time``, whose ``rows`` are the value, lower and upper bound for each horizon."""
    route, crossing = corridor.route, corridor.crossing_at(time)
    trips = trips_of(corridor.interval_s, task.horizons_s, observed, rows)
    is_shown = observed is not None and reason in _SHOWN_ON_A_SIGN
    fields: dict[str, Any] = {
        "trips": trips,
        "sign": sign.show(route, time, trips[0]["value"] if is_shown else None),
        "queues": [],
        "queues_ahead": [],
        "estimated": list(corridor.stations),
    }
    if crossing:
        forecasts = zip(corridor.ahead_kmh, corridor.reached, crossing.speeds_kmh, strict=True)
        ahead = [later if later and reached >= time else now for later, reached, now in forecasts]
        fields["queues"] = queues_of(route, crossing.speeds_kmh)
        fields["queues_ahead"] = [{"in_s": QUEUES_AHEAD_S} | queue for queue in queues_of(route, ahead)]
        fields["estimated"] = [corridor.stations[section] for section in crossing.estimated]
    return fields


def queues_of(route: Route, speeds_kmh: Speeds) -> list[dict[str, float]]:
    """Each run of slow sections, from its tail to its head in km along the route, with the mean speed through it."""
    slow = [is_slow(route, section, speed) for section, speed in enumerate(speeds_kmh)]
    if not any(slow):
        return []
    edges_km, queues = [0.0, *accumulate(route.lengths_km)], []
    for is_queue, run in groupby(range(len(slow)), slow.__getitem__):
        if is_queue:
            sections = list(run)
            tail_km, head_km = edges_km[sections[0]], edges_km[sections[-1] + 1]
            hours = sum(route.lengths_km[i] / (speeds_kmh[i] or 1) for i in sections)
            speed = (head_km - tail_km) / hours / SPEED.units[route.speed_unit]
            queues.append({"from_km": round(tail_km, 2), "to_km": round(head_km, 2), "speed": round(speed)})
    return queues
