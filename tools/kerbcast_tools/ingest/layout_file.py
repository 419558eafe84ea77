"""Layouts as TOML: reading a user's, finding a built-in one, and writing one out with comments."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, replace
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

from kerbcast.clock import INTERVALS_S, load_zone, parse_duration
from kerbcast.errors import UsageError
from kerbcast.series import printable
from kerbcast.toml_file import WrongKeyError, in_file, in_table, read_toml, typed
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.layout import ACROSS, TIME, Layout, Rule, Value
from kerbcast_tools.ingest.stamps import translator
from kerbcast_tools.ingest.wording import Row, key

_BUILT_IN = Path(__file__).with_name("layouts")
_LISTS_OF_TEXT = ("match_headers", "names", "units", "half_day_marks", "station_in_titles", "one_of", "none_of", "bad")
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


def _as_text(values: dict[str, Any]) -> dict[str, Any]:
    """A layout holds as text what a user may write with no quotes: a date, and whole numbers in a list of marks."""
    plain = dict(values)
    for name, value in values.items():
        if name == "date":
            plain[name] = str(value)
        elif isinstance(value, list) and name in _LISTS_OF_TEXT:
            plain[name] = [str(each) if isinstance(each, int) else each for each in value]
        elif isinstance(value, list):
            plain[name] = [_as_text(each) if isinstance(each, dict) else each for each in value]
    return plain


def _check_value(value: Value) -> None:
    units = [*VARIABLES[value.variable].units] if value.variable else []
    if value.variable == "flow":
        units.append("veh/h")
    if value.unit and value.unit not in units:
        raise WrongKeyError("unit", f"must be one of {', '.join(units)}" if units else "needs a variable")
    if (value.to is None) == bool(value.across):
        raise WrongKeyError("across", f"and `to` go together; across is one of {', '.join(ACROSS)}")
    if value.at and not re.fullmatch(r"([01]?\d|2[0-4]):[0-5]\d", value.at):
        raise WrongKeyError("at", 'must be a time of day, such as "07:00"')
    if value.across == TIME:
        _check_interval("every", value.every)


def _check_interval(name: str, text: str) -> None:
    with suppress(UsageError):
        if parse_duration(text) in INTERVALS_S:
            return
    raise WrongKeyError(name, 'must be a length that divides an hour, such as "15m"')


def _check_patterns(layout: Layout) -> None:
    names = ("match_text", "date_in_titles", "date_in_name", "date_above_rows")
    patterns = [(name, getattr(layout, name)) for name in names]
    for name, pattern in patterns + [("station_in_titles", each) for each in layout.station_in_titles or ()]:
        try:
            if pattern is not None and not re.compile(pattern).groups and name != "match_text":
                raise WrongKeyError(name, "needs a group in brackets, around the part to take")
        except re.error as error:
            raise WrongKeyError(name, f"is not a regular expression ({error})") from None


def _check_time(layout: Layout) -> None:
    if len({part is None for part in (layout.year, layout.month, layout.day)}) > 1:
        raise WrongKeyError("year", "month and day go together")
    if layout.am_or_pm is not None and len(layout.time_columns) == 1:
        raise WrongKeyError("am_or_pm", "needs the other columns of the time to be named too, such as time and clock")
    if (layout.half_day_column is None) == (len(layout.half_day_marks or ()) == 2):
        raise WrongKeyError("half_day_marks", "must be two marks, the morning's first, and go with half_day_column")
    if layout.interval is not None:
        _check_interval("interval", layout.interval)
    try:
        load_zone(layout.zone or "UTC")
    except UsageError:
        raise WrongKeyError(
            "zone", 'must be an IANA name, such as "UTC"; "Etc/GMT-1" is always an hour ahead'
        ) from None
    try:
        if layout.language is not None:
            translator(layout.language)
    except UsageError as error:
        raise WrongKeyError("language", f"is wrong: {error}") from None


def read_layout(path: Path) -> Layout:
    with in_file(path):
        return layout_of(read_toml(path))


def layout_of(values: dict[str, Any]) -> Layout:
    """From the keys of its TOML. Raises ``WrongKeyError``."""
    layout = typed(_as_text(values), Layout)
    _check_patterns(layout)
    _check_time(layout)
    if layout.separator not in (None, "spaces") and len(str(layout.separator).encode()) != 1:
        raise WrongKeyError("separator", 'must be one ASCII character, or "spaces"')
    for number, value in enumerate(layout.values or (), 1):
        with in_table(f"values[{number}]"):
            _check_value(value)
        if not (value.variable or layout.variable or layout.variable_column):
            raise WrongKeyError("values", "must each have a variable")
    try:
        return replace(layout, date=date.fromisoformat(layout.date).isoformat()) if layout.date is not None else layout
    except ValueError:
        raise WrongKeyError("date", 'must be a date, such as "2026-03-02"') from None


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
    for name in (field.name for field in fields(Layout)):
        if (value := getattr(layout, name)) is not None and not name.startswith("match_"):
            first, *rest = f"{name} = {_toml(value)}".split("\n")
            yield f"{first:<40} # {_COMMENTS[name]}" if name in _COMMENTS else first
            yield from rest
