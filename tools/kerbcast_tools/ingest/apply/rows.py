"""Applying a layout: from one table's cells to rows of time and value, sorted into series."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import mode

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import parse_duration
from kerbcast.errors import Flag, brief
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.apply.cells import (
    Cell,
    Midnights,
    cells_of,
    check_distinct,
    holds,
    local_dates,
    parts_of_hours,
    starts_of_days,
)
from kerbcast_tools.ingest.apply.row_lengths import stated_length
from kerbcast_tools.ingest.apply.spool import IMPUTED, NOT_A_NUMBER, SIGNS_OF_LIFE, Origin, Piece, Spool
from kerbcast_tools.ingest.apply.stray_rows import SecondTable, may_be_observations, site_in
from kerbcast_tools.ingest.apply.time_column import MAX_VALUES, Distinct, TimeColumn
from kerbcast_tools.ingest.apply.unused_columns import UnusedColumns
from kerbcast_tools.ingest.hints import FileError, Hints, QuestionError, Tally
from kerbcast_tools.ingest.infer.vocabulary import names_lane, unit_of, variable_in_cell, without_lane
from kerbcast_tools.ingest.layout import Rule
from kerbcast_tools.ingest.numbers import Numbers
from kerbcast_tools.ingest.open.table import LINE, SURPLUS, Table, is_written
from kerbcast_tools.ingest.stamps import UNREADABLE
from kerbcast_tools.ingest.wording import clean

_SIGN_S = 10  # one sign of life in this long is enough
_MOST_NAMED = 60  # of the columns that were not used


def _read_ahead(blocks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Each block is parsed while the one before is being sorted into series."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (frame := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield frame


def _hardly_stations(table: Table, cells: list[Cell]) -> list[int]:
    """Columns that are taken for stations' counts, but mostly hold one number above 0, as a coverage would."""

    def is_steady(texts: list[str]) -> bool:
        return bool(texts) and 2 * texts.count(commonest := mode(texts)) > len(texts) and bool(commonest.strip("0.,"))

    stations = [cell.columns[0] for cell in cells if cell.station and cell.variable == "flow"]
    return [index for index in stations if is_steady(table.cells(index))] if len(set(stations)) > 1 else []


