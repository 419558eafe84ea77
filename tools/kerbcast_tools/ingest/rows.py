"""From one table's cells to rows of (time, value), sorted into series."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import DAY_S
from kerbcast.errors import brief
from kerbcast.series import VARIABLES, SeriesId
from kerbcast_tools.ingest import vocabulary
from kerbcast_tools.ingest.columns import Columns, choose_columns
from kerbcast_tools.ingest.distinct import MAX_VALUES, Distinct
from kerbcast_tools.ingest.header import clean, words
from kerbcast_tools.ingest.hints import FileError, Hints, Tally
from kerbcast_tools.ingest.numbers import Numbers
from kerbcast_tools.ingest.spool import IMPUTED, NOT_A_NUMBER, Origin, Piece, Spool
from kerbcast_tools.ingest.stamps import UNREADABLE
from kerbcast_tools.ingest.table import LINE, SURPLUS, Table, quote_cell
from kerbcast_tools.ingest.time_column import TimeColumn

_TRUE = ["1", "1.0", "true", "t", "yes", "y"]


def _read_ahead(blocks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Each block is parsed while the one before is being sorted into series."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (frame := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield frame


class TableReader:
    """Reads one table block by block into the spool, and tallies the rows that it sets aside."""

    def __init__(self, table: Table, hints: Hints) -> None:
        self.table, self._hints = table, hints
        self.plan: Columns = choose_columns(table, hints)
        table.counts.update(cell.column for cell in self.plan.cells)
        self.tally = Tally()
        self.numbers = Numbers(hints.decimal, table.separator)
        self.times = TimeColumn(table, self.plan, hints)
        self.rows = 0
        self._distinct = Distinct()
        self._labels: dict[tuple[str, str], int] = {}  # each station and variable, numbered
        self._label_of = np.zeros(0, np.uint32)  # by distinct spelling

    def _set_aside(self, frame: pl.DataFrame, mask: NDArray[np.bool_], reason: str, column: int | str) -> None:
        if mask.any():
            self.tally.add(reason, int(mask.sum()), quote_cell(frame, mask, column))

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
        codes, new = self._distinct.number(frame.select(map(str, columns)))
        if self._distinct.is_full:
            raise FileError(f"names more than {MAX_VALUES:,} stations, which is the limit; check --station-column")
        labels, spellings = self._labels, new.cast(pl.String).fill_null("").rows()
        added = [labels.setdefault(self._label(cells), len(labels)) for cells in spellings]
        self._label_of = np.append(self._label_of, np.array(added, np.uint32))
        unnamed = np.array([not station for station, _ in labels])
        unknown = np.array([plan.variable is not None and variable not in VARIABLES for _, variable in labels])
        groups = self._label_of.astype(np.min_scalar_type(len(labels))).take(codes)  # narrow, so the sort is by radix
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

    def _label(self, cells: tuple[str, ...]) -> tuple[str, str]:
        parts = [" ".join(clean(part).split()) if "\n" in part else clean(part) for part in cells]
        variable = "" if self.plan.variable is None else "_".join(words(parts.pop()))
        return "-".join(filter(None, parts)) if self.plan.stations else self.plan.station, variable

    def _pieces(self, frame: pl.DataFrame, times: Ints) -> Iterator[tuple[SeriesId, str, Piece]]:
        plan, imputed = self.plan, self._imputed(frame)
        order, groups = self._groups(frame, self._sound_rows(frame, times))
        columns = {cell.column: cell.variable for cell in plan.cells} | (
            {} if plan.weight is None else {plan.weight: "flow"}
        )
        surveyed = {index: self.numbers.survey(variable, frame[str(index)]) for index, variable in columns.items()}
        values, numbered = dict[int, Doubles](), frame[LINE]
        for index, variable in columns.items():
            numbers, bad = self.numbers.read(variable, surveyed[index], numbered)
            if len(bad) or imputed is not None:
                numbers = numbers.copy() if imputed is None else np.where(imputed, IMPUTED, numbers)
                numbers[bad] = NOT_A_NUMBER
            values[index] = numbers[order]
        times, lines, first = times[order], numbered.to_numpy()[order], 0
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
        for frame in _read_ahead(self.table.blocks(self.plan.indices)):
            if len(frame):
                times = self.times.read(frame, fallback)
                for series, unit, piece in self._pieces(frame, times):
                    spool.add(series, Origin(self.table.name, bool(self.times.zoned), self.plan.ends, unit), piece)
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
            "with offsets" if self.times.zoned else f"local to {self._hints.timezone}",
        ]
        notes.append({True: "day first", False: "month first", None: ""}[self.times.day_first])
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
