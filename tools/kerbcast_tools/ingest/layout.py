"""A layout: all that is needed to read one kind of table with no guessing. docs/layouts.md describes each key.

A layout from a user or an agency's file may leave any part out. ``infer/`` works out the rest. The
annotations are what a layout's file is checked against.
"""

from dataclasses import dataclass, fields, replace
from typing import Annotated

from msgspec import Meta

from kerbcast.toml_file import one_of
from kerbcast.variables import VARIABLES

Column = Annotated[
    str | Annotated[int, Meta(ge=1)], Meta(description="a header in quotes, or a column's number from 1")
]
"""A header, or a column's number from 1. ``a|b`` is whichever of two headers the table has."""

SUM, TIME, STATIONS = ACROSS = ("sum", "time", "stations")
TIME_PARTS = ("time", "year", "month", "day", "clock", "hour", "minute", "second_of_day", "am_or_pm")
_LAST_HEADER_LINE = 290  # it must lie within the rows that are sampled
_Variable = Annotated[str, one_of(VARIABLES)]


@dataclass(frozen=True)
class Rule:
    """A test of one cell. With nothing but a column, it holds where the cell is a word for a fault."""

    column: Column
    one_of: tuple[str, ...] | None = None
    none_of: tuple[str, ...] | None = None
    at_most: Annotated[int | float, Meta(description="a number")] | None = None


@dataclass(frozen=True)
class Value:
    """One column of values, or the columns from ``column`` to ``to``, which run ``across`` bins, times or stations."""

    column: Column
    variable: _Variable = ""  # empty where the layout's ``variable_column`` gives it, row by row
    to: Column | None = None
    across: Annotated[str, one_of(ACROSS)] = ""
    at: str = ""  # in a row that is a day: the time of day of the first column,
    every: str = ""  # and the step to each next one
    unit: str = ""
    station: str = ""  # added to the row's station
    status: Column | None = None  # this value's own status column,
    bad: tuple[str, ...] | None = None  # and what it says where the value is not an observation


@dataclass(frozen=True)
class Layout:
    """None means not yet known."""

    name: str | None = None
    # How a built-in layout is recognised.
    match_headers: tuple[str, ...] | None = None
    match_text: str | None = None
    # The table.
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    widths: tuple[Annotated[int, Meta(ge=1, le=999)], ...] | None = None
    header_line: Annotated[int, Meta(ge=0, le=_LAST_HEADER_LINE)] | None = None
    first_line: Annotated[int, Meta(ge=1, le=_LAST_HEADER_LINE)] | None = None
    names: tuple[str, ...] | None = None
    days_across: bool | None = None
    fill_down: tuple[Column, ...] | None = None
    decimal: Annotated[str, one_of((".", ","))] | None = None
    # The time.
    time: Column | None = None
    date: str | None = None
    date_in_titles: str | None = None
    date_in_name: str | None = None
    date_above_rows: str | None = None
    runs_past_midnight: bool | None = None
    date_format: str | None = None
    language: str | None = None  # in which its months are named
    year: Column | None = None
    month: Column | None = None
    day: Column | None = None
    clock: Column | None = None
    hour: Column | None = None
    minute: Column | None = None
    second_of_day: Column | None = None
    am_or_pm: Column | None = None
    part_of_hour: Column | None = None
    zone: str | None = None
    ranges: bool | None = None
    day_first: bool | None = None
    usually_day_first: bool | None = None
    stamp: Annotated[str, one_of(("start", "end"))] | None = None
    half_day_column: Column | None = None
    half_day_marks: tuple[str, ...] | None = None
    interval: str | None = None
    # The station.
    station_columns: tuple[Column, ...] | None = None
    station_in_titles: tuple[str, ...] | None = None
    station: str | None = None
    # The values.
    variable: _Variable | None = None
    units: tuple[str, ...] | None = None  # for values whose headers state none
    variable_column: Column | None = None
    unit_column: Column | None = None  # gives each row's unit, where rows name their own variable
    values: tuple[Value, ...] | None = None
    missing_if: tuple[Rule, ...] | None = None
    skip_if: tuple[Rule, ...] | None = None
    ignore_columns: tuple[Column, ...] | None = None
    conflicts: Annotated[str, one_of(("ask", "first"))] | None = None
    accept_dropped: bool | None = None
    # A row a vehicle.
    vehicles: bool | None = None
    vehicle_id: Column | None = None
    device_column: Column | None = None

    def over(self, other: "Layout") -> "Layout":
        """This layout, with what it leaves out taken from another."""
        own = {field.name: value for field in fields(self) if (value := getattr(self, field.name)) is not None}
        return replace(other, **own)

    @property
    def time_columns(self) -> list[Column]:
        return [column for name in TIME_PARTS if (column := getattr(self, name)) is not None]

    @property
    def has_one_date(self) -> bool:
        """Whether the date is given once for the whole table."""
        return bool(self.date or self.date_in_titles or self.date_in_name) and self.time is None and self.year is None
