"""Finding the header among title rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from kerbcast_tools.ingest.stamps import has_date, is_clock, is_written_date
from kerbcast_tools.ingest.wording import Row, key, words

SAMPLE_ROWS = 300
_OUTER = 24
_FARTHEST_DATA = 3  # rows that are not blank, from a header to its first row of data
TIME_WORDS = frozenset(
    "time date datetime timestamp stamp ts day period interval start end begin epoch unix utc minutes hour "  # noqa: SIM905
    "datum zeit uhrzeit zeitstempel heure fecha hora when at tijd tstamp yyyymmdd".split()
)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")


class Header(NamedTuple):
    """A table's column names, and where its data begins."""

    names: Row
    first_data: int  # index of the first row after it
    rows: int  # how many rows of data follow in the sample


def outer_columns(row: Row) -> list[int]:
    """Where the time may be: in a wide table, it is to one side of the values."""
    return sorted({*range(len(row))[:_OUTER], *range(len(row))[-_OUTER:]})


def _is_data(row: Row) -> bool:
    return any(has_date(row[i]) for i in outer_columns(row) if row[i])


def _names_time(row: Row) -> bool:
    return any(TIME_WORDS & set(words(row[i])) for i in outer_columns(row))


def find_header(rows: list[Row]) -> Header | None:
    """The row of names above the longest run of dated rows, or else of rows of numbers, or of times of day."""
    dated, numeric = _header_above(rows, _is_data), _header_above(rows, _has_numbers)
    # A few dates in the titles, or ids that pass for dates, must not outweigh a table whose date is in parts.
    if numeric and (dated is None or numeric.rows > 2 * dated.rows + 2):
        return numeric
    return dated or _header_above(rows, _has_clock_and_number)


def _has_clock_and_number(row: Row) -> bool:
    return any(map(is_clock, row[:_OUTER])) and any(map(_NUMBER.fullmatch, row))


def header_of_days(rows: list[Row]) -> Header | None:
    """The first row that has several dates."""
    return next((header_at(rows, i) for i, row in enumerate(rows) if sum(map(is_written_date, row)) > 2), None)


def _has_numbers(row: Row) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row) >= 2


def _may_be_names(row: Row, looks_like_data: bool, is_one_column: bool) -> bool:
    """``is_one_column`` is for a table such as a log of the times at which vehicles passed."""
    names_time, numbers = _names_time(row), sum(bool(re.fullmatch(r"[-+\d.,]+", cell)) for cell in row)
    fewest_names = 1 if len(row) > 1 or (names_time and is_one_column) else 2
    if sum(map(bool, row)) < fewest_names:
        return False
    has_numbers_for_stations = names_time and numbers > 1 and not has_date(row[0])
    if looks_like_data and not has_numbers_for_stations:
        return False
    is_data_with_a_bad_stamp = numbers and not names_time and re.match(r"\W*\d", row[0]) and not any(map(is_clock, row))
    return not is_data_with_a_bad_stamp


def _with_units(names: Row, units: Row) -> Row:
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units + [""] * len(names), strict=False)]


def _headers_above(rows: list[Row], is_data: Callable[[Row], bool]) -> Iterator[tuple[tuple[int, bool, int], Header]]:
    """Each row that could be the header of some rows of data, with its rank."""
    filled = [i for i, row in enumerate(rows) if (any(row) and not row[0].startswith("#")) or sum(map(bool, row)) > 1]
    data, is_one_column = {i for i in filled if is_data(rows[i])}, all(len(row) <= 1 for row in rows)
    for place, i in enumerate(filled):
        if not _may_be_names(names := rows[i], i in data, is_one_column):
            continue
        after = [j for j in filled[place + 1 :] if j in data and len(names) * 2 >= _width(rows[j]) >= 1]
        if not after or filled.index(after[0]) > place + _FARTHEST_DATA:
            continue
        if names[0].endswith(":") and _width(names) < _width(rows[after[-1]]):
            continue  # a label in a title block, such as Start Date:
        names_most_columns = _names_time(names) and sum(map(bool, names)) * 2 > _width(rows[after[0]])
        last, following = i, filled[place + 1]
        if following < after[0] and _is_units(rows[following], names):
            names, last = _with_units(names, rows[following]), following
        yield (len(after), names_most_columns, i), Header(names[: _width(names)], last + 1, len(after))


def _header_above(rows: list[Row], is_data: Callable[[Row], bool]) -> Header | None:
    """The one above the most rows of data. Of those, one that names the time and most columns; and then the last."""
    return max(_headers_above(rows, is_data), default=(None, None))[1]


def header_at(rows: list[Row], index: int) -> Header:
    return Header(rows[index][: _width(rows[index])], index + 1, len(rows) - index - 1)


def header_with(rows: list[Row], wanted: list[str]) -> Header | None:
    """The usual header if it has all these names, and else the first row that does."""

    def fits(names: Row) -> bool:
        keys = set(map(key, names))
        return all(keys & {key(name), *map(key, name.split("|"))} for name in wanted)

    usual = find_header(rows)
    if not wanted or (usual and fits(usual.names)):
        return usual
    return next((header_at(rows, i) for i, row in enumerate(rows) if fits(row)), usual)


def no_header(rows: list[Row], names: Sequence[str] = ()) -> Header | None:
    """For rows that begin with data. Columns that ``names`` does not cover are named by their numbers."""
    first = next((i for i, row in enumerate(rows) if any(row)), None)
    if first is None:
        return None
    width = max(len(row) for row in rows[first:])
    return Header([*names, *map(str, range(len(names) + 1, width + 1))], first, len(rows) - first)


def begins_with_data(rows: list[Row]) -> bool:
    filled = [row for row in rows if any(row)][:3]
    return len(filled) > 1 and all(
        any(map(is_written_date, row)) and any(map(_NUMBER.fullmatch, row)) for row in filled
    )


def _width(row: Row) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _is_units(row: Row, names: Row) -> bool:
    return _width(row) <= len(names) and not any(re.fullmatch(r"[-+\d.,]+", cell) for cell in row)
