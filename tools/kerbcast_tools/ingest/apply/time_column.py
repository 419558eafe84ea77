"""One table's times: the order of day and month, whether they are local, and what Midnight means.

A column's distinct values are numbered, block after block, so that each is interpreted only once.
"""

import re
from collections.abc import Callable
from datetime import datetime as date_time
from itertools import chain

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.errors import Flag
from kerbcast_tools.ingest.hints import FileError, QuestionError
from kerbcast_tools.ingest.layout import TIME_PARTS
from kerbcast_tools.ingest.open.table import LINE, Table
from kerbcast_tools.ingest.stamps import UNREADABLE, Parsed, join_date_and_clock, parse_stamps, range_start, translator

MAX_VALUES = 1_000_000  # before a block; with the block's own, the table is still well short of full
_SLOTS = 1 << 22

_ROWS_JUDGED = 200_000


class Distinct:
    """An open-addressed table of 64-bit hashes. Among a million values, two are confused once in 30 million files."""

    def __init__(self) -> None:
        self._numbers = np.zeros(_SLOTS, np.int32)  # from 1; 0 is a free slot
        self._hashes = np.zeros(1, np.int64)

    @property
    def is_full(self) -> bool:
        return len(self._hashes) > MAX_VALUES

    def number(self, cells: pl.DataFrame) -> tuple[NDArray[np.intp], pl.DataFrame]:
        """Each row's number, and the rows that the new numbers stand for, in order."""
        hashes = (cells.to_series().hash() if cells.width == 1 else cells.hash_rows()).to_numpy().view(np.int64)
        changes = np.append(True, hashes[1:] != hashes[:-1])
        if np.count_nonzero(changes) * 4 > len(hashes):
            numbers, firsts = self._look_up(hashes)
            return numbers, cells[firsts]
        runs = np.flatnonzero(changes)
        numbers, firsts = self._look_up(hashes[runs])
        return np.repeat(numbers, np.diff(runs, append=len(hashes))), cells[runs[firsts]]

    def _look_up(self, hashes: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        slots = hashes & (_SLOTS - 1)
        numbers = self._numbers.take(slots).astype(np.intp)
        pending = np.flatnonzero((self._hashes.take(numbers) != hashes) | (numbers == 0))
        firsts = [pending[:0]]
        while len(pending):
            free = pending[self._numbers[slots[pending]] == 0]
            self._numbers[slots[free[::-1]]] = free[::-1]  # of the rows that want a slot, one is left in it
            firsts.append(free[self._numbers[slots[free]] == free])
            self._numbers[slots[firsts[-1]]] = len(self._hashes) + np.arange(len(firsts[-1]))
            self._hashes = np.append(self._hashes, hashes[firsts[-1]])
            numbers[pending] = found = self._numbers[slots[pending]]
            pending = pending[self._hashes[found] != hashes[pending]]
            slots[pending] = (slots[pending] + (hashes[pending] >> 32 | 1)) & (_SLOTS - 1)
        numbers -= 1
        return numbers, np.concatenate(firsts)


class UnsettledOrderError(QuestionError):
    """No date in the table shows whether the day or the month comes first."""


def _whole(index: int) -> pl.Expr:
    """A cell as text, without the .0 that a spreadsheet gives a whole number."""
    return pl.col(str(index)).cast(pl.String).str.strip_chars(" '\"").str.replace(r"^(\d+)\.0$", "$1")


def _each(column: pl.Expr, change: Callable[[str | None], str | None]) -> pl.Expr:
    return column.cast(pl.String).map_batches(lambda cells: pl.Series(map(change, cells), dtype=pl.String), pl.String)


def _midnights_that_end_dates(times: Ints) -> Ints:
    """The rows where a date runs 01:00 to 23:00 and then 00:00, or likewise; none if any date begins with 00:00."""
    rows = np.flatnonzero((times != UNREADABLE) & np.append(True, times[1:] != times[:-1]))
    stamps = times[rows]
    midnights = np.flatnonzero(stamps[1:] % DAY_S == 0) + 1
    since = stamps[midnights] - stamps[midnights - 1]
    until = np.append(np.diff(stamps), 0)[midnights]
    step = since + DAY_S
    ends = (step > 0) & (step <= HOUR_S) & ((until == DAY_S + step) | (midnights == len(stamps) - 1))
    found: Ints = rows[midnights[ends & ~((since > 0) & (since <= HOUR_S)).any()]]
    return found


def _which_stamp(table: Table, frame: pl.DataFrame, midnights: Ints) -> QuestionError:
    return QuestionError(
        f"{table.row_word} {frame[LINE][int(midnights[0])]}: Midnight ends its date here, "
        "as stamps at the end of an interval do",
        ("add ", Flag("stamp", "end"), " (or ", Flag("stamp", "start"), ")"),
        assume={"stamp": "end"},
    )


class TimeColumn:
    """Turns a table's time cells into seconds, settling what is ambiguous once for the whole table."""

    def __init__(self, table: Table, may_mix_zones: bool = False) -> None:
        self._table, self._layout, self._may_mix_zones = table, table.layout, may_mix_zones
        self.zoned_rows = np.zeros(0, bool)
        """If zones may be mixed: which rows of the last block gave their offset, so that their seconds are UTC."""
        self._parts = {
            name: table.index(column) for name in TIME_PARTS if (column := getattr(table.layout, name)) is not None
        }
        self.indices = list(dict.fromkeys(self._parts.values()))
        self.first = self.indices[0] if self.indices else LINE
        """The column to quote when a row's time is at fault."""
        self.day_first, stamp = table.layout.day_first, table.layout.stamp
        self.zoned: bool | None = None
        self._midnight_ends = None if stamp is None else stamp == "end"
        self._zero_ends: bool | None = None  # whether 00:00 does so too
        if stamp == "start" or table.layout.vehicles or table.layout.has_one_date:
            self._zero_ends = False
        self._distinct = Distinct()
        self._parsed: Parsed | None = None

    def _outer_date(self) -> str:
        layout, table = self._layout, self._table
        if layout.date_in_name:
            key, found = "date_in_name", re.search(layout.date_in_name, table.stem, re.IGNORECASE)
        else:
            key, found = "date_in_titles", re.search(layout.date_in_titles or "", table.title_text, re.IGNORECASE)
        if found is None:
            raise QuestionError(f"the layout's {key} finds no date")
        return found[1]

    def _date(self) -> pl.Expr:
        layout, parts = self._layout, self._parts
        if "year" in parts:
            year, month, day = (_whole(parts[name]) for name in ("year", "month", "day"))
            month = _each(month, translator(layout.language)) if layout.language else month
            year = year.cast(pl.Int64, strict=False)
            year = year + pl.when(year < 70).then(2000).when(year < 100).then(1900).otherwise(0)
            return pl.concat_str(year, month, day, separator="-")
        if "time" in parts:
            date = pl.col(str(parts["time"]))
        elif layout.date:
            return pl.lit(layout.date)
        else:
            date = pl.lit(self._outer_date())
        if layout.language:
            date = _each(date, translator(layout.language))
        if layout.date_format:
            # A spreadsheet drops a leading zero. Whatever follows the format, such as a dummy time, is passed over.
            text = (
                date.cast(pl.String)
                .str.strip_chars(" '\"")
                .str.zfill(len(date_time(2000, 1, 1).strftime(layout.date_format)))
            )
            parsed = text.str.to_datetime(layout.date_format, strict=False, exact=False).dt.strftime(
                "%Y-%m-%d %H:%M:%S"
            )
            return parsed.fill_null(text)
        return _each(date, range_start) if layout.ranges and "clock" not in parts else date

    def _clock(self) -> pl.Expr | None:
        parts = self._parts
        if "hour" in parts:
            return _whole(parts["hour"]) + ":" + (_whole(parts["minute"]).str.zfill(2) if "minute" in parts else "00")
        if "second_of_day" in parts:
            seconds = _whole(parts["second_of_day"]).cast(pl.Int64, strict=False)
            pieces = (seconds // 3600, seconds // 60 % 60, seconds % 60)
            return pl.concat_str([piece.cast(pl.String).str.zfill(2) for piece in pieces], separator=":")
        if "clock" not in parts:
            return None
        clock = _whole(parts["clock"])
        return (
            _each(clock, range_start)
            if self._layout.ranges
            else pl.when(clock.str.contains(r"^\d+$")).then(clock.str.zfill(4)).otherwise(clock)
        )

    def _parse(self, frame: pl.DataFrame) -> tuple[Parsed, NDArray[np.intp]]:
        """The stamps met so far, and each row's index into them. A fleet's stations mostly share their stamps."""
        if self._distinct.is_full:
            self._distinct, self._parsed = Distinct(), None
        codes, new = self._distinct.number(frame.select(list(map(str, self.indices)) or [LINE]))
        if len(new):
            date, clock = self._date(), self._clock()
            stamp = date if clock is None else join_date_and_clock(date, clock)
            if "am_or_pm" in self._parts:
                stamp = stamp.cast(pl.String) + " " + _whole(self._parts["am_or_pm"])
            cells = new.with_columns(stamp=stamp)["stamp"]
            parsed = parse_stamps(cells, 0.0 if self._layout.vehicles else 0.5)
            self._parsed = self._parsed.joined(parsed) if self._parsed else parsed
        assert self._parsed
        return self._parsed, codes

    def _settle_order(self, first: pl.DataFrame, fallback: bool | None) -> bool:
        """From the whole table if need be. An agency's habit counts only if it also leaves fewer gaps."""
        example, dotted = "", False
        spans: tuple[list[int], list[int]] = [], []
        for frame in chain([first], self._table.blocks(self.indices) if self.indices else ()):
            parsed, codes = self._parse(frame)
            both = parsed.day_first, parsed.month_first
            counts = [np.count_nonzero(seconds != UNREADABLE) for seconds in both]
            if counts[0] != counts[1]:
                return bool(counts[0] > counts[1])
            dotted |= parsed.dotted
            for span, seconds in zip(spans, both, strict=True):
                span += [seconds[seconds != UNREADABLE].min(), seconds.max()] if counts[0] else []
            if not example and (either := (both[0] != both[1])[codes]).any():
                example = self._table.quote_cell(frame, either, self.first)
        habit = True if dotted else self._layout.usually_day_first
        if fallback is not None:
            return fallback
        if habit is not None and np.ptp(spans[not habit]) <= np.ptp(spans[habit]):
            return habit
        raise UnsettledOrderError(
            f"{example} could be day-first or month-first, and no row settles it",
            ("add ", Flag("day_first", True), " or ", Flag("month_first", True)),
            assume={"day_first": True},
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
            raise QuestionError(
                f"{self._table.quote_cell(frame, wrong[codes], self.first)} is not a {order} date, "
                "as the rest are taken to be",
                "mend that row, or the order that was given",
            )
        if self.zoned is None and readable.any():
            self.zoned = bool(parsed.zoned[codes][readable[codes].argmax()])
        if self._may_mix_zones:
            self.zoned_rows = parsed.zoned[codes]
        elif (mixed := readable & (parsed.zoned != self.zoned)).any():
            raise FileError(
                f"{self._table.quote_cell(frame, mixed[codes], self.first)}: "
                "some stamps have a UTC offset and some do not"
            )
        return self._past_midnights(frame, seconds.take(codes), parsed.midnight.take(codes))

    def _past_midnights(self, frame: pl.DataFrame, times: Ints, are_words: NDArray[np.bool_]) -> Ints:
        """A midnight that ends its date moves to the next date. ``are_words`` marks those spelt Midnight."""
        if are_words.any():
            rows = np.flatnonzero(are_words & (times != UNREADABLE))
            if self._midnight_ends is None:  # it ends its date if it follows that date's evening
                self._midnight_ends = bool(np.median(times[rows - 1] - times[rows]) > DAY_S / 2)
                if self._midnight_ends:
                    raise _which_stamp(self._table, frame, rows)
            times[rows] += DAY_S * self._midnight_ends
            return times
        if self._zero_ends is None:
            rows = _midnights_that_end_dates(times[:_ROWS_JUDGED])
            if len(rows) and self._layout.stamp is None:
                raise _which_stamp(self._table, frame, rows)
            self._zero_ends = bool(len(rows))
        if self._zero_ends:
            times[(times != UNREADABLE) & (times % DAY_S == 0)] += DAY_S
        return times