class TableReader:
    """Reads one table block by block into the spool, and tallies the rows that it sets aside."""

    def __init__(self, table: Table, hints: Hints) -> None:
        """``table.layout`` must be complete."""
        layout, variables = table.layout, hints.variables or VARIABLES
        self.table, self._hints, self._layout, self._variables = table, hints, layout, variables
        every = [cell for value in layout.values or () for cell in cells_of(table, value)]
        flows = {(cell.station, cell.offset_s): cell for cell in every if cell.variable == "flow"}
        self._cells = [cell for cell in every if cell.variable in (*variables, "")]
        check_distinct(table, self._cells)
        self._weights = {
            c: flows[key] for c in self._cells if c.variable == "speed" and (key := (c.station, c.offset_s)) in flows
        }
        self._stations = table.indices(layout.station_columns or ())
        self._variable = None if layout.variable_column is None else table.index(layout.variable_column)
        self._unit = None if layout.unit_column is None or self._variable is None else table.index(layout.unit_column)
        self._site = layout.station or site_in(table, table.title_text)
        self.tally = Tally()
        self.numbers = Numbers(layout.decimal, table.separator, table.row_word)
        self.times = TimeColumn(table)
        self.rows, self.fed = 0, set[SeriesId]()
        self.lanes: dict[str, str] = {}
        """For each station that is one lane of a road, the name of all its lanes together."""
        self._with_no_lane: dict[str, str] = {}  # each name that the station columns give, without its lane's column
        self._distinct = Distinct()
        self._labels: dict[tuple[str, str, str], int] = {}  # each station, variable and unit, numbered
        self._label_of = np.zeros(0, np.uint32)  # by distinct spelling
        self._rows_are_days = any(cell.offset_s is not None for cell in self._cells)
        self._midnights = Midnights(table)
        accounted = {*self._named_columns(every), *(index for cell in every for index in cell.columns)}
        accounted.update(map(table.index, layout.ignore_columns or ()))
        self.unused = [i for i in range(len(table.header)) if i not in accounted]
        is_fixed_form = layout.name is not None and layout.header_line == 0  # whose every column is known
        watched = [] if is_fixed_form else table.readable(self.unused)
        self._watch = UnusedColumns(table, watched + _hardly_stations(table, self._cells), hints)
        self._second = SecondTable(table, self.times.indices, [i for cell in self._cells for i in cell.columns])

    def _named_columns(self, cells: list[Cell]) -> set[int]:
        """Those that the layout uses for anything but the numbers of these cells."""
        layout = self._layout
        rules = [*(layout.missing_if or ()), *(layout.skip_if or ()), *(cell.status for cell in cells if cell.status)]
        named = (layout.variable_column, layout.half_day_column, layout.part_of_hour, layout.vehicle_id)
        columns = (*named, layout.unit_column, layout.device_column, *(rule.column for rule in rules))
        return {*(self.table.index(each) for each in columns if each is not None), *self.times.indices, *self._stations}

    def _indices(self) -> list[int]:
        """The columns to read. Those that are only ever numbers may come as whole numbers, which is quicker."""
        cells = [*self._cells, *self._weights.values()]
        numbers, others = {index for cell in cells for index in cell.columns}, self._named_columns(cells)
        self.table.counts.update(numbers - others)
        return sorted({*numbers, *others, *self._watch.indices})

    def _set_aside(self, frame: pl.DataFrame, mask: NDArray[np.bool_], reason: str, column: int | str) -> None:
        if mask.any():
            values = [] if self._layout.vehicles else [index for cell in self._cells for index in cell.columns]
            lost = may_be_observations(frame.filter(mask), self.times.indices, values)
            self.tally.add(reason, int(mask.sum()), self.table.quote_cell(frame, mask, column), lost)

    def _sound_rows(self, frame: pl.DataFrame, times: Ints) -> NDArray[np.bool_]:
        sound: NDArray[np.bool_] = times != UNREADABLE
        self._second.see(frame, sound)
        if not sound.all():
            unreadable = ~sound & frame.select(is_written()).to_series().to_numpy()
            self._set_aside(frame, unreadable, "rows dropped: no readable time", self.times.first)
        if SURPLUS in frame.columns and frame[SURPLUS].null_count() < len(frame):
            surplus = sound & (frame[SURPLUS].str.strip_chars() != "").fill_null(False).to_numpy()
            self._set_aside(frame, surplus, "rows dropped: more cells than the header", SURPLUS)
            sound &= ~surplus
        return sound

    def _any(self, frame: pl.DataFrame, rules: Iterable[Rule]) -> NDArray[np.bool_] | None:
        tests = [holds(self.table, rule) for rule in rules]
        return frame.select(pl.any_horizontal(tests)).to_series().to_numpy() if tests else None

    def _groups(
        self, frame: pl.DataFrame, sound: NDArray[np.bool_]
    ) -> tuple[NDArray[np.intp] | slice, list[tuple[str, str, str, int]]]:
        """An order of the sound rows that puts each series' together; each run's station, variable, unit and size."""
        columns = [*self._stations, *([] if self._variable is None else [self._variable])]
        if not columns:
            return slice(None) if sound.all() else np.flatnonzero(sound), [(*self._label(()), int(sound.sum()))]
        codes, new = self._distinct.number(
            frame.select(map(str, columns if self._unit is None else [*columns, self._unit]))
        )
        if self._distinct.is_full:
            raise FileError(
                f"names more than {MAX_VALUES:,} stations, which is the limit; check ", Flag("station_column")
            )
        labels, spellings = self._labels, new.cast(pl.String).fill_null("").rows()
        added = [labels.setdefault(self._label(cells), len(labels)) for cells in spellings]
        self._label_of = np.append(self._label_of, np.array(added, np.uint32))
        unnamed = np.array([not station for station, *_ in labels])
        unknown = np.array([self._variable is not None and variable not in VARIABLES for _, variable, _ in labels])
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

    def _label(self, cells: tuple[str, ...]) -> tuple[str, str, str]:
        parts = [" ".join(clean(part).split()) if "\n" in part else clean(part) for part in cells]
        stated = "" if self._unit is None else parts.pop()
        variable = "" if self._variable is None else variable_in_cell(parts.pop())
        unit = unit_of(variable, stated) if variable else ""
        for mark in self._layout.half_day_marks or ():
            half = self.table.index(self._layout.half_day_column or 0)
            parts = [
                part.removesuffix(mark) if index == half else part
                for index, part in zip(self._stations, parts, strict=True)
            ]
        name = "-".join(filter(None, parts)) if self._stations else self._site or self.table.stem
        others = [part for i, part in zip(self._stations, parts, strict=False) if not names_lane(self.table.header[i])]
        if len(others) < len(parts):
            self._with_no_lane[name] = "-".join(filter(None, others)) or self._site or self.table.stem
        return name, variable, unit

    def _name(self, station: str, own_name: str) -> str:
        """A column's own name stands alone, unless the rows, the titles or the user name a site too."""
        return f"{station}-{own_name}" if own_name and (self._stations or self._site) else own_name or station

    def _values(self, frame: pl.DataFrame) -> dict[Cell, Doubles]:
        """Each cell's numbers, with IMPUTED or NOT_A_NUMBER where there is reason to drop one."""
        cells, missing = (
            dict.fromkeys([*self._cells, *self._weights.values()]),
            self._any(frame, self._layout.missing_if or ()),
        )
        columns = {index: cell.variable for cell in cells for index in cell.columns}
        surveyed = {index: self.numbers.survey(variable, frame[str(index)]) for index, variable in columns.items()}
        values = {}
        for cell in cells:
            read = [self.numbers.read(cell.variable, surveyed[index], frame[LINE]) for index in cell.columns]
            numbers = read[0][0]
            if len(read) > 1:  # a sum is missing if any of its bins is
                numbers = np.sum([np.where(each < 0, np.nan, each) for each, _ in read], axis=0)
            for marked in (missing, self._any(frame, [cell.status] if cell.status else ())):
                numbers = numbers if marked is None else np.where(marked, IMPUTED, numbers)
            if len(bad := np.concatenate([each for _, each in read])):
                numbers = numbers.copy()
                numbers[bad] = NOT_A_NUMBER
            values[cell] = numbers
        return values

    def _pieces(
        self, frame: pl.DataFrame, times: Ints, sound: NDArray[np.bool_]
    ) -> Iterator[tuple[SeriesId, str, Piece]]:
        order, groups = self._groups(frame, sound)
        read = self._values(frame)
        keys = [*self._stations, *([] if self._variable is None else [self._variable])]
        self._watch.see_readings(frame, keys, times, list(read.values()), sound)
        self._watch.see_counts(
            frame, [numbers for cell, numbers in read.items() if cell.variable in ("flow", "")], sound
        )
        values = {cell: numbers[order] for cell, numbers in read.items()}
        by_series: dict[tuple[str, str, str], list[Cell]] = {}
        for cell in self._cells:
            by_series.setdefault((cell.station, cell.variable, cell.unit), []).append(cell)
        times, lines, first = times[order], frame[LINE].to_numpy()[order], 0
        for station, named, stated, size in groups:
            run, first = slice(first, first + size), first + size
            self.rows += size
            for (own_name, variable, unit), cells in by_series.items() if size else ():
                if self._rows_are_days:
                    stamps = (times[run, None] + np.array([cell.offset_s or 0 for cell in cells])).ravel()
                    numbers = np.column_stack([values[cell][run] for cell in cells]).ravel()
                    piece = Piece(stamps, numbers, np.repeat(lines[run], len(cells)))
                else:
                    weight = self._weights.get(cells[0])
                    piece = Piece(
                        times[run], values[cells[0]][run], lines[run], values[weight][run] if weight else None
                    )
                name, whole = (
                    self._name(each, own_name) for each in (station, self._with_no_lane.get(station, station))
                )
                if (whole := without_lane(whole) or self.table.stem) != name:
                    self.lanes[name] = whole
                if (variable or named) in self._variables:
                    yield (
                        SeriesId(name, variable or named),
                        unit or self._hints.units.get(variable or named, stated),
                        piece,
                    )

    def _spool_vehicles(
        self, spool: Spool, origin: Origin, frame: pl.DataFrame, times: Ints, sound: NDArray[np.bool_]
    ) -> None:
        """Every row of a device is a sign of its life, though only some may be vehicles."""
        layout, lines = self._layout, frame[LINE].to_numpy()
        devices = np.zeros(len(frame), np.uint64)
        if layout.device_column is not None:
            devices = frame[str(self.table.index(layout.device_column))].cast(pl.String).hash().to_numpy()
        for device in np.unique(devices[sound]).tolist():
            own, log = sound & (devices == device), f"{self.table.name} {device}"
            seconds = times[own]
            seconds = seconds[np.append(True, np.diff(seconds // _SIGN_S) != 0)]
            signs = Piece(seconds, np.zeros(len(seconds)), np.zeros(len(seconds), np.uint32))
            spool.add(SeriesId(log, SIGNS_OF_LIFE), origin, signs)
            if (skipped := self._any(frame, layout.skip_if or ())) is not None:
                own &= ~skipped
            order, groups = self._groups(frame, own)
            self._watch.see_rows(frame, own)
            speed = next((cell for cell in self._cells if cell.variable == "speed"), None)
            speeds = (self._values(frame)[speed] if speed else np.full(len(frame), np.nan))[order]
            ids, first = None, 0
            if layout.vehicle_id is not None:
                cells = frame[str(self.table.index(layout.vehicle_id))].cast(pl.String)
                ids = np.where(cells.is_null().to_numpy(), np.nan, cells.hash().to_numpy() >> 11)[order]
            for station, *_, size in groups:
                run, first = slice(first, first + size), first + size
                self.rows += size
                piece = Piece(times[order][run], speeds[run], lines[order][run], None if ids is None else ids[run])
                for variable in ("flow", "speed") if speed else ("flow",):
                    if size and variable in self._variables:
                        unit = speed.unit if speed and variable == "speed" else ""
                        spool.add(SeriesId(station, variable), origin._replace(unit=unit, device=log), piece)
                        self.fed.add(SeriesId(station, variable))

    def _spool_readings(
        self, spool: Spool, origin: Origin, frame: pl.DataFrame, times: Ints, sound: NDArray[np.bool_]
    ) -> None:
        if self._rows_are_days:
            if origin.zoned:
                times, origin = local_dates(times, self._hints.timezone), origin._replace(zoned=False, zone="")
            times = starts_of_days(self.table, frame, times)
        offsets, lengths = parts_of_hours(self.table, frame, sound)
        for length_s in np.unique(lengths).tolist():
            alike = (times + offsets, sound & (lengths == length_s)) if length_s else (times, sound)
            for series, unit, piece in self._pieces(frame, *alike):
                if self._layout.has_one_date and not self._rows_are_days:
                    piece = self._midnights.carried_over(series, piece)
                spool.add(series, origin._replace(unit=unit, step_s=length_s), piece)
                self.fed.add(series)

    def read(self, spool: Spool, fallback: bool | None) -> None:
        """``fallback`` is the order of day and month that other files with this header have proved."""
        layout = self._layout
        origin = Origin(
            self.table.name,
            zoned=False,
            ends=layout.stamp == "end",
            unit="",
            interval_s=parse_duration(layout.interval) if layout.interval else None,
            first_stands=layout.conflicts == "first",
            zone=layout.zone or "",
            may_lose_rows=bool(layout.accept_dropped),
            stated_length=None if self._rows_are_days else stated_length(self.table, self.unused),
            row_word=self.table.row_word,
        )
        for frame in _read_ahead(self.table.blocks(self._indices())):
            if layout.skip_if and not layout.vehicles:  # in a log they still show that the device was alive
                frame = frame.filter(~pl.any_horizontal(holds(self.table, rule) for rule in layout.skip_if))
            if len(frame):
                times = self.times.read(frame, fallback)
                origin, sound = origin._replace(zoned=bool(self.times.zoned)), self._sound_rows(frame, times)
                (self._spool_vehicles if layout.vehicles else self._spool_readings)(spool, origin, frame, times, sound)
        if not self.rows and self.tally.reasons:
            raise QuestionError(f"no row can be read: {'; '.join(self.tally.lines())}")
        if not self.rows:
            raise FileError("has no rows of data")

    def questions(self) -> Iterator[QuestionError]:
        """Once it has been read: each reason to think that the result is not the whole file."""
        rows = self.rows + sum(self.tally.lost.values())
        if not self._layout.accept_dropped and (
            lost := self.tally.question(rows, ("describe them in a ", Flag("layout")))
        ):
            yield lost
        if second := self._second.question():
            yield second
        yield from self._watch.questions()

    def notes(self) -> list[str]:
        """Once it has been read: the columns that nothing was taken from, and the rows that were set aside."""
        cells, table = [*self._cells, *self._weights.values()], self.table
        used = {*self._named_columns(cells), *(index for cell in cells for index in cell.columns)}
        unused = [i for i, name in enumerate(table.header) if i not in used and (name or table.cells(i))]
        names = [brief(table.header[i], 40) if table.header[i] else f"column {i + 1}" for i in unused[:_MOST_NAMED]]
        more = f" and {len(unused) - len(names):,} more" if len(unused) > len(names) else ""
        return [f"columns not used: {', '.join(names)}{more}", *self.tally.lines()] if unused else self.tally.lines()

    def describe(self, timezone: str) -> str:
        layout, header, cells = self._layout, self.table.header, self._cells
        time = " + ".join(brief(header[i]) for i in self.times.indices) or "given once"
        notes = [
            "interval ends" if layout.stamp == "end" else "",
            "with offsets" if self.times.zoned else f"local to {layout.zone or timezone}",
        ]
        notes.append({True: "day first", False: "month first", None: ""}[self.times.day_first])
        shape = "one row a vehicle" if layout.vehicles else "one row a reading"
        if len(cells) > len({cell.variable for cell in cells}):
            shape = "one column a station" if cells[0].offset_s is None else "one row a day"
        facts = [
            f"{layout.name or 'plain'}, {shape}",
            self.table.describe(),
            f"time: {time} ({', '.join(filter(None, notes))})",
        ]
        if self._stations:
            facts.append("station: " + " + ".join(brief(header[i]) for i in self._stations))
        for variable in dict.fromkeys(cell.variable for cell in cells):
            columns = [index for cell in cells if cell.variable == variable for index in cell.columns]
            many = f"{len(columns)} columns from " if len(columns) > 1 else ""
            facts.append(f"{variable or 'values'}: {many}{brief(header[columns[0]])}")
        if self.numbers.decimal == ",":
            facts.append("decimal commas")
        return "; ".join(facts)
