"""Reading a history, which every function begins with."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar, Unpack

from kerbcast.errors import KerbcastError, UsageError
from kerbcast.series import SeriesId
from kerbcast_tools.interface.audience import Audience
from kerbcast_tools.interface.keywords import FilePath, Frame, HistoryArgument, ReadOptions, spelled_out
from kerbcast_tools.interface.options import Options

if TYPE_CHECKING:
    import polars as pl

    from kerbcast_tools.history import History
    from kerbcast_tools.ingest.apply.regrid import IntervalChoice
    from kerbcast_tools.ingest.reader import HistoryReader

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


class Call:
    """What one call of a function was given: its history, its options and its audience."""

    def __init__(self, history: HistoryArgument, options: Options, audience: Audience) -> None:
        from kerbcast_tools.interface.frames import GivenHistory

        self.options, self.audience = options, audience
        self.history = GivenHistory(history, options.units(), "variable" in options)
        if "timezone" not in options and "bundles" not in options:
            options.settle("timezone", self.history.timezone)
        if hint := options.hint_of_regions():
            audience.caution(None, hint)

    def check_outputs(self, *targets: Path | None) -> None:
        """Before any work is done: each file can be written, and is none of those to be read."""
        from kerbcast_tools.ingest.open.sources import find_files

        for target in filter(None, targets):
            if not target.parent.is_dir():
                raise KerbcastError(f"{target.parent}: no such folder for {target.name}")
            if target.exists() and not target.is_file():
                raise UsageError(f"{target} is not a plain file, so it cannot be replaced")
            if target.exists() and any(target.samefile(path) for path in find_files(self.history.paths)):
                raise UsageError(f"{target} is one of the files to be read")

    @contextmanager
    def reading(
        self,
        folder: Path | None = None,
        interval_for: "IntervalChoice" = lambda *_: None,
        with_unit: Callable[["History"], "History"] = lambda history: history,
    ) -> Iterator["HistoryReader"]:
        """Read the history. What could not be read counts among the audience's failures once the block ends.

        ``folder`` holds earlier bundles, whose routes are kept. ``with_unit`` may give a history the unit that it
        lacks.
        """
        from kerbcast_tools.ingest.reader import HistoryReader
        from kerbcast_tools.interface.routes import Routes, given_routes, routes_in
        from kerbcast_tools.train.fleet import INDEX

        audience, hints = self.audience, self.options.hints()
        given, kept = given_routes(self.options, audience.say), routes_in(folder)
        index, names = folder and folder / INDEX, [plan.name for plan in (*given, *kept)]
        with HistoryReader(self.history.inputs, hints, audience.say, index, interval_for, names) as reader:
            self.history.note_stations(reader.tables)
            self._reader, self._with_unit = reader, with_unit
            self._routes = Routes(reader, given, kept, hints.only, with_unit)
            self.series = sorted({*reader.series, *self._routes.plans}) if reader.every_series else []
            """Those that ``histories`` is to give."""
            yield reader
        audience.failures[:0] = reader.failures

    def histories(self) -> Iterator["History"]:
        """Within ``reading``: each station's series, and then each route's, which is made from its stations'."""
        plans = self._routes.plans if self.series else {}
        yield from map(
            self._with_unit, self._reader.histories(each for each in self._reader.series if each not in plans)
        )
        for series, plan in plans.items():
            from kerbcast_tools.train.route import route_history

            try:
                stations = self._routes.stations_of(plan)
                further = self._routes.counts_and_occupancies(stations)
                history = route_history(plan.name, plan.sections, stations, self.options.timezone, further)
            except KerbcastError as error:
                self.audience.fail(series, error)
                continue
            length_km = sum(section.length_km for section in plan.sections)
            heard = Counter(each.series.variable for each in further)
            also = "".join(f", {count} with {variable}" for variable, count in sorted(heard.items()))
            self.audience.say(f"  {series}: a route of {length_km:.1f} km, from {len(plan.sections)} stations{also}")
            yield history

    @property
    def cores(self) -> int:
        """The default is one, as more would need a script to guard its main code against being run again."""
        return min(self.options.count("jobs") or 1, len(self.series))

    def run_each(
        self, doing: str, function: Callable[[_Job], _Result], jobs: Iterable[_Job]
    ) -> Iterator[tuple[_Job, _Result | KerbcastError]]:
        """Within ``reading``: run a job for each series where the options say, with the progress shown."""
        from kerbcast_tools.train.workers import run_jobs

        with self.audience.counting(doing, len(self.series)) as advance:
            for finished in run_jobs(function, jobs, self.cores, self.options.text("scheduler")):
                advance()
                yield finished

    def returned(self, table: "pl.DataFrame") -> Frame:
        """A result in the form that the history had."""
        return self.history.returned(table, self.options.timezone)

    def key_of(self, series: SeriesId) -> tuple[Any, str]:
        """A series' station, as the history had it, and its variable."""
        return self.history.id_of(series.station), series.variable


