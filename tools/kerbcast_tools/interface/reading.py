"""Reading a history and its routes, which every function begins with."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Any, TypeVar, Unpack

from kerbcast.bundle import load_bundle
from kerbcast.clock import format_duration
from kerbcast.errors import Flag, KerbcastError, UsageError, brief
from kerbcast.series import SeriesId
from kerbcast.variables import FLOW, OCCUPANCY, SPEED, TRAVEL_TIME, VARIABLES
from kerbcast_tools.history import History
from kerbcast_tools.interface.option_values import FilePath, Frame, HistoryArgument, is_frame, path_or_stream
from kerbcast_tools.interface.options import Option, Options, ReadOptions, takes
from kerbcast_tools.interface.reporter import Reporter
from kerbcast_tools.phrases import local

if TYPE_CHECKING:
    import polars as pl

    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.ingest.remembered import Remembered
    from kerbcast_tools.ingest.side_files.route_file import RoutePlan
    from kerbcast_tools.train.kept_settings import Earlier

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
_MOST_COMPARED = 50  # of the series that were not asked for, to see whether those that were have stopped early


def given_routes(given: Path | Frame | None, timezone: str, say: Callable[[str], None]) -> list["RoutePlan"]:
    """From the keyword ``routes``. ``say`` is told what was not used."""
    from kerbcast_tools.ingest.side_files.route_file import read_routes, routes_of_rows
    from kerbcast_tools.interface.frames import small_table

    if is_frame(given):
        return routes_of_rows(small_table(given, "routes"), say)
    return read_routes(given, say, timezone) if given else []


def routes_in(folder: Path | None) -> list["RoutePlan"]:
    """Those that the bundles in a folder are for."""
    from kerbcast_tools.ingest.side_files.route_file import RoutePlan

    plans = []
    for path in sorted(folder.glob(f"*.{TRAVEL_TIME.name}.kcb")) if folder else ():
        with suppress(KerbcastError):
            if route := (task := load_bundle(path).task).route:
                plans.append(RoutePlan(task.series.station, route.sections, (str(path),) * len(route.sections)))
    return plans


def zone_of_bundles(folder: Path) -> str:
    """That of the first sound bundle. One for another zone is refused when its turn comes."""
    error = KerbcastError(f"{folder}: holds no bundle")
    for path in sorted(folder.glob("*.kcb")):
        try:
            return load_bundle(path).task.calendar.timezone
        except KerbcastError as unsound:
            error = unsound
    raise error


class Routes:
    """The routes whose histories are to be derived from a reader's stations.

    A route that was given must be whole, and is checked at once. One that is only ``kept`` in a folder is left out if
    the history has none of it.
    """

    def __init__(
        self, reader: "HistoryReader", given: list["RoutePlan"], kept: list["RoutePlan"], only: tuple[str, ...]
    ) -> None:
        self._reader, self._found = reader, set(reader.every_series)
        plans = {plan.name: plan for plan in kept if self._is_in_history(plan)} | {plan.name: plan for plan in given}
        self.plans = {SeriesId(name, TRAVEL_TIME.name): plans[name] for name in plans if name in (only or [name])}
        for plan in given if reader.every_series else ():
            if plan.name in (only or [plan.name]):
                self.stations_of(plan)

    def _is_in_history(self, plan: "RoutePlan") -> bool:
        has_every_station = all(section.series in self._found for section in plan.sections)
        return has_every_station or SeriesId(plan.name, TRAVEL_TIME.name) in self._found

    def stations_of(self, plan: "RoutePlan") -> list[History]:
        """The history of each section. Raises ``KerbcastError``, naming the line of the route's file."""
        histories = list(self._each_station(plan))
        for where, history in zip(plan.places, histories, strict=True):
            if history.interval_s != histories[0].interval_s:
                theirs, firsts = (format_duration(each.interval_s) for each in (history, histories[0]))
                raise KerbcastError(
                    f"{where}: {history.series} has {theirs} intervals, and {histories[0].series} has {firsts}; "
                    "give them one length with ",
                    Flag("interval"),
                )
        return histories

    def counts_and_occupancies(self, stations: list[History]) -> list[History]:
        """Those that the stations of a route have, at the same interval as their speeds."""
        wanted = (SeriesId(each.series.station, variable.name) for each in stations for variable in (FLOW, OCCUPANCY))
        found = self._reader.preview(series for series in wanted if series in self._found)
        return [each for each in found if each.interval_s == stations[0].interval_s]

    def _each_station(self, plan: "RoutePlan") -> Iterator[History]:
        for where, section in zip(plan.places, plan.sections, strict=True):
            if section.station == plan.name:
                raise KerbcastError(f"{where}: the route has the name of one of its stations; give it its own")
            choices = (SeriesId(section.station, name) for name in (section.variable, SPEED.name, TRAVEL_TIME.name))
            if (series := next((each for each in choices if each in self._found), None)) is None:
                raise KerbcastError(f"{where}: the history has no speed or travel time for {brief(section.station)}")
            if (history := next(self._reader.preview([series], for_route=True), None)) is None:
                raise KerbcastError(f"{where}: {series} cannot be read; `kerbcast ingest` says why")
            if not (unit := history.unit or (section.unit if series == section.series else "")):
                first, second, *_ = (Flag("unit", (series.variable, each)) for each in VARIABLES[series.variable].units)
                raise KerbcastError(f"{where}: {series} has no unit, which a route needs; add ", first, " or ", second)
            yield History(series, unit, history.interval_s, history.times, history.values)


