"""The stations, worst first, and their marks on the map."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from kerbcast.forecaster.output.warning import CLEAR, EXPECTED, NOW
from kerbcast.variables import SPEED, VARIABLES
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import (
    CONDITIONS,
    EASING,
    READS_ZERO,
    STALE,
    UNUSUAL,
    Present,
    Seen,
    describe_traffic_of,
    limit_of,
    see,
)
from kerbcast_tools.dashboard.fleet import Search
from kerbcast_tools.dashboard.series import NO_JAM
from kerbcast_tools.places import Network

_VARIABLES = ("speed", "travel_time", "occupancy", "flow")  # which speaks for a station, among equals
_WARNINGS = (NOW, EXPECTED, EASING)
_TYPICAL_LIMIT_KMH = 70.0  # a jam in another variable ranks with a speed that is as far past this limit


def _slowness(seen: Seen) -> float:
    """Lowest for the worst traffic: a speed in km/h, or what stands for one. The series must have a limit."""
    series, observed, limit = seen.series, seen.series.forecast["observed"], limit_of(seen.series.forecast)
    if series.variable == SPEED.name:
        return float(observed * SPEED.unit_factor(series.unit, "km/h"))
    return float(_TYPICAL_LIMIT_KMH * (max(observed, 1e-9) / max(limit.value, 1e-9)) ** -limit.sign)


def urgency(seen: Seen) -> tuple[float, ...]:
    """Lowest first: by condition, then by how bad the traffic is now, and then by how much worse than usual."""
    series, condition, place = seen.series, seen.condition, float(CONDITIONS.index(seen.condition))
    worse = -(VARIABLES[series.variable].jam_side or 1) * (seen.departure or 0)
    if condition in (NOW, EASING):
        return place, seen.caveat == READS_ZERO, _slowness(seen), worse
    if condition == UNUSUAL:
        return place, -abs(worse)
    if not seen.is_known and series.jam != NO_JAM:  # a queue that has gone out of sight must not be buried
        return (CONDITIONS.index(NOW) + 0.5,)
    warning = series.forecast.get("warning") if condition in (EXPECTED, CLEAR) else None
    return place, -round(warning["chance"], 1) if warning else 0


def lead_of(station: list[Seen]) -> Seen:
    """The series that a station is shown by: any that warns, and otherwise the one that can tell a jam.

    So if its speed is not known the station is not known, however well it counts vehicles.
    """

    def can_tell_a_jam(seen: Seen) -> bool:
        return "warning" in seen.series.forecast or not VARIABLES[seen.series.variable].follows_demand

    station = [seen for seen in station if seen.series.forecast] or station  # such as the speed of a plain counter
    speaking = [seen for seen in station if can_tell_a_jam(seen)] or station
    warning = [seen for seen in speaking if seen.condition in _WARNINGS]
    of_speed = [seen for seen in speaking if not VARIABLES[seen.series.variable].follows_demand]
    return min(
        warning or of_speed or speaking, key=lambda seen: (urgency(seen), _VARIABLES.index(seen.series.variable))
    )


def _ahead(seen: Seen) -> dict[int, str]:
    """By horizon: past the limit, perhaps so as the band reaches it, or clear. An old forecast says nothing."""
    forecast = seen.series.forecast
    if not seen.is_known or seen.age_s or not forecast.get("warning"):
        return {}
    limit, states = limit_of(forecast), {}
    for horizon_s, value, *band in forecast["points"]:
        short_of_limit = EXPECTED if any(map(limit.is_passed_by, band)) else CLEAR
        states[int(horizon_s)] = NOW if limit.is_passed_by(value) else short_of_limit
    return states


def words_of(seen: Seen, present: Present, network: Network) -> list[str]:
    """Those that a search looks in."""
    station, said = seen.series.station, describe_traffic_of(seen, present)
    return [station, network.place_of(station).name, said["label"], said["goes_on"] if seen.condition == STALE else ""]


def describe_traffic(
    board: Board,
    now: float,
    present: Present,
    network: Network,
    search: Search,
    limit: int,
    routes_of: Mapping[str, list[str]],
) -> dict[str, Any]:
    """A row for each of the first ``limit`` stations that the search finds, and a mark on the map for all of them.

    The counts are of stations. Routes are not among them, but a station is also found by the names that
    ``routes_of`` gives it.
    """
    by_station = defaultdict[str, list[Seen]](list)
    for series in (each for each in board.series.values() if not each.is_route):
        by_station[series.station].append(see(series, board, now, present))
    leads = [station[0] if len(station) == 1 else lead_of(station) for station in by_station.values()]
    leads.sort(key=lambda seen: (urgency(seen), network.place_of(seen.series.station).name))
    counts = Counter(seen.condition for seen in leads)
    counts[UNUSUAL] = sum(seen.is_worse_than_usual for seen in leads)
    rows, marks, matching = [], [], 0
    for seen in leads:
        series, place = seen.series, network.place_of(seen.series.station)
        if search and not search.finds(*words_of(seen, present, network), *routes_of.get(series.station, ())):
            continue
        matching += 1
        names = {"station": series.station, "variable": series.variable, "name": place.name}
        if place.position:
            facts = {"at": place.position, "condition": seen.condition, "age_s": seen.age_s, "ahead": _ahead(seen)}
            marks.append(names | facts)
        if matching <= limit:
            others = [other.series.variable for other in by_station[series.station] if other is not seen]
            facts = {"forecast": series.forecast, "timezone": series.timezone, "others": others}
            rows.append(names | facts | {"interval_s": series.interval_s} | describe_traffic_of(seen, present))
    return {
        "counts": {condition: counts[condition] for condition in CONDITIONS},
        "total": len(leads),
        "matching": matching,
        "rows": rows,
        "marks": marks,
        "has_map": any(place.position for place in network.places.values()),
        "present": present._asdict(),
    }
