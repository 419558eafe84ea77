"""Working out which columns are readings, and which rows are not observations."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from kerbcast.clock import HOUR_S, format_duration
from kerbcast.errors import Flag, Sentence
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.hints import Hints, QuestionError
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.infer.vocabulary import words
from kerbcast_tools.ingest.layout import TIME, Layout, Rule, Value
from kerbcast_tools.ingest.numbers import NO_VALUE, is_number
from kerbcast_tools.ingest.open.header import outer_columns
from kerbcast_tools.ingest.open.table import Table, survey, texts_of
from kerbcast_tools.ingest.wording import key

_BARE_VALUES = frozenset({"value", "values", "y", "wert"}) | vocabulary.TOTALS
_MARKS = vocabulary.STATUS | vocabulary.IMPUTED | vocabulary.FAULTS | vocabulary.VALID | vocabulary.WORKING
_COUNTER_FAULT_CODES = ("1", "2", "4")  # Eco-Counter's excluded, deleted and modified
_FORECASTERS_TIME, _FORECASTERS_VALUE = "ds", "y"  # as in Nixtla and Prophet, whose other numbers are covariates
_COUNTER_ID = r"\d{4}(?! ?[cm]m)"  # and not a class's length
_UNEQUAL = 5  # times; cars outnumber the rarest class by more, and one station seldom outnumbers another so
_FEWEST_ROWS = 8  # for a column to be judged by its numbers


def status_columns(table: Table, free: list[int]) -> list[int]:
    return [i for i in free if vocabulary.has(table.header[i], _MARKS)]


def _rule(table: Table, index: int) -> Rule:
    header, column = table.header[index], table.name_of(index)
    if vocabulary.has(header, vocabulary.WORKING):
        return Rule(column, at_most=0)
    if vocabulary.has(header, vocabulary.VALID):
        return Rule(column, one_of=(*vocabulary.FALSE, "invalid"))
    if vocabulary.has(header, vocabulary.IMPUTED | vocabulary.FAULTS):
        return Rule(column, one_of=(*vocabulary.TRUE, *sorted(set(words(header)) & vocabulary.BAD_WORDS)))
    return Rule(column)


def infer_missing(table: Table, layout: Layout, marks: list[int]) -> Layout:
    """A status column is one value's own if its header begins as that value's does, and else the whole row's."""
    rules, values = [], list(layout.values or ())
    for index in marks:
        rule = _rule(table, index)
        rest = [word for word in words(table.header[index]) if word not in _MARKS | {"is", "data"}]
        owners = [n for n, value in enumerate(values) if rest and words(str(value.column))[: len(rest)] == rest]
        if len(owners) == 1:
            value = values[owners[0]]
            coded = rule == Rule(rule.column) and value.station and table.mostly(index, str.isdigit)
            bad = _COUNTER_FAULT_CODES if coded else ("0",) if rule.at_most is not None else rule.one_of
            values[owners[0]] = replace(value, status=rule.column, bad=bad)
        elif not rest or set(rest) <= vocabulary.STATIONS | {"count", "reading", "record", "row"}:
            rules.append(rule)
    return replace(layout, values=tuple(values), missing_if=tuple(rules))


def _which_column(table: Table, variable: str, among: list[int], cause: str) -> QuestionError:
    if shared := [i for i in among if table.header.count(table.header[i]) > 1]:
        remedies: list[Sentence] = [
            ("choose one by its number, as in ", Flag("column", (variable, shared[0] + 1))),
            ("give each a `station` among the `values` of a ", Flag("layout")),
        ]
    else:
        remedies = [
            ("choose one with ", Flag("column", (variable, "HEADER"))),
            ("if each is a station, use ", Flag("wide", True), " ", Flag("variable", variable)),
        ]
    assumed = {"columns": {variable: str(table.name_of(among[0]))}} if among else None
    return QuestionError(cause, *remedies, assume=assumed)


def named_values(table: Table, hints: Hints, free: list[int], taken: set[str]) -> list[Value]:
    """The columns whose headers name a variable that is not ``taken``. Only one that was asked for is asked about."""
    asked = hints.variables or (() if hints.columns else VARIABLES)
    meanings, values = {i: vocabulary.variable_of(table.header[i]) for i in free}, []
    for variable in (variable for variable in VARIABLES if variable not in taken):
        found = [i for i, meaning in meanings.items() if meaning == (variable, True)]
        if not found:
            found = [i for i, meaning in meanings.items() if meaning == (variable, False)]
            if found and variable == "flow":  # beside a count of trucks, one of cars is only a part too
                found += [i for i in free if i not in found and vocabulary.counts_a_class(table.header[i])]
                found[:0] = [i for i in free if vocabulary.names_total(table.header[i])]
        if len(found) == 1:
            values.append(Value(table.name_of(found[0]), variable))
        elif found and variable in asked:
            raise _which_column(table, variable, found, f"{table.listed(found)} could each be the {variable}")
    return values


