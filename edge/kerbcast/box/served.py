"""The state folder, opened: the forecasters that it holds, and the commands that can be given to them."""

import base64
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.box import operating_system
from kerbcast.box.bundle_folder import scan_bundles
from kerbcast.box.faults import Faults, log
from kerbcast.box.state.journal import Journal
from kerbcast.box.state.side_files import SeqMarks
from kerbcast.box.state.store import Store
from kerbcast.box.updates.installed import InstalledBundles, warnings_about
from kerbcast.bundle import Task
from kerbcast.clock import Calendar, format_time
from kerbcast.errors import KerbcastError
from kerbcast.files import remove_drafts
from kerbcast.forecaster.detector.reading_log import UNIT_CODES, ReadingLog, Rows, on_grid
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId

_NEARLY_ALL = 0.95  # of the time that the best interval covers, for a shorter one to be preferred

_BETWEEN_NEW_STARTS_S = 600.0  # of one series, so that one which fails each time does not take all the CPU


class Exported(NamedTuple):
    """A log's readings, and what their reader should be told."""

    times: Ints
    values: Doubles
    interval_s: int
    unit: str
    estimates: int  # readings that lacked some of their lanes or spans
    left_out: int  # readings that cannot be put on this interval


def unit_of(log: ReadingLog, task: Task) -> str:
    """The bundle's, or else the one that the newest reading stated; empty if neither has one."""
    newest = log.rows(log.newest)["unit"]
    return task.unit or UNIT_CODES[int(newest[-1]) if len(newest) else 0]


def exported(log: ReadingLog, task: Task, interval_s: int | None = None) -> Exported:
    """With no interval given, at the shortest that covers nearly all the log. Stated units become the bundle's."""
    rows, variable, unit = log.rows(), task.variable, unit_of(log, task)
    lengths = [interval_s] if interval_s else sorted(set(rows["span_s"].tolist())) or [task.calendar.interval_s]
    grids = {length: on_grid(rows, _calendar(task, length, log.newest), variable, unit) for length in lengths}
    most_s = max(length * len(times) for length, (times, _) in grids.items())
    chosen = next(length for length, (times, _) in grids.items() if length * len(times) >= _NEARLY_ALL * most_s)
    times, values = grids[chosen]
    shown = _overlapping(rows, times, chosen)
    return Exported(times, values, chosen, unit, int(rows["estimated"][shown].sum()), len(rows) - len(shown))


def _calendar(task: Task, interval_s: int, time: int) -> Calendar:
    return replace(task.calendar, interval_s=interval_s, phase_s=-task.calendar.offset(time) % interval_s)


def _overlapping(rows: Rows, starts: Ints, interval_s: int) -> Ints:
    """The indices of the rows that overlap any of these intervals."""
    first, last = (
        np.searchsorted(starts, edge) for edge in (rows["time"] - interval_s + 1, rows["time"] + rows["span_s"])
    )
    return np.flatnonzero(last > first)


class ServedSeries:
    """Used by the service, and by ``reset`` and ``export`` when it is not running: by one process at a time."""

    def __init__(self, state: Path, bundles: Path, topics: Topics, max_messages: int, faults: Faults) -> None:
        self._faults = faults
        remove_drafts(state)
        self.store = Store(state, max_messages, faults)
        self.journal = Journal(self.store, SeqMarks(state, faults), topics.output, faults)
        self.installed = InstalledBundles(bundles, state, faults)
        self._started_again_at: dict[SeriesId, float] = {}

    def load(self) -> list[SeriesId]:
        """Run what the bundle folder and the orders obeyed say should run. Returns the series that are new."""
        journal, new = self.journal, []
        if not journal.forecasters:  # say so first, as loading too many may get the process killed
            self._check_memory([each.task.calendar.interval_s for each in scan_bundles(self.installed.folder, [])])
        chosen = self.installed.survey(journal.forecasters)
        for series in journal.forecasters.keys() - chosen.keys():
            journal.retire(series)
        for series, forecaster in chosen.items():
            if (running := journal.forecasters.get(series)) is None:
                if not journal.adopt(forecaster):
                    journal.adopt_afresh(self.installed.fresh_copy(forecaster))
                new.append(series)
            elif running is not forecaster:
                for warning in warnings_about(forecaster, running):
                    log.warning("%s: %s", series, warning)
                forecaster.take_over(running)
                journal.replace(forecaster)
                log.info("%s now runs bundle %s", series, forecaster.bundle_id)
            operating_system.notify("WATCHDOG=1\nEXTEND_TIMEOUT_USEC=60000000")
        self._check_memory([each.interval_s for each in journal.forecasters.values()])
        return new

    def start_failed_again(self) -> None:
        """A series whose work raised an exception may be in any state, so it is derived again."""
        journal, now = self.journal, time.monotonic()
        for series in list(journal.failed):
            if now >= self._started_again_at.get(series, -_BETWEEN_NEW_STARTS_S) + _BETWEEN_NEW_STARTS_S:
                self._started_again_at[series] = now
                with journal.catching_defects(series):
                    journal.start_again(self.installed.fresh_copy(journal.forecasters[series]))

    def _check_memory(self, intervals_s: list[int]) -> None:
        self._faults.replace_all("memory", operating_system.shortage(intervals_s, operating_system.allowed_bytes()))

    def command(self, request: dict[str, Any]) -> dict[str, Any]:
        """``list`` the series, or ``export``, ``reset`` or ``accept`` one. Requests and replies are JSON."""
        forecasters = self.journal.forecasters
        if request["command"] == "list":
            listed = [[*series, each.task.calendar.timezone] for series, each in sorted(forecasters.items())]
            return {
                "series": listed,
                "units": {name.path: unit_of(each.log, each.task) for name, each in forecasters.items()},
            }
        if (forecaster := forecasters.get(SeriesId(*request["series"]))) is None:
            raise KerbcastError(f"{SeriesId(*request['series'])} is not served")
        if request["command"] == "reset":
            forecaster.reset(int(request["time"]))
            self._save(forecaster, "reset")
            return {"origin": format_time(forecaster.time), "seq": forecaster.writer.seq}
        if request["command"] == "accept":
            episode = forecaster.accept()
            self._save(forecaster, "acceptance")
            return {"since": format_time(episode.since), "cause": episode.finding.text} if episode else {}
        found = exported(forecaster.log, forecaster.task, request.get("interval_s"))
        rows = base64.b64encode(np.array([found.times, found.values]).tobytes()).decode()
        return {"rows": rows} | {key: getattr(found, key) for key in ("interval_s", "unit", "estimates", "left_out")}

    def _save(self, forecaster: SeriesForecaster, what: str) -> None:
        self.journal.replace(forecaster)
        self.journal.commit(everything=True)
        if self.store.failing:
            raise KerbcastError(f"the {what} could not be saved, as the state cannot be written")
