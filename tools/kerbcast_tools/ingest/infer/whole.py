"""Working out a table's whole layout: from the flags, then the layout that it came with, then its own contents.

Where two readings are possible it asks for a flag, rather than pick one.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

from kerbcast.clock import format_duration
from kerbcast.errors import Flag
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.hints import Hints, QuestionError
from kerbcast_tools.ingest.infer import values as infer_values
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.infer.stations import infer_stations
from kerbcast_tools.ingest.infer.times import day_columns, infer_time
from kerbcast_tools.ingest.layout import Layout, Rule, Value
from kerbcast_tools.ingest.open.table import Table
from kerbcast_tools.ingest.wording import key

_VEHICLE_IDS = ("vehicleid", "vehid", "trackid", "objectid", "trackingid")


def work_out(table: Table, hints: Hints) -> None:
    """Complete ``table.layout`` step by step, so that it holds what was settled even if a later step has to ask."""
    table.layout = layout = _from_flags(table, hints).over(_present_parts(table))
    by_day = {} if layout.values is not None or layout.vehicles or hints.wide else day_columns(table)
    table.layout = layout = infer_time(table, hints, layout, by_day)
    flagged = tuple(
        Rule(table.name_of(table.index(name, Flag("missing_if"))), (text,)) for name, text in hints.missing_if
    )
    free = [i for i in _unused_columns(table, layout, flagged) if i not in by_day]
    marks = [i for i in infer_values.status_columns(table, free) if table.header[i] not in hints.columns.values()]
    free = [i for i in free if i not in marks]
    table.layout = _with_unit_column(table, _known_values(table, hints, layout, by_day, free), free)
    _settle_stations_and_values(table, hints, free, list(by_day))
    if (layout := table.layout).missing_if is None:
        layout = infer_values.infer_missing(table, layout, marks)
    layout = replace(layout, missing_if=tuple(dict.fromkeys((*(layout.missing_if or ()), *flagged))))
    table.layout = replace(layout, values=_with_units(table, hints, layout.values or ()), variable=None, units=None)
    _check_wanted(table, hints)


def _unused_columns(table: Table, layout: Layout, more_rules: tuple[Rule, ...]) -> list[int]:
    """Those with a header that the time, the stations and the rules have no use for, and that are not ignored."""
    named = [*layout.time_columns, *(layout.station_columns or ()), *(layout.ignore_columns or ())]
    named += [rule.column for rule in (*(layout.missing_if or ()), *more_rules)]
    if layout.part_of_hour is not None:
        named.append(layout.part_of_hour)
    used = set(table.indices(named))
    return [i for i, name in enumerate(table.header) if i not in used and name]


def _with_unit_column(table: Table, layout: Layout, free: list[int]) -> Layout:
    """Rows that name their own variable may give its unit too."""
    if layout.variable_column is None or layout.unit_column is not None:
        return layout
    units = (table.name_of(i) for i in free if vocabulary.names_unit("flow", table.header[i]))
    return replace(layout, unit_column=next(units, None))


def _settle_stations_and_values(table: Table, hints: Hints, free: list[int], of_a_day: list[int]) -> None:
    """The stations' columns come first. If no header has named the values, they are among the columns that are left."""
    layout = table.layout
    values = [table.index(value.column) for value in layout.values or ()] + of_a_day
    free = [i for i in free if table.name_of(i) not in (layout.variable_column, layout.unit_column, layout.vehicle_id)]
    if hints.wide and layout.station_columns is None:
        layout = replace(layout, station_columns=())
    table.layout = layout = infer_stations(table, layout, free, values)
    if layout.values is None:
        free = [i for i in free if i not in table.indices(layout.station_columns or ())]
        table.layout = replace(layout, values=tuple(infer_values.unnamed_values(table, hints, layout, free)))


def _from_flags(table: Table, hints: Hints) -> Layout:
    stations = tuple(table.name_of(table.index(name, Flag("station_column"))) for name in hints.station_columns)
    named = (*(table.layout.ignore_columns or ()), *hints.ignored_columns)
    ignored = [column for column in named if table.find(column) is not None]  # a folder's files may differ
    return Layout(
        encoding=hints.encoding,
        decimal=hints.decimal,
        day_first=hints.day_first,
        stamp=hints.stamp,
        interval=format_duration(hints.interval_s) if hints.interval_s else None,
        station_columns=stations or None,
        station=hints.station,
        vehicles=hints.vehicles or None,
        ignore_columns=tuple(dict.fromkeys(ignored)) or None,
        accept_dropped=hints.accept_dropped or None,
    )


