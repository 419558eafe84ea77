"""One table's times: the order of day and month, whether they are local, and what Midnight means."""

from itertools import chain

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.clock import DAY_S
from kerbcast_tools.ingest.columns import Columns
from kerbcast_tools.ingest.distinct import Distinct
from kerbcast_tools.ingest.hints import FileError, Hints
from kerbcast_tools.ingest.stamps import UNREADABLE, Parsed, join_date_and_clock, parse_stamps
from kerbcast_tools.ingest.table import LINE, Table, quote_cell


class UnsettledOrderError(FileError):
    """No date in the table shows whether the day or the month comes first."""


class TimeColumn:
    """Turns a table's time cells into seconds, settling what is ambiguous once for the whole table."""

    def __init__(self, table: Table, plan: Columns, hints: Hints) -> None:
        self._table, self._plan = table, plan
        self.day_first = hints.day_first
        self.zoned: bool | None = None
        self._midnight_ends = None if hints.stamp is None else hints.stamp == "end"
        self._distinct = Distinct()
        self._parsed: Parsed | None = None

    def _parse(self, frame: pl.DataFrame) -> tuple[Parsed, NDArray[np.intp]]:
        """The stamps met so far, and each row's index into them. A fleet's stations mostly share their stamps."""
        if self._distinct.is_full:
            self._distinct, self._parsed = Distinct(), None
        names = [str(index) for index in (self._plan.date, self._plan.clock) if index is not None]
        codes, new = self._distinct.number(frame.select(names))
        if len(new):
            cells = new if len(names) == 1 else new.select(join_date_and_clock(*map(pl.col, names)))
            parsed = parse_stamps(cells.to_series())
            self._parsed = self._parsed.joined(parsed) if self._parsed else parsed
        assert self._parsed
        return self._parsed, codes

    def _settle_order(self, first: pl.DataFrame, fallback: bool | None) -> bool:
        """From the whole table if need be. An agency's habit counts only if it also leaves fewer gaps."""
        example, dotted = "", False
        spans: tuple[list[int], list[int]] = [], []
        for frame in chain([first], self._table.blocks(self._plan.indices)):
            parsed, codes = self._parse(frame)
            both = parsed.day_first, parsed.month_first
            counts = [np.count_nonzero(seconds != UNREADABLE) for seconds in both]
            if counts[0] != counts[1]:
                return bool(counts[0] > counts[1])
            dotted |= parsed.dotted
            for span, seconds in zip(spans, both, strict=True):
                span += [seconds[seconds != UNREADABLE].min(), seconds.max()] if counts[0] else []
            if not example and (either := (both[0] != both[1])[codes]).any():
                example = quote_cell(frame, either, self._plan.date)
        habit = True if dotted else self._plan.layout.day_first
        if fallback is not None:
            return fallback
        if habit is not None and np.ptp(spans[not habit]) <= np.ptp(spans[habit]):
            return habit
        raise UnsettledOrderError(
            f"{example} could be day-first or month-first, and no row settles it; add --day-first or --month-first"
        )

    def read(self, frame: pl.DataFrame, fallback: bool | None) -> Ints:
        """Each row's seconds, on the clock that ``zoned`` tells, or UNREADABLE."""
        parsed, codes = self._parse(frame)
        if (
            self.day_first is None
            and parsed.day_first is not parsed.month_first
            and (parsed.day_first != parsed.month_first).any()
        ):
            self.day_first = self._settle_order(frame, fallback)
        seconds, other = (parsed.day_first, parsed.month_first)[:: -1 if self.day_first is False else 1]
        readable = seconds != UNREADABLE
        if (wrong := ~readable & (other != UNREADABLE)).any():
            order = "day-first" if self.day_first else "month-first"
            raise FileError(
                f"{quote_cell(frame, wrong[codes], self._plan.date)} is not a {order} date, as the rest are taken to be"
            )
        if self.zoned is None and readable.any():
            self.zoned = bool(parsed.zoned[codes][readable[codes].argmax()])
        if (mixed := readable & (parsed.zoned != self.zoned)).any():
            raise FileError(
                f"{quote_cell(frame, mixed[codes], self._plan.date)}: some stamps have a UTC offset and some do not"
            )
        times: Ints = seconds.take(codes)
        if parsed.midnight.any():
            rows = np.flatnonzero(parsed.midnight[codes] & readable[codes])
            if self._midnight_ends is None:  # it ends its date if it follows that date's evening
                self._midnight_ends = bool(np.median(times[rows - 1] - times[rows]) > DAY_S / 2)
                if self._midnight_ends and not self._plan.ends:
                    raise FileError(
                        f"line {frame[LINE][int(rows[0])]}: Midnight ends its date here, as stamps at the end of "
                        "an interval do; add --stamp end (or --stamp start)"
                    )
            times = times + parsed.midnight[codes] * readable[codes] * DAY_S * self._midnight_ends
        return times
