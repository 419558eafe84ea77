"""How long a table's rows last, where it has a column of their ends beside the one of their starts."""

import re
from collections import Counter

from kerbcast.clock import HOUR_S
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.open.table import Table

_CLOCK = re.compile(r"(\d\d?):(\d\d)")
_HALF_A_DAY_S = 12 * HOUR_S  # lengths are taken within this, so AM and PM do not matter
_AGREEING = 0.8  # of the first rows


def _length_s(start: str, end: str) -> int:
    """0 if either cell has no time of day."""
    clocks = [found for cell in (start, end) if (found := _CLOCK.search(cell))]
    seconds = [int(found[1]) * HOUR_S + int(found[2]) * 60 for found in clocks]
    return (seconds[1] - seconds[0]) % _HALF_A_DAY_S if len(seconds) == 2 else 0


def end_column(table: Table, unused: list[int]) -> tuple[str, int] | None:
    """Its name, and the length in seconds that it gives most rows."""
    start = table.layout.time if table.layout.clock is None else table.layout.clock
    if start is None or table.layout.stamp == "end":
        return None
    starts = table.index(start)
    for index in (i for i in unused if table.sample and vocabulary.has(table.header[i], vocabulary.ENDS)):
        ((length_s, rows),) = Counter(_length_s(row[starts], row[index]) for row in table.sample).most_common(1)
        if length_s and rows >= _AGREEING * len(table.sample):
            return str(table.name_of(index)), length_s
    return None