def path_or_stream(output: "FilePath | IO[bytes] | None") -> tuple[Path | None, "IO[bytes] | None"]:
    """Whichever of the two a function's ``output`` is, and None for the other."""
    if hasattr(output, "write"):
        return None, output  # type: ignore[return-value]
    return Options({"output": output}).path("output"), None


@spelled_out(ReadOptions)
def read(
    history: HistoryArgument,
    *,
    output: FilePath | IO[bytes] | None = None,
    progress: bool | Audience = False,
    **options: Unpack[ReadOptions],
) -> Frame:
    """Read a history into one plain frame, with the columns ``time``, ``station``, ``variable`` and ``value``.

    These are the readings that the other functions would use, and that ``kerbcast ingest`` prints. ``time`` is the
    start of each interval, in the stations' zone. A missing reading has no row.

    Args:
        history: A file, a folder or a glob; a pandas or polars frame in any layout that a file may have; or a list of
            those. The result is a pandas frame if this holds one, and otherwise a polars frame.
        output: A file or a binary stream to write CSV to, one series at a time. Then nothing is held or returned.
        progress: Whether to print what was read, and how far the work has come.
        timezone: The stations' zone, such as ``"Europe/London"``. It may be left out if a frame's times are in it.
        only: The stations to read, where not all are wanted.
        variable: Which of ``flow``, ``speed``, ``occupancy`` and ``travel_time`` to read, or what unnamed values are.
        unit: Units that the history does not state, such as ``{"speed": "mph"}``.
        interval: Add up or average the readings over this long, such as ``"15m"`` or a ``timedelta``.
        column: The column that holds a variable, such as ``{"flow": "Volume"}``.
        station_column: The columns that name the station.
        station: A name for the station, where no column is called ``station``. It picks nothing: see ``only``.
        time_column: The column that holds the time.
        stamp: Whether a time marks the ``"start"`` or the ``"end"`` of its interval.
        day_first: Whether 01/02 is 1 February. ``month_first=True`` is the same as False here.
        decimal: ``"point"`` or ``"comma"``, where 1.234 could go either way.
        encoding: A file's text encoding, if it is detected wrongly.
        vehicles: Whether each row is one vehicle. They are counted over ``interval``.
        wide: Whether each column is a station, whatever it is called.
        layout: A TOML file that describes the files.
        sheet: The one worksheet to read.
        missing_if: What marks the rows that are no observations, such as ``{"coverage": 0}``.
        ignore_column: Columns not to ask about.
        accept_dropped: Whether to go on, however many rows are unreadable or conflict.

    Raises:
        IncompleteError: If a file or a series cannot be read. Its ``result`` has the others.
        kerbcast.KerbcastError: For any other mistake. The message names the argument, and the row if there is one.
    """
    import polars as pl

    from kerbcast_tools.tables import csv_pieces, series_table

    with Audience.of(progress) as audience, ExitStack() as stack:
        call, (path, stream) = Call(history, Options.of(read, options), audience), path_or_stream(output)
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
            audience.finished(count or None)
            return None
        return audience.finished(call.returned(pl.concat(tables)) if tables else None)
