"""A table of routes: each one's stations in order of travel, and the length of road that each stands for."""

import math
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from kerbcast.bundle.route import LONGEST_KM, MAX_SECTIONS, SHORTEST_KM, Section
from kerbcast.errors import KerbcastError, brief
from kerbcast.variables import SPEED
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.side_files.map_files import POSITION_COLUMNS, position_of
from kerbcast_tools.ingest.side_files.small_table import SmallTable, number_in, table_under_header, text_of
from kerbcast_tools.ingest.wording import key

MAX_BYTES = 4_000_000
_MILE_KM = SPEED.units["mph"]
_DISTANCES = {"length_km": 1.0, "length_mi": _MILE_KM, "position_km": 1.0, "position_mi": _MILE_KM}
_LIMITS = {"speed_limit_kmh": 1.0, "speed_limit_mph": _MILE_KM}
_LEAST_LIMIT_KMH = 5
_MOST_NAMED = 12  # of the columns that are not used
_FORM = "route,station,length_km"


class RoutePlan(NamedTuple):
    """A route as its table gives it, before anything is known of its stations."""

    name: str
    sections: tuple[Section, ...]
    places: tuple[str, ...]  # where each section was given, for a message


class _Entry(NamedTuple):
    where: str
    section: Section  # whose length may still be a position along the road


def read_routes(path: Path, say: Callable[[str], None], timezone: str = "UTC") -> list[RoutePlan]:
    """Raises ``KerbcastError`` with the file, the line and the cause. ``say`` is told of columns that are not used.

    The stations' zone helps to tell the file's encoding.
    """
    with text_of(path, timezone, MAX_BYTES) as text:
        if (table := table_under_header(str(path), text, ("route", "station"))) is None:
            raise FileError(f"has no header such as {_FORM}")
    return routes_of_rows(table, say)


def routes_of_rows(table: SmallTable, say: Callable[[str], None]) -> list[RoutePlan]:
    """As ``read_routes``, from a table that is in memory."""
    try:
        distance, limit = _one_of(table, _DISTANCES, "length"), _one_of(table, _LIMITS, "speed_limit")
        columns = ("route", "station", key(distance or "?"), key(limit or "?"), *POSITION_COLUMNS)
        (has_route, has_station, *_), rows = table.under(columns)
        if not (has_route and has_station and distance and rows):
            raise FileError(f"needs rows under the header {_FORM}; or length_mi, position_km or position_mi")
        if unused := list(table.others_than(columns))[:_MOST_NAMED]:
            hint = "" if limit else f"; a speed limit is read from {' or '.join(_LIMITS)}"
            say(f"{table.name}: columns not used: {', '.join(map(brief, unused))}{hint}")
        routes: dict[str, list[_Entry]] = {}
        for where, (route, station, along, most, latitude, longitude) in rows.items():
            if not (route and station):
                raise FileError(f"{where}: needs a route and a station")
            entries = routes.setdefault(route, [])
            if first := next((entry.where for entry in entries if entry.section.station == station), None):
                raise FileError(f"{where}: {brief(station)} is in the route {brief(route)} already, at {first}")
            if len(entries) == MAX_SECTIONS:
                raise FileError(f"{where}: {brief(route)} has more than {MAX_SECTIONS} stations, which is the limit")
            length_km = number_in(along, f"{where}: {distance}") * _DISTANCES[distance]
            limit_kmh = number_in(most, f"{where}: {limit}") * _LIMITS[limit] if limit and most else math.nan
            at = position_of(where, latitude, longitude)
            entries.append(_Entry(where, Section(station, length_km, limit_kmh, at and (at.longitude, at.latitude))))
        return [_plan(table.name, name, entries, distance.startswith("position")) for name, entries in routes.items()]
    except FileError as error:
        raise KerbcastError(f"{table.name}: {error}") from None


def _one_of(table: SmallTable, names: dict[str, float], bare: str) -> str | None:
    """Which of some columns the table has. Of several, the first counts."""
    found = [name for name in names if table.has(key(name))]
    if not found and table.has(key(bare)):
        raise FileError(f"its column {bare} has no unit; call it {' or '.join(list(names)[:2])}")
    return found[0] if found else None


def _plan(source: str, name: str, entries: list[_Entry], has_positions: bool) -> RoutePlan:
    lengths = _lengths_between(entries) if has_positions else [entry.section.length_km for entry in entries]
    has_limits, sections = any(not math.isnan(entry.section.limit_kmh) for entry in entries), []
    for (where, section), length_km in zip(entries, lengths, strict=True):
        if not SHORTEST_KM <= length_km <= LONGEST_KM:
            raise FileError(f"{where}: a length of {length_km:g} km is not from {SHORTEST_KM:g} to {LONGEST_KM:g} km")
        if has_limits and not _LEAST_LIMIT_KMH <= section.limit_kmh <= SPEED.most:
            raise FileError(f"{where}: needs a real speed limit, as other stations of {brief(name)} have one")
        sections.append(section._replace(length_km=length_km, limit_kmh=section.limit_kmh if has_limits else 0.0))
    return RoutePlan(name, tuple(sections), tuple(f"{source}: {entry.where}" for entry in entries))


def _lengths_between(entries: list[_Entry]) -> list[float]:
    """Each station stands for the road half way to its neighbours, so the route runs from the first to the last."""
    if len(entries) < 2:
        raise FileError(f"{entries[0].where}: a route that is given by positions needs two stations at least")
    gaps = [later.section.length_km - earlier.section.length_km for earlier, later in pairwise(entries)]
    for entry, gap in zip(entries[1:], gaps, strict=True):
        if gap * gaps[0] <= 0:
            raise FileError(f"{entry.where}: the positions must all rise or all fall, in order of travel")
    return [abs(before + after) / 2 for before, after in pairwise([0.0, *gaps, 0.0])]
