"""Deciding which column is what. Where two could be, it asks for a flag rather than pick one."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from kerbcast.clock import DAY_S
from kerbcast.errors import brief
from kerbcast.series import VARIABLES
from kerbcast_tools.ingest import vocabulary
from kerbcast_tools.ingest.header import TIME_WORDS, key, outer_columns, words
from kerbcast_tools.ingest.hints import FileError, Hints
from kerbcast_tools.ingest.layouts import Layout, recognise
from kerbcast_tools.ingest.numbers import NO_VALUE
from kerbcast_tools.ingest.stamps import is_clock, is_number_date, is_written_date
from kerbcast_tools.ingest.table import Table

_STARTS, _ENDS = {"start", "begin", "beginning", "starting", "from"}, {"end", "ending", "to", "until", "stop"}
_BARE_VALUES = ("value", "values", "y", "total", "wert")


@dataclass(frozen=True)
class Cell:
    """A column of values."""

    column: int
    variable: str  # empty where another column gives it, row by row
    unit: str = ""
    station: str = ""  # in a table with one column a station
    offset_s: int = 0  # in a table with one row a day


@dataclass
class Columns:
    """Which of a table's columns, by index, give the time, the station and the values."""

    layout: Layout
    date: int
    clock: int | None = None
    ends: bool = False
    cells: list[Cell] = field(default_factory=list)
    stations: list[int] = field(default_factory=list)
    station: str = ""
    variable: int | None = None  # the column that names each row's variable
    weight: int | None = None  # the flow beside a speed
    observed: int | None = None
    flags: list[int] = field(default_factory=list)  # columns that may mark a row as imputed
    shape: str = "one row a reading"

    @property
    def indices(self) -> list[int]:
        single = (self.date, self.clock, self.variable, self.weight, self.observed)
        return sorted(
            {*(i for i in single if i is not None), *self.stations, *self.flags, *(c.column for c in self.cells)}
        )


def _listed(table: Table, indices: list[int] | range) -> str:
    return ", ".join(brief(table.header[i], 40) for i in indices[:12]) + (", ..." if len(indices) > 12 else "")


def _named(table: Table, name: str, flag: str) -> int:
    for same in (str.strip, str.casefold, key):
        found = [i for i, header in enumerate(table.header) if same(header) == same(name.strip())]
        if len(found) == 1:
            return found[0]
        if found:
            raise FileError(f"{flag} {brief(name)} fits more than one column: {_listed(table, found)}")
    raise FileError(f"{flag} {brief(name)} is not a column; there are {_listed(table, range(len(table.header)))}")


def _mostly(table: Table, index: int, test: Callable[[str], bool]) -> bool:
    cells = [row[index] for row in table.sample[:40] if row[index]]
    return bool(cells) and sum(map(test, cells)) * 2 > len(cells)


def _one_of(table: Table, found: list[int], what: str) -> int:
    """Of several time columns, the start of the interval."""
    starts = [i for i in found if _STARTS & set(words(table.header[i]))]
    others = [i for i in found if not _ENDS & set(words(table.header[i]))]
    chosen = starts or others or found
    if len(chosen) > 1:
        raise FileError(f"{_listed(table, chosen)} could each be the {what}; choose one with --time-column")
    return chosen[0]


