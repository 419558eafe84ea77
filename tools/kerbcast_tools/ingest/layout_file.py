"""Layouts as TOML: reading a user's, finding a built-in one, and writing one out with comments."""

import json
import re
from collections.abc import Iterator
from dataclasses import fields
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

from kerbcast.clock import INTERVALS_S, load_zone, parse_duration
from kerbcast.errors import UsageError
from kerbcast.series import printable
from kerbcast.toml_file import Section, read_toml
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.layout import ACROSS, TIME, TIME_PARTS, Layout, Rule, Value
from kerbcast_tools.ingest.stamps import translator
from kerbcast_tools.ingest.wording import Row, key

_BUILT_IN = Path(__file__).with_name("layouts")
_COLUMN_KEYS = (
    *TIME_PARTS,
    "half_day_column",
    "part_of_hour",
    "sheet",
    "variable_column",
    "unit_column",
    "vehicle_id",
    "device_column",
    "column",
    "to",
    "status",
)
_LIST_KEYS = ("match_headers", "names", "units", "half_day_marks", "station_in_titles", "one_of", "none_of", "bad")
_FLAG_KEYS = (
    "ranges",
    "day_first",
    "usually_day_first",
    "vehicles",
    "days_across",
    "runs_past_midnight",
    "accept_dropped",
)
_COLUMN_LIST_KEYS = ("station_columns", "ignore_columns", "fill_down")
_CHOICES = {
    "decimal": (".", ","),
    "stamp": ("start", "end"),
    "variable": tuple(VARIABLES),
    "across": ACROSS,
    "conflicts": ("ask", "first"),
}
_COMMENTS = {
    "separator": 'between cells; "spaces" for any run of them',
    "widths": "of each cell, in characters",
    "header_line": "0 for none; without it, the line that has the columns named below",
    "decimal": "the decimal mark",
    "time": "the date, with or without the time of day",
    "date_in_titles": "a pattern for the date, in the lines above the rows",
    "language": "in which the months are named",
    "zone": "that the stamps are in, if that is not the stations' own",
    "ranges": "times are ranges, such as 1:00-2:00PM",
    "day_first": "whether 01/02 is 1 February",
    "stamp": 'which end of its interval a time marks: "start" or "end"',
    "station_columns": "joined with -; with none, the station is from the titles, or else the file's name",
    "station_in_titles": "patterns for the station, in the lines above the rows",
    "variable_column": "names each row's variable",
    "unit_column": "gives each row's unit",
    "values": 'a unit of "veh/h" makes a flow an hourly rate',
    "missing_if": "rows whose values are not observations",
    "skip_if": "rows that are not part of any series",
    "vehicles": "each row is one vehicle",
}


def _setting(section: Section, name: str) -> Any:
    value = section.values[name]
    if name in _COLUMN_KEYS or name in _COLUMN_LIST_KEYS:
        columns = section.items(name, str | int) if name in _COLUMN_LIST_KEYS else [value]
        if not all(isinstance(each, str) or (type(each) is int and each > 0) for each in columns):
            raise section.error(name, "must be a header in quotes, or a column's number from 1")
        return tuple(columns) if name in _COLUMN_LIST_KEYS else value
    if name in _LIST_KEYS:
        return tuple(map(str, section.items(name, str | int)))
    if name in _FLAG_KEYS or name == "at_most":
        if type(value) not in ((bool,) if name in _FLAG_KEYS else (int, float)):
            raise section.error(name, "must be true or false" if name in _FLAG_KEYS else "must be a number")
        return value
    if name in ("values", "missing_if", "skip_if"):
        kind: Any = Value if name == "values" else Rule
        return tuple(_read(each, kind) for each in section.sections(name, _keys(kind)))
    if name == "date":
        try:
            return date.fromisoformat(str(value)).isoformat()
        except ValueError:
            raise section.error(name, 'must be a date, such as "2026-03-02"') from None
    if name == "language":
        try:
            translator(section.text(name, ""))
        except UsageError as error:
            raise section.error(name, f"is wrong: {error}") from None
    if name == "widths":
        if not all(0 < width < 1000 for width in section.items(name, int)):
            raise section.error(name, "must be numbers of characters")
        return tuple(value)
    if name in ("header_line", "first_line"):
        return section.number(name, 0, name == "first_line", 290)
    return section.text(name, "", _CHOICES.get(name))


