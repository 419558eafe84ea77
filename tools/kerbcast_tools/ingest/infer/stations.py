"""Working out what names the station: a column that is called so or behaves so, or else the titles."""

import re
from dataclasses import replace

import polars as pl

from kerbcast.errors import Flag, brief
from kerbcast_tools.ingest.hints import TRACE_SHARE, QuestionError
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.layout import Layout
from kerbcast_tools.ingest.numbers import is_number
from kerbcast_tools.ingest.open.table import Survey, Table, survey
from kerbcast_tools.ingest.stamps import has_date, is_clock, is_month, is_weekday, is_written_date
from kerbcast_tools.ingest.wording import key, words

FILE_NAME = "file name"
_IN_TITLES = tuple(
    rf"(?m)^(?:{label}) ?:[ ,]*([^,\n]+)"
    for label in ("site code|site id|station id|site|station", "location(?: 1)?|site name|standort|zählstelle")
)
_CLASHING = 0.1  # the share of times with two different values, above which rows must be of more than one series
_DATELESS_CODE = r"(?=.*\d)(?=.*[^\W\d])[\w-]+|\d{5,7}"


def _clashes(rows: pl.DataFrame, keys: list[int], values: list[int]) -> float:
    distinct = rows.select(map(str, dict.fromkeys(keys))).n_unique()
    return rows.select(map(str, dict.fromkeys(keys + values))).n_unique() / max(distinct, 1) - 1


def _kinds(rows: pl.DataFrame, columns: list[int]) -> int:
    return rows.select(map(str, dict.fromkeys(columns))).n_unique() if columns else 1


def _is_named(header: str) -> bool:
    return vocabulary.names_station(header) or key(header) in ("id", "name")


def _could_be_label(table: Table, index: int) -> bool:
    header, cells = table.header[index], table.cells(index)
    if _is_named(header) or vocabulary.names_way(header):
        return True
    if vocabulary.variable_of(header) or vocabulary.has(header, vocabulary.CIRCUMSTANCES):
        return False
    if table.mostly(index, lambda cell: is_clock(cell) or is_weekday(cell) or is_month(cell)):
        return False
    if table.mostly(index, is_number):
        few = len(set(cells)) <= max(len(cells) / 2, 1)
        return (
            few
            and table.mostly(index, str.isdigit)
            and not vocabulary.has(header, vocabulary.MEASURES - vocabulary.NAMING)
        )
    return bool(cells) and not table.mostly(index, is_written_date)


def _named(table: Table, seen: Survey, candidates: list[int]) -> list[int]:
    """The columns that are called stations, less any that only repeats another, as a name does its id."""
    header, behaviour = table.header, seen.columns
    found = [i for i in candidates if vocabulary.names_station(header[i]) and behaviour[i].values]
    # A bare `id` that differs on every row numbers the rows.
    found = found or [
        i for i in candidates if _is_named(header[i]) and (behaviour[i].is_label or len(behaviour[i].values) == 1)
    ]
    kept: list[int] = []
    for i in sorted(found, key=lambda i: key(header[i]) != "station"):
        counts = len(behaviour[i].values)
        if not any(
            counts == len(behaviour[j].values) and _kinds(seen.head, [i, j]) == _kinds(seen.head, [j]) for j in kept
        ):
            kept.append(i)
    return sorted(kept)


def _resolving(seen: Survey, times: list[int], stations: list[int], labels: list[int], values: list[int]) -> list[int]:
    """The fewest more labels that tell apart rows of one time; none if no set of them does."""
    added: list[int] = []
    while (clashes := _clashes(seen.head, times + stations + added, values)) > (TRACE_SHARE if added else _CLASHING):
        # A station's label comes round at time after time. A reading with few values parts rows only by chance.
        options = {
            i: _clashes(seen.head, [*times, *stations, *added, i], [v for v in values if v != i])
            for i in labels
            if i not in added
        }
        best = min(options, key=lambda i: (round(options[i], 2), len(seen.columns[i].values)), default=None)
        if best is None or options[best] > 0.7 * clashes:
            return []
        added.append(best)
    return added


