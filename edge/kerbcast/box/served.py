"""The state folder, opened: the forecasters that it holds, and the commands that can be given to them."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from kerbcast.box import memory, systemd
from kerbcast.box.bundle_folder import scan_bundles
from kerbcast.box.faults import Faults, log
from kerbcast.box.mqtt.topics import Topics
from kerbcast.box.state.journal import Journal
from kerbcast.box.state.seq_marks import SeqMarks
from kerbcast.box.state.store import Store
from kerbcast.box.updates.installed import InstalledBundles
from kerbcast.clock import format_time
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.snapshot import restore, take_snapshot
from kerbcast.series import SeriesId


class Served:
    """Used by the service, and by ``reset`` and ``export`` when it is not running."""

    def __init__(self, state: Path, bundles: Path, topics: Topics, max_messages: int, faults: Faults) -> None:
        self._faults = faults
        self.store = Store(state, max_messages, faults)
        self.journal = Journal(self.store, SeqMarks(state, faults), topics.output, faults)
        self.installed = InstalledBundles(bundles, state, faults)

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
                    others = {name: other for name, other in chosen.items() if name != series}
                    journal.adopt_afresh(self.installed.survey(others)[series])
                new.append(series)
            elif running is not forecaster:
                restore(forecaster, take_snapshot(running))
                journal.replace(forecaster)
                log.info("%s now runs bundle %s", series, forecaster.bundle_id)
            systemd.notify("WATCHDOG=1\nEXTEND_TIMEOUT_USEC=60000000")
        self._check_memory([each.interval_s for each in journal.forecasters.values()])
        return new

    def _check_memory(self, intervals_s: list[int]) -> None:
        self._faults.replace_all("memory", memory.shortage(intervals_s, memory.allowed_bytes()))

    def command(self, request: dict[str, Any]) -> dict[str, Any]:
        """``list`` the series, ``export`` one's readings, or ``reset`` one to a time. Requests and replies are JSON."""
        forecasters = self.journal.forecasters
        if request["command"] == "list":
            return {"series": [[*series, each.task.calendar.timezone] for series, each in sorted(forecasters.items())]}
        if (forecaster := forecasters.get(SeriesId(*request["series"]))) is None:
            raise KerbcastError(f"{SeriesId(*request['series'])} is not served")
        if request["command"] == "reset":
            forecaster.reset(int(request["time"]))
            self.journal.replace(forecaster)
            self.journal.commit(everything=True)
            if self.store.failing:
                raise KerbcastError("the reset could not be saved, as the state cannot be written")
            return {"origin": format_time(forecaster.time), "seq": forecaster.seq}
        learned = forecaster.learned
        times, values = learned.bank.readings_from(learned.bank.margin)
        first, last = learned.restated
        seen, restated = ~np.isnan(values), (times >= first) & (times <= last)
        rows = np.array([times, values])[:, seen & ~restated]
        facts = {"unit": forecaster.task.unit, "restated": int((seen & restated).sum())}
        return facts | {"rows": base64.b64encode(rows.tobytes()).decode()}