def _keys(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def _read(section: Section, kind: Any) -> Any:
    if kind is not Layout and "column" not in section.values:
        raise section.error("column", "is needed")
    made = kind(**{name: _setting(section, name) for name in section.values})
    if isinstance(made, Value):
        _check_value(section, made)
    elif isinstance(made, Layout):
        _check_layout(section, made)
    return made


def _check_value(section: Section, value: Value) -> None:
    if value.unit and value.unit not in (
        units := [
            *(VARIABLES[value.variable].units if value.variable in VARIABLES else ()),
            *["veh/h"] * (value.variable == "flow"),
        ]
    ):
        raise section.error("unit", f"must be one of {', '.join(units)}" if units else "needs a variable")
    if (value.to is None) == bool(value.across):
        raise section.error("across", f"and `to` go together; across is one of {', '.join(ACROSS)}")
    if value.at and not re.fullmatch(r"([01]?\d|2[0-4]):[0-5]\d", value.at):
        raise section.error("at", 'must be a time of day, such as "07:00"')
    if value.across == TIME:
        _check_interval(section, "every", value.every)


def _check_interval(section: Section, name: str, text: str) -> None:
    try:
        if parse_duration(text) in INTERVALS_S:
            return
    except UsageError:
        pass
    raise section.error(name, 'must be a length that divides an hour, such as "15m"')


def _check_layout(section: Section, layout: Layout) -> None:
    patterns = [
        (name, getattr(layout, name)) for name in ("match_text", "date_in_titles", "date_in_name", "date_above_rows")
    ]
    for name, pattern in patterns + [("station_in_titles", each) for each in layout.station_in_titles or ()]:
        try:
            if pattern is not None and not re.compile(pattern).groups and name != "match_text":
                raise section.error(name, "needs a group in brackets, around the part to take")
        except re.error as error:
            raise section.error(name, f"is not a regular expression ({error})") from None
    if layout.separator is not None and layout.separator != "spaces" and len(layout.separator.encode()) != 1:
        raise section.error("separator", 'must be one ASCII character, or "spaces"')
    if len({part is None for part in (layout.year, layout.month, layout.day)}) > 1:
        raise section.error("year", "month and day go together")
    if layout.am_or_pm is not None and len(layout.time_columns) == 1:
        raise section.error("am_or_pm", "needs the other columns of the time to be named too, such as time and clock")
    if (layout.half_day_column is None) == (len(layout.half_day_marks or ()) == 2):
        raise section.error("half_day_marks", "must be two marks, the morning's first, and go with half_day_column")
    try:
        load_zone(layout.zone or "UTC")
    except UsageError:
        raise section.error(
            "zone", 'must be an IANA name, such as "UTC"; "Etc/GMT-1" is always an hour ahead'
        ) from None
    if layout.interval is not None:
        _check_interval(section, "interval", layout.interval)
    if (
        layout.variable_column is None
        and not layout.variable
        and any(not each.variable for each in layout.values or ())
    ):
        raise section.error("values", "must each have a variable")


def read_layout(path: Path) -> Layout:
    layout: Layout = _read(read_toml(path, _keys(Layout)), Layout)
    return layout


@cache
def built_in_layouts() -> list[Layout]:
    """The most particular first."""
    return sorted(map(read_layout, sorted(_BUILT_IN.glob("*.toml"))), key=lambda each: -len(each.match_headers or ()))


def recognise(header: Row | None, text: str) -> Layout | None:
    """The built-in layout for a header and the text around it; with no header, one for files that have none."""
    keys = set(map(key, header or ()))
    for layout in built_in_layouts():
        wanted = [set(map(key, name.split("|"))) for name in layout.match_headers or ()]
        fits = (header is None) == (layout.header_line == 0) and all(keys & names for names in wanted)
        if fits and re.search(layout.match_text or "", text, re.IGNORECASE):
            return layout
    return None


def _toml(value: Any) -> str:
    if isinstance(value, Value | Rule):
        given = ((field.name, getattr(value, field.name)) for field in fields(value))
        return (
            "{ "
            + ", ".join(f"{name} = {_toml(each)}" for name, each in given if each not in (None, "") or name == "column")
            + " }"
        )
    if isinstance(value, tuple):
        items = list(map(_toml, value))
        return (
            "[" + ", ".join(items) + "]"
            if len(items) < 2 or items[0][0] != "{"
            else "[\n  " + ",\n  ".join(items) + ",\n]"
        )
    if isinstance(value, str) and "\\" in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def layout_lines(layout: Layout, notes: list[str]) -> Iterator[str]:
    """TOML that ``read_layout`` reads back as the same, after some notes as comments."""
    yield from (f"# {printable(note)}" for note in notes)
    for name in _keys(Layout):
        if (value := getattr(layout, name)) is not None and not name.startswith("match_"):
            first, *rest = f"{name} = {_toml(value)}".split("\n")
            yield f"{first:<40} # {_COMMENTS[name]}" if name in _COMMENTS else first
            yield from rest
