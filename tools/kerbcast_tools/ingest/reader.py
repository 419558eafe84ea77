"""Reading a set of files, then handing out one series at a time, and saying what was understood."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from kerbcast.clock import format_duration, format_time, load_zone
from kerbcast.errors import KerbcastError, brief
from kerbcast.series import SeriesId
from kerbcast_tools.history import History
from kerbcast_tools.ingest.formats import open_tables
from kerbcast_tools.ingest.header import key
from kerbcast_tools.ingest.hints import FileError, Hints, Tally
from kerbcast_tools.ingest.regrid import regrid
from kerbcast_tools.ingest.rows import TableReader
from kerbcast_tools.ingest.sources import DAMAGE, file_source, find_files, unwrap
from kerbcast_tools.ingest.spool import Spool
from kerbcast_tools.ingest.table import Table
from kerbcast_tools.ingest.time_column import UnsettledOrderError


class HistoryReader:
    """Reads every file at once, then gives each series in turn. One that fails is reported, and the rest carry on."""

    def __init__(self, patterns: list[str], hints: Hints, say: Callable[[str], None], skip: Path | None = None) -> None:
        load_zone(hints.timezone)
        self._hints, self._say, self._spool = hints, say, Spool()
        self._orders: dict[tuple[str, ...], set[bool]] = {}
        self.failures: list[str] = []
        self.failed_series: dict[SeriesId, str] = {}
        unsettled = []
        for path in find_files(patterns):
            if skip and path.resolve() == skip.resolve():
                continue
            with self._reporting(str(path)):
                for source in unwrap(file_source(path)):
                    with self._reporting(source.name):
                        for table in open_tables(source, hints):
                            with self._reporting(table.name):
                                unsettled += [table] if not self._read(table, patient=True) else []
        for table in unsettled:
            with self._reporting(table.name):
                self._read(table, patient=False)
        self.series = self._spool.series()

    def __enter__(self) -> "HistoryReader":
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def _fail(self, message: str) -> None:
        self.failures.append(message)
        self._say(f"error: {message}")

    @contextmanager
    def _reporting(self, name: str) -> Iterator[None]:
        try:
            yield
        except FileError as error:
            self._fail(f"{name}: {error}")
        except DAMAGE as error:
            self._fail(f"{name}: is damaged or cut short ({error})")
        except OSError as error:
            self._fail(f"{name}: {error.strerror or error}")
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            self._fail(f"{name}: is damaged, or a column has a type that cannot be read ({brief(str(error), 120)})")

    def _read(self, table: Table, patient: bool) -> bool:
        """If ``patient``, a table whose dates could go either way is left for later: a sibling may settle it."""
        reader, mark = TableReader(table, self._hints), self._spool.mark()
        proven = self._orders.setdefault(tuple(map(key, table.header)), set())
        try:
            reader.read(self._spool, next(iter(proven)) if len(proven) == 1 and not patient else None)
        except BaseException as error:
            self._spool.withdraw(mark)
            if patient and isinstance(error, UnsettledOrderError):
                return False
            raise
        if reader.times.day_first is not None:
            proven.add(reader.times.day_first)
        self._say(f"{table.name}: {reader.rows:,} rows; {reader.describe()}")
        for line in reader.tally.lines():
            self._say(f"    {line}")
        return True

    def histories(self) -> Iterator[History]:
        for series in self.series:
            tally, history = Tally(), None
            try:
                history = regrid(series, self._spool.pieces(series), self._hints, tally)
                span = f"{format_time(int(history.times[0]))} to {format_time(int(history.times[-1]))}"
                interval, unit = format_duration(history.interval_s), history.unit or "unit not stated"
                self._say(f"  {series}: {interval}, {unit}, {span}, {history.missing_share:.1%} missing")
            except KerbcastError as error:
                self.failed_series[series] = str(error)
                self._fail(f"{series}: {error}")
            for line in tally.lines():
                self._say(f"    {line}")
            if history:
                yield history