def variable_column(table: Table, free: list[int]) -> int | None:
    """The one that says of each row which variable its value is."""
    by_header = [i for i in free if key(table.header[i]) == "variable"]
    texts = {i: set(table.cells(i)) for i in free}
    all_of_variables = (i for i in free if all(map(vocabulary.variable_of, texts[i])))
    by_cells = [i for i in all_of_variables if any(map(vocabulary.variable_in_cell, texts[i]))]
    return next(iter(by_header + by_cells), None)


def _units_in_columns(table: Table, variable: str) -> set[str]:
    """What the columns of units say, with an empty text for whatever is no unit of this variable."""
    times = table.indices(table.layout.time_columns)
    columns = [i for i in outer_columns(table.header) if vocabulary.names_unit(variable, table.header[i])]
    return {vocabulary.unit_of(variable, text) for index in columns for text in texts_of(table, index, times)}


def unit_in_titles(table: Table, variable: str) -> str:
    """Only of hourly rates, which would be wrong as counts. A line with a number in it may be a summary."""
    lines = [line for line in table.title_text.splitlines() if variable == "flow" and not re.search(r"\d", line)]
    return next((unit for line in lines if (unit := vocabulary.unit_of(variable, line))), "")


def unit_in_a_column(table: Table, variable: str) -> str:
    """Empty if no column gives one."""
    units = _units_in_columns(table, variable)
    if len(units) > 1:
        raise QuestionError(
            f"its column of units gives the {variable} more than one",
            "put the rows of each in a file of their own",
            ("if they are all the same, say which with ", Flag("unit", (variable, "UNIT"))),
        )
    return next(iter(units), "")


def only_variable(table: Table, hints: Hints, layout: Layout, free: list[int]) -> str:
    if len(hints.variables) == 1 or layout.variable:
        return layout.variable or hints.variables[0]
    raise QuestionError(
        f"no column is named for a variable ({table.listed(free) or 'there is only the time'})",
        ("say what the values are with one ", Flag("variable"), f" ({', '.join(VARIABLES)})"),
        ("name a column with ", Flag("column", ("VARIABLE", "HEADER"))),
        assume={"variables": hints.variables[:1] or ("flow",)},
    )


def day_values(table: Table, by_day: dict[int, int], variable: str) -> list[Value]:
    """One value across the columns if they are evenly spaced, and else one for each."""

    def clock(seconds: int) -> str:
        return f"{seconds // HOUR_S:02}:{seconds // 60 % 60:02}"

    columns = sorted(by_day, key=lambda i: by_day[i])
    steps, strides = set(np.diff([by_day[i] for i in columns]).tolist()), set(np.diff(columns).tolist())
    if len(steps) > 1 or strides not in ({1}, {-1}) or HOUR_S % min(steps):
        return [Value(table.name_of(i), variable, at=clock(by_day[i])) for i in columns]
    first, last = table.name_of(columns[0]), table.name_of(columns[-1])
    return [Value(first, variable, last, TIME, clock(by_day[columns[0]]), format_duration(steps.pop()))]


