"""Saving every series, so that a restart loses nothing.

Saving a series whole, as a *snapshot*, takes too long for each reading. So each input is written to the *journal*,
in the same commit as the messages that it gave, and a snapshot is taken every few hundred inputs. After a restart the
series is restored from its snapshot, and given the journal's inputs again.
"""

import json
import math
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from kerbcast.box.faults import Faults
from kerbcast.box.operating_system import give_back_heap
from kerbcast.box.preferences import Preferences
from kerbcast.box.state import journal_events
from kerbcast.box.state.journal_events import DayPosted, JournalEvent
from kerbcast.box.state.log_days import SeriesShelf
from kerbcast.box.state.migration import fill_log_from_bank, open_snapshot
from kerbcast.box.state.side_files import SeqMarks
from kerbcast.box.state.store import VERSION, Store
from kerbcast.errors import BundleError
from kerbcast.forecaster.detector.reading_log import ReadingLog
from kerbcast.forecaster.intake.reading import EVENTS, Sample
from kerbcast.forecaster.output.messages import Message, encode, payload_of
from kerbcast.forecaster.output.thrift import Thrift
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.route.report import Report
from kerbcast.series import SeriesId

SNAPSHOT_EVERY = 384  # inputs; a restart replays at most about this many, however long the box has run
_STAGGER = 64  # each series waits up to so many inputs more, so that they do not all take their snapshots at once
_VEHICLE_WORK, REPORT_WORK = 1 / 16, 1 / 48  # each is quick to replay, so it counts as this share of an input
_IDS_SAVED_S = 1800  # the journal must not keep vehicles' ids for longer than this, so a snapshot then replaces it
_LOST = (
    "saved state was missing or behind what had been published; seq skipped ahead. That is as it should be after a new "
    "box or card, or a moved station, and a bundle built with --extend gives it back its readings. Otherwise, check "
    "that the state folder is on a disk that keeps it"
)


def _work_of(event: JournalEvent) -> float:
    """What it takes to replay an input that gave no message."""
    if isinstance(event, Report):
        return REPORT_WORK
    return _VEHICLE_WORK if isinstance(event, Sample) and event.measure in EVENTS else 1