def _time_columns(table: Table, hints: Hints, by_day: bool) -> tuple[int, int | None]:
    every = outer_columns(table.header)
    timely = [
        i for i in every if TIME_WORDS & set(words(table.header[i])) and not vocabulary.variable_of(table.header[i])
    ]
    dates = [
        i for i in every if _mostly(table, i, is_written_date) and (i in timely or not _mostly(table, i, str.isdigit))
    ]
    dates = dates or [
        i for i in timely or [0] if _mostly(table, i, is_number_date) or _mostly(table, i, is_written_date)
    ]
    clocks = [i for i in every if _mostly(table, i, is_clock)]
    clocks = clocks or [
        i
        for i in timely
        if key(table.header[i]) in ("hour", "time") and i not in dates and _mostly(table, i, str.isdigit)
    ]
    if hints.time_column:
        named = _named(table, hints.time_column, "--time-column")
        dates, clocks = (dates, [named]) if named in clocks else ([named], clocks)
    if not dates:
        raise FileError(f"no column holds dates; name it with --time-column (there are {_listed(table, every)})")
    timed = [i for i in dates if _carries_time(table, i)]
    date = _one_of(table, timed or dates, "time")
    return date, None if timed or by_day or not clocks else _one_of(table, clocks, "time of day")


def _carries_time(table: Table, index: int) -> bool:
    cells = [row[index] for row in table.sample]
    return any(
        re.search(r"\d:\d\d", cell) and not re.search(r"[ Tt](0?0:00(:00)?(\.0+)?[Zz]?|12:00(:00)? ?[Aa][Mm])$", cell)
        for cell in cells
    )


