"""From one table's cells to rows of (time, value), sorted into series."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import DAY_S
from kerbcast.errors import brief
from kerbcast.series import VARIABLES, SeriesId
from kerbcast_tools.ingest import vocabulary
from kerbcast_tools.ingest.columns import Columns, choose_columns
from kerbcast_tools.ingest.header import clean, words
from kerbcast_tools.ingest.hints import FileError, Hints, Tally
from kerbcast_tools.ingest.numbers import Numbers
from kerbcast_tools.ingest.spool import IMPUTED, NOT_A_NUMBER, Origin, Piece, Spool
from kerbcast_tools.ingest.stamps import UNREADABLE, Parsed, join_date_and_clock, parse_stamps
from kerbcast_tools.ingest.tables import LINE, SURPLUS, Table

_TRUE = ["1", "1.0", "true", "t", "yes", "y"]


class UnsettledOrderError(FileError):
    """No date in the table shows whether the day or the month comes first."""


def _distinct(cells: pl.Series) -> tuple[pl.Series, NDArray[np.integer]]:
    """A column's distinct values, and each row's index into them. The last value is a null, for empty cells."""
    runs = cells.rle().struct.unnest() if cells.head(1000).rle_id().max() < 250 else None  # type: ignore[operator]
    firsts = cells if runs is None else runs["value"]
    values = firsts.drop_nulls().unique(maintain_order=True)
    codes = firsts.cast(pl.Enum(values)).to_physical().cast(pl.UInt32).fill_null(len(values)).to_numpy()
    return values.extend_constant(None, 1), codes if runs is None else np.repeat(codes, runs["len"].to_numpy())


@dataclass(frozen=True)
class _Stamps:
    cells: pl.Series
    parsed: Parsed
    codes: NDArray[np.integer] | slice


class TableReader:
    def __init__(self, table: Table, hints: Hints) -> None:
        self.table, self._hints = table, hints
        self.plan: Columns = choose_columns(table, hints)
        self.tally = Tally()
        self.numbers = Numbers(hints.decimal, table.separator)
        self.day_first = hints.day_first
        self.zoned: bool | None = None
        self._midnight_ends = None if hints.stamp is None else hints.stamp == "end"
        self.rows = 0

    def _stamps(self, frame: pl.DataFrame) -> _Stamps:
        cells = frame[str(self.plan.date)]
        if self.plan.clock is not None:
            pairs = frame.select(pl.concat_str(str(self.plan.date), str(self.plan.clock), separator="\n")).to_series()
            cells, codes = _distinct(pairs)
            halves = pl.lit(cells).str.split_exact("\n", 1).struct
            cells = pl.select(join_date_and_clock(halves[0], halves[1])).to_series()
        elif cells.dtype == pl.String and cells.head(1000).n_unique() < 500:
            cells, codes = _distinct(cells)
        else:
            return _Stamps(cells, parse_stamps(cells), slice(None))
        return _Stamps(cells, parse_stamps(cells), codes)

    def _settle_order(self, fallback: bool | None) -> bool:
        """From the whole table if need be. An agency's habit counts only if it also leaves fewer gaps."""
        example, dotted = "", False
        spans: tuple[list[int], list[int]] = [], []
        for frame in self.table.blocks(self.plan.indices):
            stamps = self._stamps(frame)
            both = stamps.parsed.day_first, stamps.parsed.month_first
            counts = [np.count_nonzero(seconds != UNREADABLE) for seconds in both]
            if counts[0] != counts[1]:
                return bool(counts[0] > counts[1])
            dotted |= stamps.parsed.dotted
            for span, seconds in zip(spans, both, strict=True):
                span += [seconds[seconds != UNREADABLE].min(), seconds.max()] if counts[0] else []
            if not example and len(rows := np.flatnonzero((both[0] != both[1])[stamps.codes])):
                example = f"line {frame[LINE][int(rows[0])]}: {brief(frame[str(self.plan.date)][int(rows[0])])}"
        habit = True if dotted else self.plan.layout.day_first
        if fallback is not None:
            return fallback
        if habit is not None and np.ptp(spans[not habit]) <= np.ptp(spans[habit]):
            return habit
        raise UnsettledOrderError(
            f"{example} could be day-first or month-first, and no row settles it; add --day-first or --month-first"
        )

    def _times(self, frame: pl.DataFrame, fallback: bool | None) -> Ints:
        stamps = self._stamps(frame)
        parsed, codes = stamps.parsed, stamps.codes
        if (
            self.day_first is None
            and parsed.day_first is not parsed.month_first
            and (parsed.day_first != parsed.month_first).any()
        ):
            self.day_first = self._settle_order(fallback)
        seconds, other = (parsed.day_first, parsed.month_first)[:: -1 if self.day_first is False else 1]
        readable = seconds != UNREADABLE
        if (wrong := ~readable & (other != UNREADABLE)).any():
            order = "day-first" if self.day_first else "month-first"
            raise FileError(
                f"{self._cell(frame, wrong[codes], self.plan.date)} is not a {order} date, as the rest are taken to be"
            )
        if self.zoned is None and readable.any():
            self.zoned = bool(parsed.zoned[codes][readable[codes].argmax()])
        if (mixed := readable & (parsed.zoned != self.zoned)).any():
            raise FileError(
                f"{self._cell(frame, mixed[codes], self.plan.date)}: some stamps have a UTC offset and some do not"
            )
        times: Ints = seconds[codes]
        if parsed.midnight.any():
            rows = np.flatnonzero(parsed.midnight[codes] & readable[codes])
            if self._midnight_ends is None:  # it ends its date if it follows that date's evening
                self._midnight_ends = bool(np.median(times[rows - 1] - times[rows]) > DAY_S / 2)
                if self._midnight_ends and not self.plan.ends:
                    raise FileError(
                        f"line {frame[LINE][int(rows[0])]}: Midnight ends its date here, as stamps at the end of "
                        "an interval do; add --stamp end (or --stamp start)"
                    )
            times = times + parsed.midnight[codes] * readable[codes] * DAY_S * self._midnight_ends
        return times

    @staticmethod
    def _cell(frame: pl.DataFrame, mask: NDArray[np.bool_], column: int | str) -> str:
        row = int(mask.argmax())
        return f"line {frame[LINE][row]}: {brief(frame[str(column)][row])}"

    def _set_aside(self, frame: pl.DataFrame, mask: NDArray[np.bool_], reason: str, column: int | str) -> None:
        if mask.any():
            self.tally.add(reason, int(mask.sum()), self._cell(frame, mask, column))

    def _sound_rows(self, frame: pl.DataFrame, times: Ints) -> NDArray[np.bool_]:
        sound: NDArray[np.bool_] = times != UNREADABLE
        if not sound.all():
            written = frame.select(
                pl.any_horizontal(pl.exclude(LINE).cast(pl.String).str.strip_chars() != "").fill_null(False)
            )
            self._set_aside(
                frame, ~sound & written.to_series().to_numpy(), "rows dropped: no readable time", self.plan.date
            )
        if SURPLUS in frame.columns and frame[SURPLUS].null_count() < len(frame):
            surplus = sound & (frame[SURPLUS].str.strip_chars() != "").fill_null(False).to_numpy()
            self._set_aside(frame, surplus, "rows dropped: more cells than the header", SURPLUS)
            sound &= ~surplus
        return sound

    def _imputed(self, frame: pl.DataFrame) -> NDArray[np.bool_] | None:
        marks = []
        if self.plan.observed is not None:
            marks.append(pl.col(str(self.plan.observed)).cast(pl.String).str.contains(r"^\s*0+([.,]0*)?\s*%?\s*$"))
        for index in self.plan.flags:
            yes = _TRUE if vocabulary.IMPUTED & set(words(self.table.header[index])) else []
            marks.append(
                pl.col(str(index))
                .cast(pl.String)
                .str.strip_chars()
                .str.to_lowercase()
                .is_in([*yes, *vocabulary.IMPUTED])
            )
        return frame.select(pl.any_horizontal(marks).fill_null(False)).to_series().to_numpy() if marks else None

    def _groups(
        self, frame: pl.DataFrame, sound: NDArray[np.bool_]
    ) -> tuple[NDArray[np.intp] | slice, list[tuple[str, str, int]]]:
        """An order of the sound rows that puts each station's together, and each run's station, variable and size."""
        plan = self.plan
        columns = [*plan.stations, *([] if plan.variable is None else [plan.variable])]
        if not columns:
            return slice(None) if sound.all() else np.flatnonzero(sound), [(plan.station, "", int(sound.sum()))]
        cells = frame[str(columns[0])].cast(pl.String)
        if len(columns) > 1:
            cells = frame.select(
                pl.concat_str([pl.col(str(i)).cast(pl.String).fill_null("") for i in columns], separator="\x1f")
            ).to_series()
        names, codes = _distinct(cells)
        labels: dict[tuple[str, str], int] = {}
        known = [labels.setdefault(self._label(name or ""), len(labels)) for name in names]
        unnamed = np.array([not station for station, _ in labels])
        unknown = np.array([plan.variable is not None and variable not in VARIABLES for _, variable in labels])
        groups = np.array(known, np.uint16 if len(labels) < 65_535 else np.uint32)[codes]
        sizes = np.bincount(groups, minlength=len(labels))
        for bad, reason, column in ((unnamed, "no station", columns[0]), (unknown, "unknown variable", columns[-1])):
            if sizes[bad].any():
                self._set_aside(frame, sound & bad[groups], f"rows dropped: {reason}", column)
                sound = sound & ~bad[groups]
        order: NDArray[np.intp] | slice = slice(None)
        if not sound.all():
            order = np.flatnonzero(sound)[np.argsort(groups[sound], kind="stable")]
            sizes = np.bincount(groups[sound], minlength=len(labels))
        elif (groups[1:] < groups[:-1]).any():
            order = np.argsort(groups, kind="stable")
        return order, [(*label, int(size)) for label, size in zip(labels, sizes, strict=True) if size]

    def _label(self, joined: str) -> tuple[str, str]:
        parts = [" ".join(clean(part).split()) if "\n" in part else clean(part) for part in joined.split("\x1f")]
        variable = "" if self.plan.variable is None else "_".join(words(parts.pop()))
        return "-".join(filter(None, parts)) if self.plan.stations else self.plan.station, variable

    def _pieces(self, frame: pl.DataFrame, times: Ints) -> Iterator[tuple[SeriesId, str, Piece]]:
        plan, imputed = self.plan, self._imputed(frame)
        order, groups = self._groups(frame, self._sound_rows(frame, times))
        columns = {cell.column: cell.variable for cell in plan.cells} | (
            {} if plan.weight is None else {plan.weight: "flow"}
        )
        self.numbers.survey([(variable, frame[str(index)]) for index, variable in columns.items()])
        values: dict[int, Doubles] = {}
        for index, variable in columns.items():
            numbers, bad = self.numbers.read(variable, frame[str(index)], frame[LINE])
            if len(bad) or imputed is not None:
                numbers = numbers.copy() if imputed is None else np.where(imputed, IMPUTED, numbers)
                numbers[bad] = NOT_A_NUMBER
            values[index] = numbers[order]
        times, lines, first = times[order], frame[LINE].to_numpy()[order], 0
        for station, named, size in groups:
            run, first = slice(first, first + size), first + size
            self.rows += size
            if plan.shape == "one row a day":
                offsets = np.array([cell.offset_s for cell in plan.cells])
                cells = np.column_stack([values[cell.column][run] for cell in plan.cells]).ravel()
                piece = Piece(
                    (times[run, None] // DAY_S * DAY_S + offsets).ravel(), cells, np.repeat(lines[run], len(offsets))
                )
                yield SeriesId(station, plan.cells[0].variable), plan.cells[0].unit, piece
                continue
            for cell in plan.cells:
                variable = cell.variable or named
                weights = values[plan.weight][run] if variable == "speed" and plan.weight is not None else None
                if size and variable in (self._hints.variables or VARIABLES):
                    piece = Piece(times[run], values[cell.column][run], lines[run], weights)
                    yield (
                        SeriesId(cell.station or station, variable),
                        cell.unit or self._hints.units.get(variable, ""),
                        piece,
                    )

    def read(self, spool: Spool, fallback: bool | None) -> None:
        """``fallback`` is the order of day and month that other files with this header have proved."""
        for frame in self.table.blocks(self.plan.indices):
            if len(frame):
                times = self._times(frame, fallback)
                for series, unit, piece in self._pieces(frame, times):
                    spool.add(series, Origin(self.table.name, bool(self.zoned), self.plan.ends, unit), piece)
        if self.rows <= sum(count for count, _ in self.tally.reasons.values()):
            raise FileError(
                "; ".join(
                    ["most rows cannot be read" if self.tally.reasons else "has no rows of data", *self.tally.lines()]
                )
            )

    def describe(self) -> str:
        plan, header = self.plan, self.table.header
        time = " + ".join(brief(header[i]) for i in (plan.date, plan.clock) if i is not None)
        notes = [
            "interval ends" if plan.ends else "",
            "with offsets" if self.zoned else f"local to {self._hints.timezone}",
        ]
        notes.append({True: "day first", False: "month first", None: ""}[self.day_first])
        facts = [
            f"{plan.layout.name}, {plan.shape}",
            self.table.describe(),
            f"time: {time} ({', '.join(filter(None, notes))})",
        ]
        if plan.stations:
            facts.append("station: " + " + ".join(brief(header[i]) for i in plan.stations))
        if plan.shape == "one row a reading":
            facts += [f"{cell.variable or 'values'}: {brief(header[cell.column])}" for cell in plan.cells]
        else:
            facts.append(
                f"{plan.cells[0].variable}: {len(plan.cells)} columns from {brief(header[plan.cells[0].column])}"
            )
        return "; ".join(facts + ["decimal commas"] * (self.numbers.decimal == ","))