class Journal:
    """Owns the running forecasters. A series' saved state is its last snapshot and log, plus the inputs since."""

    def __init__(self, store: Store, marks: SeqMarks, topic_of: Callable[[SeriesId, str], str], faults: Faults) -> None:
        self._store, self._marks, self._topic_of, self._faults = store, marks, topic_of, faults
        self.forecasters: dict[SeriesId, SeriesForecaster] = {}
        self._journalled: dict[SeriesId, float] = defaultdict(float)  # how much work a restart would replay
        self._ids_since: dict[SeriesId, float] = {}  # when digests of vehicles' ids were first saved after a snapshot
        self._touched: dict[SeriesId, None] = {}  # the series that may have learning or a snapshot still to do
        self._days_due: dict[SeriesId, None] = {}
        self.failed: dict[SeriesId, None] = {}
        """The series whose work raised an exception, and so may have been left half done."""
        self._preferences = Preferences({}, Thrift())
        self._has_new_seqs = False  # which the marks in ``seq.json`` may not cover yet
        self._trim_due = False  # freed memory should go back to the system: after a snapshot, and once an hour

    def prefer(self, preferences: Preferences) -> None:
        """For the forecasters that are running, and for any that come."""
        self._preferences = preferences
        for forecaster in self.forecasters.values():
            preferences.apply_to(forecaster)

    def adopt(self, forecaster: SeriesForecaster) -> bool:
        """Bring a new forecaster up to its saved state. False if that is damaged: then use another forecaster."""
        series, log = forecaster.series, self._saved_log(forecaster.series)
        self._preferences.apply_to(forecaster)
        try:
            if snapshot := self._store.saved_snapshot(series.path):
                forecaster.restore(open_snapshot(snapshot, log, forecaster.model.history_end), log)
            else:
                forecaster.start_from_log(log)
            replayed = self._replay_journal(forecaster)
        except Exception as error:
            cause = error if isinstance(error, BundleError) else f"cannot be resumed ({error!r})"
            text = f"the saved state of {series} {cause}; it starts from its bundle and its reading log"
            self._faults.report(f"state of {series}", text)
            return False
        self.forecasters[series], self._journalled[series] = forecaster, replayed
        if forecaster.publisher.day_rows is not None:
            self._days_due[series] = None
        if self._store.version != VERSION:  # it is saved in this version's form, with its log
            self._snapshot(forecaster)
        self._skip_lost_seqs(forecaster, "database" in self._faults.current)
        return True

    def adopt_afresh(self, forecaster: SeriesForecaster) -> None:
        """Do without a damaged snapshot: the log and the inputs since still hold every reading."""
        forecaster.start_from_log(self._saved_log(forecaster.series))
        with suppress(Exception):  # if an input is what was damaged, those before it still count
            self._replay_journal(forecaster)
        self.replace(forecaster)
        self._skip_lost_seqs(forecaster, True)

    def _saved_log(self, series: SeriesId) -> ReadingLog:
        return ReadingLog(SeriesShelf(self._store.logs, series.path))

    def _replay_journal(self, forecaster: SeriesForecaster) -> int:
        """Returns how many inputs there were. Their messages were posted at the time."""
        events = self._store.saved_events(forecaster.series.path)
        for seq, event in events:
            journal_events.replay(journal_events.from_text(event), forecaster)
            if forecaster.writer.seq < seq:  # the day message that follows this input was posted too
                forecaster.write_day()
            forecaster.writer.seq = seq
            forecaster.writer.collect()
        return len(events)

    @contextmanager
    def catching_defects(self, series: SeriesId) -> Iterator[None]:
        """Work on one series, whose exception must not stop the others. It is reported, and listed in ``failed``."""
        try:
            yield
        except Exception as error:
            self.failed[series] = None
            self._touched.pop(series, None)
            text = f"{series} met an internal error ({error!r}); it starts again from its bundle and its reading log"
            self._faults.report(f"internal error in {series}", text)

    def start_again(self, forecaster: SeriesForecaster) -> None:
        """Replace a series that has failed by a new forecaster, which keeps only its log and its ``seq``."""
        failed = self.forecasters[forecaster.series]
        forecaster.start_from_log(failed.log, accepted=failed.model.doubt.accepted)
        forecaster.writer.seq, forecaster.publisher.state = failed.writer.seq, failed.publisher.state
        self.replace(forecaster)

    def _skip_lost_seqs(self, forecaster: SeriesForecaster, damaged: bool) -> None:
        """If messages were published that the state no longer knows of, move ``seq`` past them."""
        if (seq := self._marks.after_loss(forecaster.series.path, forecaster.writer.seq, damaged)) is not None:
            if not damaged:
                self._faults.note(_LOST)
            forecaster.skip_seq(seq - forecaster.writer.seq)
            self.replace(forecaster)

    def continue_after(self, series: SeriesId, seq: int, payload: str) -> None:
        """The broker has retained this message of the series. If the state does not know of it, state was lost.

        The messages that wait in the outbox are then numbered again, so that they follow it.
        """
        if (forecaster := self.forecasters.get(series)) is None:
            return
        queued = {each.id: json.loads(each.payload) for each in self._store.queued_under(self._topic_of(series, ""))}
        ours = next((message for message in queued.values() if message["seq"] == seq), None)
        first = min((message["seq"] for message in queued.values()), default=forecaster.writer.seq + 1)
        if seq < first or (seq <= forecaster.writer.seq and ours in (None, json.loads(payload))):
            return
        skip = seq + 1 - first
        self._store.rewrite(
            {number: encode(message | {"seq": message["seq"] + skip}) for number, message in queued.items()}
        )
        forecaster.skip_seq(skip)
        self.replace(forecaster)
        self._faults.note(_LOST)

    def replace(self, forecaster: SeriesForecaster) -> None:
        """Run this forecaster for its series, and take a snapshot, since the journal does not say how it came about."""
        if running := self.forecasters.get(forecaster.series):
            self._post(running)  # handing its state over may have had it write a day message
        self.forecasters[forecaster.series] = forecaster
        self._preferences.apply_to(forecaster)
        self.failed.pop(forecaster.series, None)
        self._snapshot(forecaster)

    def retire(self, series: SeriesId) -> None:
        with self.catching_defects(series):
            self._snapshot(self.forecasters.pop(series))
        self.failed.pop(series, None)
        self._touched.pop(series, None)
        self._days_due.pop(series, None)

    def note(self, forecaster: SeriesForecaster, event: JournalEvent) -> list[Message]:
        """Record an input that a forecaster has taken, and queue the messages that it gave. Returns those."""
        series = forecaster.series
        self._store.record(series.path, forecaster.writer.seq, journal_events.as_text(event))
        posted = self._post(forecaster)
        self._journalled[series] += 1 if posted else _work_of(event)
        if forecaster.detector.intake.vehicles.ids:
            self._ids_since.setdefault(series, time.monotonic())
        self._touched[series] = None
        if forecaster.publisher.day_rows is not None:
            self._days_due[series] = None
        return posted

    def post_day_curves(self) -> None:
        """Queue the ``day`` messages that forecasts did not wait for: all at once, so that one commit saves them."""
        self._trim_due |= bool(self._days_due)
        for series in self._days_due:
            forecaster = self.forecasters[series]
            with self.catching_defects(series):
                forecaster.write_day()
            if self._post(forecaster):
                self._store.record(series.path, forecaster.writer.seq, journal_events.as_text(DayPosted()))
        self._days_due.clear()

    def _post(self, forecaster: SeriesForecaster) -> list[Message]:
        """Queue the messages that a forecaster has written, and return them."""
        self._has_new_seqs, written = True, forecaster.writer.collect()
        for message in written:
            self._store.post(self._topic_of(forecaster.series, message["kind"]), payload_of(message).decode())
        return written

    def _snapshot(self, forecaster: SeriesForecaster) -> None:
        self._store.snapshot(forecaster.series.path, forecaster.snapshot(), forecaster.log.hand_over_changes())
        self._post(forecaster)  # the snapshot counts these in its ``seq``, so the same commit must hold them
        self._journalled[forecaster.series], self._trim_due = 0, True
        self._ids_since.pop(forecaster.series, None)
        if forecaster.detector.intake.vehicles.ids:
            self._ids_since[forecaster.series] = time.monotonic()

    def commit(self, everything: bool = False) -> None:
        """Write all that is waiting. ``everything`` adds a snapshot of each series, as before a stop."""
        store = self._store
        if everything or (store.incomplete and store.may_write):
            for series, forecaster in self.forecasters.items():
                with self.catching_defects(series):
                    if store.lost_logs:  # the bank still has those of their readings that were believed
                        fill_log_from_bank(
                            forecaster.log, forecaster.model.bank.save(), forecaster.detector.timeline.earliest
                        )
                    if store.incomplete or self._journalled[series]:
                        self._snapshot(forecaster)
            store.incomplete = store.lost_logs = False
        store.commit(everything)
        if self._trim_due:
            self._trim_due = False
            give_back_heap()
        if self._has_new_seqs:
            self._has_new_seqs = False
            self._marks.cover(
                {series.path: forecaster.writer.seq for series, forecaster in self.forecasters.items()},
                not store.failing,
            )

    @property
    def has_deferred_work(self) -> bool:
        return bool(self._touched or self._days_due)

    def do_deferred_work(self) -> None:
        """Do one short piece: the day curves that are due, or else one step of a series' learning or its snapshot."""
        if self._days_due:
            self.post_day_curves()
            return
        series = next(iter(self._touched))
        with self.catching_defects(series):
            if not self.forecasters[series].prepare_a_little():
                del self._touched[series]
                self._snapshot_past(series, SNAPSHOT_EVERY + zlib.crc32(series.path.encode()) % _STAGGER)

    def do_overdue_work(self) -> None:
        """Do what cannot wait any longer, on a box that is too busy for its deferred work."""
        self.post_day_curves()
        for series in list(self._touched):
            with self.catching_defects(series):
                self._snapshot_past(series, 2 * SNAPSHOT_EVERY)

    def _snapshot_past(self, series: SeriesId, inputs: int) -> None:
        ids_are_old = time.monotonic() - self._ids_since.get(series, math.inf) > _IDS_SAVED_S
        if (self._journalled[series] >= inputs or ids_are_old) and not self._store.failing:
            self._snapshot(self.forecasters[series])