def _day_cells(table: Table) -> dict[int, int]:
    """In a table with one row a day: each interval's column, and its seconds after midnight."""
    numbered = {
        i: int(found[1]) for i, name in enumerate(table.header) if (found := re.fullmatch(r"v(\d{2,3})", key(name)))
    }
    if len(numbered) >= 24 and sorted(numbered.values()) == list(range(len(numbered))) and DAY_S % len(numbered) == 0:
        return {i: number * DAY_S // len(numbered) for i, number in numbered.items()}
    clocks = {
        i: re.match(r"(?:1899-12-3. )?(\d{1,2}):(\d\d)(:00)?($| ?-)", name) for i, name in enumerate(table.header)
    }
    offsets = {i: int(found[1]) * 3600 + int(found[2]) * 60 for i, found in clocks.items() if found}
    return offsets if len(offsets) >= 12 else {}


def _variable_columns(table: Table, hints: Hints, free: list[int], wanted: tuple[str, ...]) -> dict[str, int]:
    chosen = {variable: _named(table, header, "--column") for variable, header in hints.columns.items()}
    meanings = {i: vocabulary.variable_of(table.header[i]) for i in free if i not in chosen.values()}
    for variable in (variable for variable in VARIABLES if variable not in chosen):
        found = [i for i, meaning in meanings.items() if meaning == (variable, True)]
        found = found or [i for i, meaning in meanings.items() if meaning == (variable, False)]
        if len(found) == 1:
            chosen[variable] = found[0]
        elif found and variable in wanted:
            raise FileError(
                f"{_listed(table, found)} could each be the {variable}; choose one with --column {variable}=HEADER, "
                f"or, if each is a station, use --wide --variable {variable}"
            )
    return chosen


def _station_columns(table: Table, hints: Hints, layout: Layout, free: list[int]) -> list[int]:
    if hints.station_columns:
        return [_named(table, name, "--station-column") for name in hints.station_columns]
    keys = [key(name) for name in table.header]
    if layout.stations:
        return [keys.index(name) for name in layout.stations if name in keys]
    found = [i for i in free if vocabulary.names_station(table.header[i])]
    found = found or [i for i in free if keys[i] in ("id", "name")]
    if len(found) > 1:  # an id beside its name is one station; an intersection beside its detectors is not
        if any(
            len({row[i] for row in table.sample}) < len({tuple(row[j] for j in found) for row in table.sample})
            for i in found
        ):
            raise FileError(
                f"{_listed(table, found)} could each name the station; say which with --station-column (repeatable)"
            )
        return [next((i for i in found if keys[i] == "station"), found[0])]
    return found


def _only_variable(table: Table, hints: Hints, free: list[int]) -> str:
    if len(hints.variables) != 1:
        raise FileError(
            f"no column is named for a variable ({_listed(table, free) or 'there is only the time'}); say what the "
            f"values are with one --variable ({', '.join(VARIABLES)}), or name a column with --column VARIABLE=HEADER"
        )
    return hints.variables[0]


def _unit(table: Table, hints: Hints, layout: Layout, variable: str, index: int) -> str:
    return (
        hints.units.get(variable) or vocabulary.unit_of(variable, table.header[index]) or layout.units.get(variable, "")
    )


def _numeric(table: Table, index: int) -> bool:
    cells = [row[index] for row in table.sample if row[index].lower() not in NO_VALUE]
    return sum(bool(re.fullmatch(r"[-+\d.,'\seE]+", cell)) for cell in cells) * 2 >= len(cells)


def choose_columns(table: Table, hints: Hints) -> Columns:
    layout, by_day, header = recognise(table.header), _day_cells(table), table.header
    plan = Columns(layout, *_time_columns(table, hints, bool(by_day)))
    plan.ends = bool(_ENDS & set(words(header[plan.date if plan.clock is None else plan.clock])))
    plan.ends = hints.stamp == "end" if hints.stamp else plan.ends or DAY_S in by_day.values()
    free = [i for i, name in enumerate(header) if name and i not in (plan.date, plan.clock) and i not in by_day]
    plan.stations = [] if hints.wide else _station_columns(table, hints, layout, free)
    titles = "\n".join(",".join(row) for row in table.titles)
    titled = (found[1] for pattern in layout.station_in_titles if (found := re.search(pattern, titles, re.I)))
    plan.station = hints.station or next(titled, table.stem)
    keys = {key(header[i]): i for i in free}
    plan.observed = keys.get(layout.observed) if layout.observed else None
    marks = [i for i in free if (vocabulary.STATUS | vocabulary.IMPUTED) & set(words(header[i]))]
    plan.flags = [i for i in marks if set(words(header[i])) <= vocabulary.STATUS | vocabulary.IMPUTED | {"is", "data"}]
    free = [i for i in free if i not in (*plan.stations, *marks, plan.observed) or header[i] in hints.columns.values()]
    wanted = hints.variables or VARIABLES
    if by_day:
        variable = _only_variable(table, hints, free) if hints.variables or not layout.signs else "flow"
        plan.cells = [Cell(i, variable, hints.units.get(variable, ""), "", offset) for i, offset in by_day.items()]
        plan.shape = "one row a day"
    elif "variable" in keys and "value" in keys and not hints.columns:
        plan.variable, plan.cells = keys["variable"], [Cell(keys["value"], "")]
    elif not hints.wide and (chosen := _variable_columns(table, hints, free, wanted)):
        plan.cells = [
            Cell(i, name, _unit(table, hints, layout, name, i)) for name, i in chosen.items() if name in wanted
        ]
        plan.weight = chosen.get("flow")
        if not plan.cells:
            raise FileError(
                f"has {', '.join(chosen)} but no {' or '.join(wanted)}; name its column with --column VARIABLE=HEADER"
            )
    else:
        _unnamed_values(table, hints, plan, [i for i in free if _numeric(table, i)])
    return plan


def _unnamed_values(table: Table, hints: Hints, plan: Columns, free: list[int]) -> None:
    """No header names a variable: either one column holds the values, or each column is a station."""
    variable, header = _only_variable(table, hints, free), table.header
    if plan.stations:
        free = [i for i in free if any(row[i] for row in table.sample)]
    if not free or (plan.stations and len(free) > 1):
        there = _listed(table, range(len(header)))
        raise FileError(f"name the {variable} column with --column {variable}=HEADER (there are {there})")
    if plan.stations or (len(free) == 1 and not hints.wide and key(header[free[0]]) in _BARE_VALUES):
        plan.cells = [Cell(free[0], variable, _unit(table, hints, plan.layout, variable, free[0]))]
    else:
        plan.shape = "one column a station"
        plan.cells = [Cell(i, variable, hints.units.get(variable, ""), header[i]) for i in free]
