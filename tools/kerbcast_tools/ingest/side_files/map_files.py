"""The files that tell the dashboard what is on the ground: stations' names and positions, roads, and signs."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kerbcast.csv_files import with_decimal_point
from kerbcast.errors import brief
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.side_files.small_table import table_under_header, text_of
from kerbcast_tools.places import TIME_ON_A_SIGN, Line, Place, Position, SignWording

MAX_STATIONS_BYTES, MAX_ROADS_BYTES = 4_000_000, 30_000_000
MAX_ROAD_POINTS = 200_000
_LONGEST_NAME = 200
POSITION_COLUMNS = ("latitude|lat", "longitude|lon|lng|long")
_SIGN_LINES = ("line1", "line2", "line3")
_NESTING = {"LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}  # lists around each line
_DIGITS = 5  # about a metre


def read_stations(path: Path, timezone: str) -> dict[str, Place]:
    """By station. A name or a position may be blank."""
    places: dict[str, Place] = {}
    with text_of(path, timezone, MAX_STATIONS_BYTES) as text:
        table = table_under_header(str(path), text, ["station"])
        has, rows = table.under(("station", "name", *POSITION_COLUMNS)) if table else ([], {})
        if not (table and rows and (any(has[1:]) or table.has("box"))):
            raise FileError("has no rows under the header station,name,latitude,longitude")
        for where, (station, name, latitude, longitude) in rows.items():
            if not station or len(name) > _LONGEST_NAME:
                raise FileError(f"{where}: needs a station, and a name of at most {_LONGEST_NAME} characters")
            place = Place(name or station, position_of(where, latitude, longitude))
            if places.setdefault(station, place) != place:
                raise FileError(f"{where}: {brief(station)} is listed again, with another name or position")
    return places


def read_boxes(path: Path) -> dict[str, str]:
    """From the same table: each station's box, which is empty if none is to serve it."""
    boxes, spellings = dict[str, str](), dict[str, str]()
    with text_of(path, "UTC", MAX_STATIONS_BYTES) as text:
        table = table_under_header(str(path), text, ["station", "box"])
        for where, (station, box) in table.under(("station", "box"))[1].items() if table else ():
            if not (station and re.fullmatch(r"([A-Za-z0-9][A-Za-z0-9._-]{0,63})?", box)):
                raise FileError(f"{where}: needs a station, and a box named by up to 64 letters, digits, ., _ and -")
            if boxes.setdefault(station, box) != box:
                raise FileError(f"{where}: {brief(station)} is listed again, with another box")
            if spellings.setdefault(box.lower(), box) != box:
                raise FileError(f"{where}: {box} is spelt {spellings[box.lower()]} above")
        if not any(boxes.values()):
            raise FileError("names no box under the header station,box")
    return boxes


def read_signs(path: Path, timezone: str) -> tuple[SignWording, ...]:
    """A table of ``sign,route,line1,line2,line3``. With no lines, a sign shows the time alone."""
    signs: dict[str, SignWording] = {}
    with text_of(path, timezone, MAX_STATIONS_BYTES) as text:
        table = table_under_header(str(path), text, ["sign", "route"])
        if not (table and (rows := table.under(("sign", "route", *_SIGN_LINES))[1])):
            raise FileError("has no rows under the header sign,route,line1,line2,line3")
        others = table.others_than(("sign", "route", *_SIGN_LINES))
        has_words = any(any(lines) for _, _, *lines in rows.values())
        if unused := [each for each in others if "line" in each.lower() or not has_words]:  # a remark is passed over
            raise FileError(f"has the column {brief(unused[0])}; a sign's words go in line1, line2 and line3")
        for where, (name, route, *lines) in rows.items():
            if not (name and route):
                raise FileError(f"{where}: needs a sign and a route")
            if name in signs:
                raise FileError(f"{where}: {brief(name)} is listed again")
            if unfit := [each for each in (name, *lines) if not (each.isascii() and each.isprintable())]:
                raise FileError(f"{where}: {brief(unfit[0])} is not plain ASCII, which is all that a sign can show")
            if any(lines) and "".join(lines).count(TIME_ON_A_SIGN) != 1:
                raise FileError(f"{where}: one of its lines must hold {TIME_ON_A_SIGN}, where the travel time goes")
            while lines and not lines[-1]:
                lines.pop()
            signs[name] = SignWording(name, route, tuple(lines) or (TIME_ON_A_SIGN,))
    return tuple(signs.values())


def position_of(where: str, latitude: str, longitude: str) -> Position | None:
    """None if both cells are blank. ``where`` names their row, for the error."""
    if not (latitude or longitude):
        return None
    try:
        position = Position(*(float(with_decimal_point(cell)) for cell in (longitude, latitude)))
    except ValueError:
        position = Position(math.nan, math.nan)
    if not position.is_on_earth:
        raise FileError(
            f"{where}: {brief(latitude)}, {brief(longitude)} is not a latitude and a longitude in decimal degrees"
        )
    return position


def read_roads(path: Path) -> list[Line]:
    """The lines and outlines of a GeoJSON file (RFC 7946). Its points and properties are passed over."""
    with text_of(path, "UTC", MAX_ROADS_BYTES) as text:
        try:
            lines = [[_point(*point[:2]) for point in line] for line in _lines_in(json.loads(text))]
        except json.JSONDecodeError as error:
            raise FileError(f"line {error.lineno}: is not JSON ({error.msg})") from None
        except (AttributeError, KeyError, TypeError, ValueError, OverflowError, RecursionError):
            raise FileError("is not GeoJSON") from None
        if not any(lines):
            raise FileError("has no LineString or Polygon")
        if sum(map(len, lines)) > MAX_ROAD_POINTS:
            raise FileError(f"has more than {MAX_ROAD_POINTS:,} points, which is the limit; simplify it")
    return lines


def _point(longitude: float, latitude: float) -> Position:
    if not (position := Position(round(longitude, _DIGITS), round(latitude, _DIGITS))).is_on_earth:
        raise FileError(f"{longitude:g}, {latitude:g} is not a longitude and a latitude; save it as WGS 84 (EPSG:4326)")
    return position


def _lines_in(found: Any) -> Iterator[Any]:
    if found is None:
        return
    if (kind := found["type"]) in _NESTING:
        lines = [found["coordinates"]]
        for _ in range(_NESTING[kind]):
            lines = [inner for outer in lines for inner in outer]
        yield from lines
    for inner in [found["geometry"]] if kind == "Feature" else found.get("features") or found.get("geometries") or ():
        yield from _lines_in(inner)