def _present_parts(table: Table) -> Layout:
    """A built-in layout names every column that its agency may give. A user's must fit."""
    layout = replace(table.layout, ignore_columns=None)
    if layout.values:
        layout = replace(
            layout, values=tuple(replace(v, variable=v.variable or layout.variable or "") for v in layout.values)
        )
    if layout.match_headers is None and layout.match_text is None:
        return layout
    values, stations, rules = layout.values, layout.station_columns, layout.missing_if
    return replace(
        layout,
        values=values and (tuple(each for each in values if table.find(each.column) is not None) or None),
        station_columns=stations
        and tuple(table.name_of(i) for each in stations if (i := table.find(each)) is not None),
        device_column=layout.device_column if table.find(layout.device_column or "?") is not None else None,
        part_of_hour=layout.part_of_hour if table.find(layout.part_of_hour or "?") is not None else None,
        missing_if=rules and tuple(rule for rule in rules if table.find(rule.column) is not None),
    )


def _known_values(table: Table, hints: Hints, layout: Layout, by_day: dict[int, int], free: list[int]) -> Layout:
    """The values that flags, the layout or headers name. They stay None if there are none."""
    values, keys = list(layout.values or ()), {key(table.header[i]): i for i in free}
    for variable, name in hints.columns.items():
        index = table.index(name, Flag("column"))
        same = [value for value in values if value.variable == variable and table.find(value.column) == index]
        fresh = Value(table.name_of(index), variable)
        values = [value for value in values if value.variable != variable] + (same or [fresh])
    if layout.vehicles and layout.vehicle_id is None and (found := [keys[k] for k in _VEHICLE_IDS if k in keys]):
        layout = replace(layout, vehicle_id=table.name_of(found[0]))
    if layout.values is not None:
        return replace(layout, values=tuple(values))
    if by_day:
        variable = infer_values.only_variable(table, hints, layout, free)
        return replace(layout, values=tuple(infer_values.day_values(table, by_day, variable)))
    if "value" in keys and not values and (naming := infer_values.variable_column(table, free)) is not None:
        column = table.name_of(naming)
        return replace(layout, variable_column=column, values=(Value(table.name_of(keys["value"])),))
    if not hints.wide:
        unused = [i for i in free if all(table.index(value.column) != i for value in values)]
        taken = {value.variable for value in values} | (set(VARIABLES) - {"speed"} if layout.vehicles else set())
        values += infer_values.named_values(table, hints, unused, taken)
    return replace(layout, values=tuple(values) if values or layout.vehicles else None)


def _with_units(table: Table, hints: Hints, values: Iterable[Value]) -> tuple[Value, ...]:
    """From the flag, the layout's value, the header, a column of units, the layout's usual units, or a title."""

    @cache  # a column of units is read to the end of the file, and a wide table has many values of one variable
    def of_table(variable: str) -> str:
        known = VARIABLES[variable].units if variable in VARIABLES else {}
        usual = next((unit for unit in table.layout.units or () if unit in known), "")
        in_a_column = variable and infer_values.unit_in_a_column(table, variable)
        return in_a_column or usual or infer_values.unit_in_titles(table, variable)

    def unit_of(value: Value) -> str:
        variable, header = value.variable, table.header[table.index(value.column)]
        stated = vocabulary.unit_of(variable, header) if variable and not value.station else ""
        return hints.units.get(variable) or value.unit or stated or of_table(variable)

    return tuple(replace(value, unit=unit_of(value)) for value in values)


def _check_wanted(table: Table, hints: Hints) -> None:
    layout = table.layout
    found = [value.variable for value in layout.values or ()] + (["flow"] if layout.vehicles else [])
    if hints.variables and layout.variable_column is None and not set(found) & set(hints.variables):
        raise QuestionError(
            f"has {', '.join(dict.fromkeys(found))} but no {' or '.join(hints.variables)}",
            ("name its column with ", Flag("column", ("VARIABLE", "HEADER"))),
        )
    if layout.vehicles and not layout.interval:
        remedy = "say what to count them over with ", Flag("interval"), ", such as 15m"
        raise QuestionError("each row is a vehicle", remedy, assume={"interval_s": 900})