class OfficeCall:
    """What one call of a function was given: its history, its options and its reporter."""

    def __init__(self, history: HistoryArgument, options: Options, reporter: Reporter) -> None:
        from kerbcast_tools.interface.frames import GivenHistory

        self.options, self.reporter = options, reporter
        self.named_stations: Collection[str] = ()
        """For a caller to set: those that its own options name."""
        self.others_end = 0
        """For a caller to set, from ``end_of_those_left_out``, if it is needed once the reading is over."""
        self.history = GivenHistory(history, options["unit"], "variable" in options)
        if "timezone" not in options and "bundles" not in options:
            options.checked["timezone"] = self.history.timezone
        if hint := options.hint_of_regions():
            reporter.caution(None, hint)

    def check_outputs(self, *targets: Path | IO[bytes] | None) -> None:
        """Before any work is done: each file can be written, and is none of those to be read."""
        from kerbcast_tools.ingest.open.sources import find_files

        for target in (each for each in targets if isinstance(each, Path)):
            if not target.parent.is_dir():
                raise KerbcastError(f"{target.parent}: no such folder for {target.name}")
            if target.exists() and not target.is_file():
                raise UsageError(f"{target} is not a plain file, so it cannot be replaced")
            if target.exists() and any(target.samefile(path) for path in find_files(self.history.paths)):
                raise UsageError(f"{target} is one of the files to be read")

    @contextmanager
    def reading(
        self, folder: Path | None = None, keeps_units: bool = False, remembered: "Remembered | None" = None
    ) -> Iterator["HistoryReader"]:
        """Read the history. What could not be read counts among the reporter's failures once the block ends.

        ``folder`` holds earlier bundles. Their routes and intervals are kept, and with ``keeps_units`` so are their
        units, where the history states none.
        """
        from kerbcast_tools.ingest.hints import Form
        from kerbcast_tools.ingest.reader import HistoryReader
        from kerbcast_tools.train.fleet import INDEX
        from kerbcast_tools.train.kept_settings import earlier_settings

        reporter, hints = self.reporter, self.options.hints()
        given, kept = given_routes(self.options.checked.get("routes"), hints.timezone, reporter.say), routes_in(folder)
        index, plans = folder and folder / INDEX, {plan.name: plan for plan in (*kept, *given)}
        named = {*self.named_stations, *(section.station for plan in plans.values() for section in plan.sections)}
        with HistoryReader(
            self.history.inputs, hints, reporter.say, index, reporter.spelling, plans, named, remembered
        ) as reader:
            self.remarks = reader.remarks
            self.history.note_stations(reader.tables)
            on_routes = {section.station for plan in plans.values() for section in plan.sections}
            needed = [*reader.series, *(each for each in reader.every_series if each.station in on_routes)]
            needed += [SeriesId(name, TRAVEL_TIME.name) for name in plans]
            self.earlier: dict[SeriesId, Earlier] = earlier_settings(folder, needed) if folder else {}
            """What the bundles in the folder were built with."""
            reader.earlier_forms = {
                series: Form(each.interval_s, each.unit if keeps_units else "") for series, each in self.earlier.items()
            }
            self._reader, self._routes = reader, Routes(reader, given, kept, hints.only)
            self.series = sorted({*reader.series, *self._routes.plans}) if reader.every_series else []
            """Those that ``histories`` is to give."""
            yield reader
        reporter.failures[:0] = reader.failures

    def histories(self) -> Iterator[History]:
        """Within ``reading``: each station's series, and then each route's, which is made from its stations'."""
        for count, history in enumerate(self._each_history()):
            if not count and (place := self.options.checked.get("holidays")):
                from kerbcast_tools.train.holiday_dates import holidays_in_words

                self.reporter.say(holidays_in_words(place, local(int(history.times[-1]), self.options.timezone).year))
            yield history

    def _each_history(self) -> Iterator[History]:
        plans = self._routes.plans if self.series else {}
        yield from self._reader.histories(each for each in self._reader.series if each not in plans)
        for series, plan in plans.items():
            from kerbcast_tools.train.route import route_history

            try:
                stations = self._routes.stations_of(plan)
                further = self._routes.counts_and_occupancies(stations)
                history = route_history(plan.name, plan.sections, stations, self.options.timezone, further)
            except KerbcastError as error:
                self.reporter.fail(series, error.args)
                continue
            length_km = sum(section.length_km for section in plan.sections)
            heard = Counter(each.series.variable for each in further)
            also = "".join(f", {count} with {variable}" for variable, count in sorted(heard.items()))
            self.reporter.say(f"  {series}: a route of {length_km:.1f} km, from {len(plan.sections)} stations{also}")
            yield history

    def end_of_those_left_out(self) -> int:
        """Within ``reading``: when the readings of the stations that were not asked for end; 0 if there are none."""
        asked_for = set(self._reader.series)
        left_out = [each for each in self._reader.every_series if each not in asked_for]
        some = left_out[:: len(left_out) // _MOST_COMPARED + 1]
        return max((int(each.times[-1]) + each.interval_s for each in self._reader.preview(some)), default=0)

    @property
    def cores(self) -> int:
        """The default is one, as more would need a script to guard its main code against being run again."""
        return min(self.options["jobs"] or 1, len(self.series))

    def run_each(
        self, doing: str, function: Callable[[_Job], _Result], jobs: Iterable[_Job]
    ) -> Iterator[tuple[_Job, _Result | KerbcastError]]:
        """Within ``reading``: run a job for each series where the options say, with the progress shown."""
        from kerbcast_tools.train.workers import run_jobs

        with self.reporter.counting(doing, len(self.series)) as advance:
            for finished in run_jobs(function, jobs, self.cores, self.options["scheduler"]):
                advance()
                yield finished

    def returned(self, table: "pl.DataFrame") -> Frame:
        """A result in the form that the history had."""
        return self.history.returned(table, self.options.timezone, bool(self.options["naive_times"]))

    def key_of(self, series: SeriesId) -> tuple[Any, str]:
        """A series' station, as the history had it, and its variable."""
        return self.history.id_of(series.station), series.variable


class IngestOptions(ReadOptions, total=False):
    """Those of ``read``."""

    output: Annotated[
        FilePath | IO[bytes] | None, Option("write CSV here, one series at a time", path_or_stream, "FILE")
    ]


@takes(IngestOptions)
def read(history: HistoryArgument, *, progress: bool | Reporter = False, **options: Unpack[IngestOptions]) -> Frame:
    """Read a history into one plain frame, with the columns ``time``, ``station``, ``variable`` and ``value``.

    These are the readings that the other functions would use, and that ``kerbcast ingest`` prints. ``time`` is the
    start of each interval, in the stations' zone. A missing reading has no row. With ``output``, which may be a
    binary stream, nothing is held or returned. ``timezone`` may be left out if a frame's times are in it.

    Args:
        history: A file, a folder or a glob; a pandas or polars frame in any layout that a file may have; or a list of
            those. The result is a pandas frame if this holds one, and otherwise a polars frame.
        progress: Whether to print what was read, and how far the work has come.

    Raises:
        IncompleteError: If a file or a series cannot be read. Its ``result`` has the others.
        kerbcast.KerbcastError: For any other mistake. The message names the argument, and the row if there is one.
    """
    import polars as pl

    from kerbcast_tools.tables import csv_pieces, series_table

    with Reporter.of(progress) as reporter, ExitStack() as stack:
        call = OfficeCall(history, Options(IngestOptions, options, "read"), reporter)
        output = call.options["output"]
        path, stream = (output, None) if isinstance(output, Path) else (None, output)
        if path and (path.is_file() or not path.exists()):  # else it is a pipe or a device, which will do
            call.check_outputs(path)
        tables, count = [], 0
        with call.reading() as reader:
            for count, each in enumerate(reader.histories(), 1):
                table = series_table(each.series, {"time": each.times}, {"value": each.values.round(6)})
                stream = stream or (stack.enter_context(path.open("wb")) if path else None)
                if stream:
                    stream.writelines(csv_pieces(table, has_header=count == 1))
                else:
                    tables.append(table)
        if stream:
            reporter.finished(count or None)
            return None
        return reporter.finished(call.returned(pl.concat(tables)) if tables else None)
