"""How long a table's rows last, where a column that is otherwise unused gives their ends or their durations."""

import re
from collections import Counter
from typing import NamedTuple

from kerbcast.clock import HOUR_S, INTERVALS_S
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.open.table import Table

_CLOCK = re.compile(r"(\d\d?):(\d\d)")
_HALF_A_DAY_S = 12 * HOUR_S  # lengths are taken within this, so AM and PM do not matter
_AGREEING = 0.8  # of the first rows
_UNITS_S = (0.001, 1, 60, HOUR_S)


class StatedLength(NamedTuple):
    """What a column says of most rows."""

    column: str
    choices_s: tuple[int, ...]  # several, where its number makes an interval in more than one unit


def _length_s(start: str, end: str) -> int:
    """0 if either cell has no time of day."""
    clocks = [found for cell in (start, end) if (found := _CLOCK.search(cell))]
    seconds = [int(found[1]) * HOUR_S + int(found[2]) * 60 for found in clocks]
    return (seconds[1] - seconds[0]) % _HALF_A_DAY_S if len(seconds) == 2 else 0


def _by_ends(table: Table, index: int) -> tuple[int, ...]:
    start = table.layout.time if table.layout.clock is None else table.layout.clock
    if start is None or table.layout.stamp == "end" or not vocabulary.has(table.header[index], vocabulary.ENDS):
        return ()
    starts = table.index(start)
    ((length_s, rows),) = Counter(_length_s(row[starts], row[index]) for row in table.sample).most_common(1)
    return (length_s,) if length_s and rows >= _AGREEING * len(table.sample) else ()


def _by_durations(table: Table, index: int) -> tuple[int, ...]:
    if not vocabulary.names_duration(table.header[index]):
        return ()
    ((text, rows),) = Counter(row[index] for row in table.sample).most_common(1)
    if rows < _AGREEING * len(table.sample) or not re.fullmatch(r"\d{1,9}(\.\d+)?", text):
        return ()
    return tuple(length_s for unit_s in _UNITS_S if (length_s := round(float(text) * unit_s)) in INTERVALS_S)


def stated_length(table: Table, unused: list[int]) -> StatedLength | None:
    """By the first column that says."""
    for index in unused if table.sample else ():
        if choices_s := _by_ends(table, index) or _by_durations(table, index):
            return StatedLength(str(table.name_of(index)), choices_s)
    return None
