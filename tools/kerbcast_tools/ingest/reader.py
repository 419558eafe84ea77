"""Reading a set of files, then handing out one series at a time, and saying what was understood or must be asked."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

from kerbcast.clock import format_duration, format_time, load_zone
from kerbcast.errors import Flag, KerbcastError, Spelling, brief, worded
from kerbcast.series import SeriesId
from kerbcast_tools.history import History
from kerbcast_tools.ingest.apply.regrid import NoValuesError
from kerbcast_tools.ingest.apply.rows import TableReader
from kerbcast_tools.ingest.apply.series import history_of, lanes_together
from kerbcast_tools.ingest.apply.spool import Spool
from kerbcast_tools.ingest.apply.time_column import UnsettledOrderError
from kerbcast_tools.ingest.hints import FileError, Form, Hints, QuestionError, Remarks, Tally, flag_for
from kerbcast_tools.ingest.infer.stations import FILE_NAME, site_of
from kerbcast_tools.ingest.infer.whole import work_out
from kerbcast_tools.ingest.layout import Layout
from kerbcast_tools.ingest.open.formats import UNREADABLE_FILE, Rows, cause_of, open_tables
from kerbcast_tools.ingest.open.sources import Source, file_source, find_files, unwrap
from kerbcast_tools.ingest.open.table import Table
from kerbcast_tools.ingest.remembered import Remembered
from kerbcast_tools.ingest.wording import key

_MOST_TRIALS, _SERIES_TRIED = 8, 3

_KEPT_TABLES = 50
_LISTED_STATIONS = 8


def _trial(table: Table, hints: Hints) -> list[QuestionError]:
    """Read a copy of the table, only to see what it would ask."""
    table = replace(table)
    table.counts.clear()
    with closing(Spool()) as spool, suppress(KerbcastError):
        try:
            work_out(table, hints)
            (reader := TableReader(table, hints)).read(spool, None)
            if questions := list(reader.questions()):
                return questions
            for series in spool.series()[:_SERIES_TRIED]:
                history_of(series, spool, hints.timezone, Tally())
        except QuestionError as question:
            return [question]
    return []


def with_further_questions(opened: Table, hints: Hints, questions: list[QuestionError]) -> Iterator[QuestionError]:
    """These, and those that would follow once they were answered. ``opened`` is the table as it was first opened."""
    assumed = hints
    for _ in range(_MOST_TRIALS):
        yield from questions
        before = assumed
        for question in questions:
            assumed = question.answered(assumed)
        if assumed == before:
            return
        questions = _trial(opened, assumed)


class HistoryReader:
    """Reads every file at once, then gives each series in turn. One that fails is reported, and the rest carry on.

    ``inputs`` are names of files, folders or globs, or else tables that are in memory. ``spelling`` is how its
    messages name options. Lanes are not added up if one of them is among the stations that the user has ``named``.
    """

    def __init__(
        self,
        inputs: Sequence[str | Source | Rows],
        hints: Hints,
        say: Callable[[str], None],
        skip: Path | None = None,
        spelling: Spelling = str,
        routes: Collection[str] = (),
        named: Collection[str] = (),
        remembered: Remembered | None = None,
    ) -> None:
        self.complete: Callable[[History], History] = lambda history: history
        """For a caller to set: it is applied to each series as it is given out, to add readings from elsewhere."""
        self.refused: list[str] = []
        """The stem of each file that could not be read."""
        self.named_for_files: set[SeriesId] = set()
        """The series that have the name of a file, and so are fed by no file of another name."""
        self._remembered, self._adds_lanes = remembered or Remembered(), bool(hints.add_lanes)
        self.earlier_forms: Mapping[SeriesId, Form] = {}
        """For a caller to set, before it asks for histories: those of the series that have a bundle already."""
        self.kept: dict[SeriesId, list[Flag]] = {}
        """What each series that has been given out took from its earlier form."""
        self.remarks: dict[SeriesId | None, Remarks] = {None: Remarks()}
        """Of each series that has been given out, and under None of the files."""
        self._spelling, self._whole_of = spelling, dict[str, str]()
        load_zone(hints.timezone)
        self._hints, self._say, self._spool = hints, say, Spool()
        self._orders: dict[tuple[str, ...], set[bool]] = {}
        self._sites: dict[tuple[SeriesId, int], tuple[dict[str, str], str]] = {}
        """By series and number of columns: what its first file said of its site, and that file's name."""
        self.tables: list[Table] = []
        """The first tables opened, each with its layout as far as that was worked out."""
        self.failures: list[str] = []
        self._has_asked = False
        self.failed_series: dict[SeriesId, str] = {}
        unsettled = []
        for source in self._sources(inputs, skip):
            with self._reporting(source.name, source.stem):
                own_hints, recalled = self._remembered.hints_for(source, hints)
                if recalled:
                    flags = ", ".join(spelling(flag_for(name)) for name in recalled)
                    say(f"{source.name}: read with the {flags} that an earlier build was given for such a file")
                for table in open_tables(source, own_hints):
                    with self._reporting(table.name, table.stem):
                        if len(self.tables) < _KEPT_TABLES:
                            self.tables.append(table)
                        if not self._read(table, own_hints, patient=True):
                            unsettled.append((table, own_hints))
        for table, own_hints in unsettled:
            with self._reporting(table.name, table.stem):
                self._read(table, own_hints, patient=False)
        self.every_series = self._spool.series()
        self._lanes_of = self._group_lanes({*named, *hints.only}) if self._adds_lanes else {}
        in_files, lanes = set(self.every_series), {lane for of_one in self._lanes_of.values() for lane in of_one}
        self.every_series = sorted({*in_files, *self._lanes_of} - lanes)
        self._to_add_up = self._lanes_of.keys() - in_files  # a file may have their total already
        self.series = self._chosen(self.every_series, routes)
        """Those of the stations that were asked for."""

    def _sources(self, inputs: Sequence[str | Source | Rows], skip: Path | None) -> Iterator[Source | Rows]:
        for path in find_files([each for each in inputs if isinstance(each, str)]):
            if not (skip and path.resolve() == skip.resolve()):
                with self._reporting(str(path), path.stem):
                    yield from unwrap(file_source(path))
        yield from (each for each in inputs if not isinstance(each, str))

    def _group_lanes(self, named: set[str]) -> dict[SeriesId, list[SeriesId]]:
        """The lanes of each series that has several."""
        apart, found = {self._whole_of.get(name) for name in named}, defaultdict[SeriesId, list[SeriesId]](list)
        for series in self.every_series:
            if (whole := self._whole_of.get(series.station)) and whole not in apart:
                found[series._replace(station=whole)].append(series)
        return {whole: lanes for whole, lanes in found.items() if len(lanes) > 1}

    def _chosen(self, found: list[SeriesId], routes: Collection[str]) -> list[SeriesId]:
        """A name that was asked for is a failure if it is neither a station's nor one of ``routes``."""
        hints, stations = self._hints, list(dict.fromkeys(series.station for series in found))
        is_named_otherwise = any(not f"{name}-".startswith(f"{hints.station}-") for name in stations)
        if hints.station and is_named_otherwise and not hints.only:
            station, only = self._spelling(Flag("station")), self._spelling(Flag("only"))
            self._say(
                f"note: {station} gives a name to a station that has none, and picks nothing; "
                f"to read some stations and not others, use {only}"
            )
        for name in (name for name in hints.only if found and name not in (*stations, *routes)):
            nearest = get_close_matches(name, stations, _LISTED_STATIONS, cutoff=0)
            listed = ", ".join(map(brief, nearest)) + (", ..." if len(stations) > len(nearest) else "")
            self._fail(f"{self._spelling(Flag('only'))} {brief(name)} is not a station; there are {listed}")
        return [series for series in found if not hints.only or series.station in hints.only]

    def __enter__(self) -> "HistoryReader":
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_asked:
            self._say(
                "`kerbcast ingest --show-layout` prints what was worked out; correct that, and give it as "
                + self._spelling(Flag("layout"))
            )
        self._spool.close()

    def _fail(self, message: str) -> None:
        self.failures.append(message)
        self._say(f"error: {message}")

    def _worded(self, error: KerbcastError) -> str:
        if not isinstance(error, QuestionError):
            return worded(error.args, self._spelling)
        self._has_asked = True
        return error.worded_for(self._hints, self._spelling)

    @contextmanager
    def _reporting(self, name: str, stem: str) -> Iterator[None]:
        try:
            yield
        except (FileError, *UNREADABLE_FILE) as error:
            self._fail(f"{name}: {self._worded(error) if isinstance(error, FileError) else cause_of(error)}")
            self.refused.append(stem)

    def _read(self, table: Table, hints: Hints, patient: bool) -> bool:
        """If ``patient``, a table whose dates could go either way is left for later: a sibling may settle it."""
        mark, opened = self._spool.mark(), replace(table)
        proven = self._orders.setdefault(tuple(map(key, table.header)), set())
        try:
            work_out(table, hints)
            reader = TableReader(table, hints)
            reader.read(self._spool, next(iter(proven)) if len(proven) == 1 and not patient else None)
            questions = [*self._other_sites(table, reader, hints), *reader.questions()]
        except QuestionError as question:
            questions = [question]
        except BaseException:
            self._spool.withdraw(mark)
            raise
        if questions:
            self._spool.withdraw(mark)
            if patient and isinstance(questions[0], UnsettledOrderError):
                table.layout = opened.layout
                return False
            for text in dict.fromkeys(map(self._worded, with_further_questions(opened, hints, questions))):
                self._fail(f"{table.name}: {text}")
            self.refused.append(table.stem)
            return True
        self._remembered.note(opened, hints)
        self._adds_lanes |= bool(hints.add_lanes)
        self.named_for_files.update(series for series in reader.fed if series.station == table.stem)
        if reader.times.day_first is not None:
            proven.add(reader.times.day_first)
        settled = Layout(
            day_first=reader.times.day_first, decimal=reader.numbers.decimal, stamp=table.layout.stamp or "start"
        )
        table.layout = replace(settled.over(table.layout), usually_day_first=None)
        self._say(f"{table.name}: {reader.rows:,} rows; {reader.describe(hints.timezone)}")
        self._whole_of |= reader.lanes
        self.remarks[None].take(reader.tally, self._spelling, f"{Path(table.name).name}: ")
        for line in reader.notes():
            self._say(f"    {line}")
        return True

    def _other_sites(self, table: Table, reader: TableReader, hints: Hints) -> Iterator[QuestionError]:
        """If it would feed a series that a file of another site has fed."""
        site = site_of(table, table.layout, reader.unused)
        if hints.layout or hints.station_columns:
            site.pop(FILE_NAME, None)
        for series in sorted(reader.fed) if site else ():
            other, name = self._sites.setdefault((series, len(table.header)), (site, table.name))
            if header := next((header for header, text in site.items() if other.get(header, text) != text), None):
                columns = tuple(map(str, (header, *(table.layout.station_columns or ()))))
                by_column = "tell them apart with ", Flag("station_column", list(columns))
                yield QuestionError(
                    f"has {header} {site[header]} where {name} has {other[header]}, yet both would be {series}",
                    "read them apart" if header == FILE_NAME else by_column,
                    ("join them with ", Flag("station", "NAME")),
                    assume=None if header == FILE_NAME else {"station_columns": columns},
                )
                return

    def _history(self, series: SeriesId, tally: Tally, for_route: bool = False) -> History:
        self.kept[series] = tally.kept

        def read(each: SeriesId, noted: Tally) -> History:
            return history_of(each, self._spool, self._hints.timezone, noted, self.earlier_forms.get(series), for_route)

        if series not in self._to_add_up:
            return read(series, tally)
        lanes = self._lanes_of[series]
        counts = self._lanes_of.get(series._replace(variable="flow"), []) if series.variable == "speed" else []
        flows = [read(each, Tally()) for each in counts if each._replace(variable="speed") in lanes]
        tally.add("lanes taken together", len(lanes), lanes[0].station)
        unused = {each.series.station for each in flows if not each.values.any()}  # so it has no speeds to give
        used = [read(each, tally) for each in lanes if each.station not in unused] or [read(lanes[0], tally)]
        return lanes_together(series, used, [each for each in flows if each.series.station not in unused])

    def preview(self, chosen: Iterable[SeriesId], for_route: bool = False) -> Iterator[History]:
        """Some series, in silence. One that fails is passed over, and is reported when ``histories`` comes to it."""
        for series in chosen:
            with suppress(KerbcastError):
                yield self.complete(self._history(series, Tally(), for_route))

    def histories(self, chosen: Iterable[SeriesId] | None = None) -> Iterator[History]:
        """Each series that can be read. Those that cannot are reported at the end, together if their cause is one."""
        errors, stations = dict[SeriesId, KerbcastError](), Counter[str]()
        for series in self.series if chosen is None else chosen:
            tally = Tally()
            try:
                history = self.complete(self._history(series, tally))
            except KerbcastError as error:
                notes = tally.lines(self._spelling)[:2] if type(error) is KerbcastError else []
                is_empty = isinstance(error, NoValuesError)
                errors[series] = error if is_empty else KerbcastError("; ".join([self._worded(error), *notes]))
                continue
            span = f"{format_time(int(history.times[0]))} to {format_time(int(history.times[-1]))}"
            interval, unit = format_duration(history.interval_s), history.unit or "unit not stated"
            self._say(f"  {series}: {interval}, {unit}, {span}, {history.missing_share:.1%} missing")
            for line in tally.lines(self._spelling):
                self._say(f"    {line}")
            self.remarks.setdefault(series, Remarks()).take(tally, self._spelling)
            stations[series.station] += 1
            yield history
        self._report(errors, stations)

    def _report(self, errors: dict[SeriesId, KerbcastError], read: Counter[str]) -> None:
        by_cause: dict[str, list[SeriesId]] = {}
        for series, error in errors.items():
            was_asked_for = series.station in self._hints.only and not read[series.station]
            if isinstance(error, NoValuesError) and read and not was_asked_for:  # such as a counter that was removed
                self._say(f"  {series}: left out, as {error}")
            else:
                self.failed_series[series] = str(error)
                by_cause.setdefault(
                    re.sub(r"^.*((line|row) \d+|\.\w+): |\d", "", str(error).partition(";")[0]), []
                ).append(series)
        for first, *rest in by_cause.values():
            others = f" and {len(rest):,} more series" if rest else ""
            self._fail(f"{first}{others}: {errors[first]}")
        if by_cause and read:
            self._say(f"{read.total():,} series were read, and {len(self.failed_series):,} were not")