def _numbers(table: Table, index: int) -> np.typing.NDArray[np.float64]:
    cells = (row[index] for row in table.sample)
    return np.array([float(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else np.nan for cell in cells])


def _numbers_the_rows(header: str) -> bool:
    """A header such as Row no, or the "Unnamed: 0" of pandas. A column headed by a number alone is a station."""
    return not is_number(header) and set(words(header)) <= vocabulary.NAMING | {
        "row",
        "index",
        "record",
        "unnamed",
        "0",
    }


def _not_series(table: Table, layout: Layout, numeric: list[int]) -> set[int]:
    """Ids, row counters and constants."""
    header, numbers = table.header, {i: _numbers(table, i) for i in numeric}
    found = {i for i in numeric if _numbers_the_rows(header[i])}
    if len(table.sample) < _FEWEST_ROWS:
        return found
    found |= {i for i in numeric[:-1][:1] if numbers[i][0] in (0, 1) and (np.diff(numbers[i]) == 1).all()}
    if steady := [i for i in numeric if len(set(table.cells(i))) == 1]:
        seen = survey(table, steady, table.indices(layout.time_columns), [])
        constants = {i for i in steady if len(seen.columns[i].values) == 1}
        found |= constants if len(constants) < len(numeric) else set()
    return found


def _parts_of_totals(table: Table, columns: list[int]) -> dict[int, list[int]]:
    """Each column that is the sum of all the others, or of a run of those beside it, with those parts."""
    if len(table.sample) < _FEWEST_ROWS:
        return {}
    numbers, found = np.nan_to_num([_numbers(table, i) for i in columns]), {}
    sums, whole = numbers.sum(axis=1), numbers.sum(axis=0)
    for place, index in enumerate(columns if len(columns) > 2 else ()):
        for side in (np.arange(place - 1, -1, -1), np.arange(place + 1, len(columns))):
            run = side[: np.searchsorted(sums[side].cumsum(), sums[place] + 0.5)]
            if np.count_nonzero(sums[run]) > 1 and np.allclose(numbers[run].sum(axis=0), numbers[place]):
                found[index] = [columns[each] for each in run]
        is_sum_of_all = whole.any() and np.allclose(2 * numbers[place], whole)
        if is_sum_of_all or (set(words(table.header[index])) <= vocabulary.TOTALS and index not in found):
            found[index] = [other for other in columns if other != index]
    return found


def _are_places(table: Table, parts: list[int]) -> bool:
    """Whether a total's parts are directions, lanes or counters. Classes are told by their very unequal sizes."""
    headers, sums = [table.header[i] for i in parts], [np.nansum(_numbers(table, i)) for i in parts]
    if all(map(vocabulary.has_direction, headers)) or all(re.search(_COUNTER_ID, each) for each in headers):
        return True
    names_classes = any(vocabulary.has(each, vocabulary.VEHICLE_TRAITS) for each in headers)
    return not names_classes and bool(max(sums) <= _UNEQUAL * min(filter(None, sums), default=0))


def _totals_or_parts(table: Table, columns: list[int], are_stations: bool) -> tuple[list[int], list[int]]:
    """The columns to read, and the totals among them. A total stands for its parts, unless those are places."""
    totals, left_out = _parts_of_totals(table, columns), set[int]()
    for total, parts in totals.items():
        if not (are_stations or _are_places(table, parts)):
            left_out.update(part for part in parts if total not in totals.get(part, ()))
        elif not re.search(_COUNTER_ID, table.header[total]):  # a counter stays, though its directions are beside it
            left_out.add(total)
    return [i for i in columns if i not in left_out], [i for i in totals if i not in left_out]


def _come_in_kinds(headers: list[str]) -> bool:
    """Whether each place has several columns, as in D11Z, D11B, D12Z, D12B, that are not just its directions."""
    endings = defaultdict(set)
    for header in headers:
        if found := re.fullmatch(r"(.*\d)[ _-]?([^\W\d_]+)", header):
            endings[found[1]].add(found[2].lower())
    kinds = {ending for each in endings.values() if len(each) > 1 for ending in each}
    return bool(kinds) and not kinds <= vocabulary.DIRECTIONS


def _is_numeric(table: Table, layout: Layout, index: int) -> bool:
    """An empty column is too, if it may be a station that has no readings."""
    cells = [cell for cell in table.cells(index) if cell.lower() not in NO_VALUE]
    return sum(map(is_number, cells)) * 2 >= len(cells) and bool(cells or not layout.station_columns)


def _names_a_measure(header: str) -> bool:
    return bool(vocabulary.variable_of(header)) or set(words(header)) <= vocabulary.MEASURES


def _is_the_one_value(header: str, is_one_station: bool) -> bool:
    return key(header) in _BARE_VALUES or (is_one_station and not _names_a_measure(header))


def _are_stations(headers: list[str], is_one_station: bool) -> bool:
    """Where the rows name their station, the columns can only be its directions."""
    if any(map(_names_a_measure, headers)) or _come_in_kinds(headers):
        return False
    return not is_one_station or all(map(vocabulary.is_direction, headers))


def unnamed_values(table: Table, hints: Hints, layout: Layout, free: list[int]) -> list[Value]:
    """No header names a variable: either one column holds the values, or each column is a station."""
    header, numeric = table.header, [i for i in free if _is_numeric(table, layout, i)]
    variable, left_out = only_variable(table, hints, layout, numeric), _not_series(table, layout, numeric)
    kept, totals = _totals_or_parts(table, [i for i in numeric if i not in left_out], hints.wide)
    is_one_station = bool(layout.station_columns) or layout.header_line == 0
    if not hints.wide:
        if layout.time == _FORECASTERS_TIME and _FORECASTERS_VALUE in header:
            return [Value(_FORECASTERS_VALUE, variable)]
        if len(kept) == 1 and (totals or _is_the_one_value(header[kept[0]], is_one_station)):
            return [Value(table.name_of(kept[0]), variable)]
    if kept and (hints.wide or _are_stations([header[i] for i in kept], is_one_station)):
        return [Value(table.name_of(i), variable, station=header[i]) for i in kept]
    raise _none_is_named(table, variable, kept, [i for i in numeric if i not in kept])


def _none_is_named(table: Table, variable: str, kept: list[int], left_out: list[int]) -> QuestionError:
    """A total is among the choices, whatever its header calls it."""
    totals = [i for i in left_out if len(set(table.cells(i))) > 1 and not _numbers_the_rows(table.header[i])]
    listed = table.listed([*totals, *kept] or range(len(table.header)))
    return _which_column(table, variable, kept, f"no header says which column is the {variable} (there are {listed})")
