"""The dates and times in a small file, in whichever order of day and month they were written."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.clock import LAST_TIME
from kerbcast.errors import brief
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.stamps import UNREADABLE, parse_stamps


def seconds_of(
    cells: Sequence[str], places: Sequence[str], day_first: bool | None, wanted: str
) -> tuple[Ints, NDArray[np.bool_]]:
    """Seconds since 1970 by each cell's own clock, and whether that is UTC, as the cell gave its offset.

    ``places`` says where each cell is, and ``wanted`` what it should be, for a ``FileError``.
    """
    parsed = parse_stamps(pl.Series(cells, dtype=pl.String))
    orders = {True: parsed.day_first, False: parsed.month_first}
    readable = {order: np.count_nonzero(seconds != UNREADABLE) for order, seconds in orders.items()}
    if readable[True] != readable[False]:
        day_first = bool(readable[True] > readable[False])
    elif day_first is None and not parsed.dotted and (either := orders[True] != orders[False]).any():
        at = int(either.argmax())
        raise FileError(f"{places[at]}: {brief(cells[at])} could be day-first or month-first; write it as YYYY-MM-DD")
    seconds = orders[day_first is not False].copy()
    for at in np.flatnonzero(seconds == UNREADABLE)[:1].tolist():
        raise FileError(f"{places[at]}: {brief(cells[at])} is not a {wanted}")
    for at in np.flatnonzero((seconds < 0) | (seconds >= LAST_TIME))[:1].tolist():
        raise FileError(f"{places[at]}: a date is outside the years 1970 to 2199")
    return seconds, parsed.zoned