def _unclashing(table: Table, seen: Survey, labels: list[int]) -> list[int]:
    """With no station named, and no two rows of one time: a label on every row may still part one site from another."""
    for i in labels:
        behaviour, header = seen.columns[i], table.header[i]
        is_code = bool(re.search(r"(id|code|no|nr|key)$", key(header))) or not table.mostly(i, is_number)
        if behaviour.filled < seen.rows or not (is_code or (behaviour.in_blocks and seen.rows >= 8 * behaviour.runs)):
            continue
        if is_code and (behaviour.in_blocks or behaviour.runs > 0.9 * seen.rows):
            return [i]
        raise QuestionError(
            f"{brief(header)} could name the station",
            ("if so add ", Flag("station_column", header)),
            ("if all rows are of one station, ", Flag("station", "NAME")),
            assume={"station": "one"},
        )
    return []


def infer_stations(table: Table, layout: Layout, free: list[int], values: list[int]) -> Layout:
    """``free`` are the columns with no other use. ``values`` are those known to be readings, if any are."""
    if layout.station_columns is None:
        layout = replace(layout, station_columns=tuple(map(table.name_of, _columns(table, layout, free, values))))
    if layout.station_in_titles is None and not layout.station_columns:
        found = tuple(pattern for pattern in _IN_TITLES if re.search(pattern, table.title_text, re.IGNORECASE))
        layout = replace(layout, station_in_titles=found[:1] or None)
    return layout


def _columns(table: Table, layout: Layout, free: list[int], values: list[int]) -> list[int]:
    header, times = table.header, table.indices(layout.time_columns)
    plain = [i for i in free if key(header[i]) == "station"][:1]
    if layout.station:
        return plain
    candidates = [i for i in free if i not in values and _could_be_label(table, i)]
    if candidates == plain:
        return plain
    named_or_way = [i for i in candidates if _is_named(header[i]) or vocabulary.names_way(header[i])]
    if layout.vehicles:
        candidates = named_or_way
    values = values or [i for i in free if i not in named_or_way and table.mostly(i, is_number)]
    if layout.variable_column is not None:
        times.append(table.index(layout.variable_column))
    seen = survey(table, candidates, times, values[:30])
    stations = _with_ways(table, seen, _named(table, seen, candidates), candidates)
    if layout.vehicles:
        return stations
    labels = [i for i in candidates if i not in stations and seen.columns[i].is_label]
    stations = stations or _naming_each_row(table, seen, times, candidates)
    stations += _resolving(seen, times, stations, labels, values[:30])
    return stations or _unclashing(table, seen, labels)


def _with_ways(table: Table, seen: Survey, named: list[int], candidates: list[int]) -> list[int]:
    """The columns that name the station, and those of a lane or a direction that part its rows further."""
    stations = list(named)
    for i in candidates:
        parts_them = _kinds(seen.head, [*stations, i]) > _kinds(seen.head, stations) or len(seen.head) < seen.rows
        if vocabulary.names_way(table.header[i]) and seen.columns[i].is_label and parts_them:
            stations.append(i)
    return stations


def _naming_each_row(table: Table, seen: Survey, times: list[int], candidates: list[int]) -> list[int]:
    """A table of one day names each station once."""
    if seen.rows < 2 or _kinds(seen.head, times) != 1:
        return []
    return [i for i in candidates if len(seen.columns[i].values) == seen.rows and not table.mostly(i, is_number)][:1]


def _tells_of_site(table: Table, index: int) -> bool:
    """Whether a column that never changes within a file may be what tells its site from another's."""
    header = table.header[index]
    if vocabulary.names_way(header) or (vocabulary.names_station(header) and "name" not in words(header)):
        return True
    is_code = table.mostly(index, lambda cell: re.fullmatch(_DATELESS_CODE, cell) and not has_date(cell))
    return is_code and not vocabulary.has(header, (vocabulary.CIRCUMSTANCES | vocabulary.MEASURES) - vocabulary.NAMING)


def site_of(table: Table, layout: Layout, unused: list[int]) -> dict[str, str]:
    """What else the file says of where it is from, by header. Files that differ in this must not feed one series."""
    if layout.station or layout.name:
        return {}
    steady = [i for i in unused if len(set(table.cells(i))) == 1 and len(table.sample) > 1]
    facts = {table.header[i]: table.cells(i)[0] for i in steady if _tells_of_site(table, i)}
    generic = any(vocabulary.is_direction(value.station) for value in layout.values or ())
    if generic and not layout.station_columns and not layout.station_in_titles:
        # Only the file's name tells one Northbound from another.
        facts[FILE_NAME] = " ".join(word for word in words(table.stem) if not word.isdigit() and not is_month(word))
    return facts
