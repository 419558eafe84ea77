"""Keeping every series in step with the store: journal its inputs, snapshot it, and bring it back after a restart."""

import json
import math
import time
import zlib
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from kerbcast.box.faults import Faults
from kerbcast.box.memory import give_back_heap
from kerbcast.box.state.seq_marks import SeqMarks
from kerbcast.box.state.store import Store
from kerbcast.errors import BundleError, ReadingError
from kerbcast.forecaster.intake.reading import EVENTS, Sample
from kerbcast.forecaster.output.messages import encode
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.snapshot import restore, take_snapshot
from kerbcast.series import SeriesId

SNAPSHOT_EVERY = 256  # inputs; a restart replays at most about this many, however long the box has run
_STAGGER = 64
_EVENT_WORK = 1 / 16  # of counting a vehicle, against a forecast
_IDS_SAVED_S = 1800  # a snapshot this soon takes the place of any saved id that its window has passed
_LOST = "saved state was missing or behind what had been published; seq skipped ahead"
SETTLE = "settle"
_DAY_POSTED = "day"  # no input, but journalled like one, for the ``seq`` that it brought the series to
Input = Sample | int | str
"""A sample, a number of silent intervals, or SETTLE."""


class Journal:
    """Owns the running forecasters. A series' saved state is its last snapshot, plus the inputs recorded since."""

    def __init__(self, store: Store, marks: SeqMarks, topic_of: Callable[[SeriesId, str], str], faults: Faults) -> None:
        self._store, self._marks, self._topic_of, self._faults = store, marks, topic_of, faults
        self.forecasters: dict[SeriesId, SeriesForecaster] = {}
        self._journalled: dict[SeriesId, float] = defaultdict(float)  # how much work a restart would replay
        self._ids_since: dict[SeriesId, float] = {}  # when digests of vehicles' ids were first saved after a snapshot
        self._touched: dict[SeriesId, None] = {}  # with learning or a snapshot perhaps still to do
        self._days_due: dict[SeriesId, None] = {}
        self._uncovered = False
        self._trim_due = False  # set by a snapshot, and by each hour's day curves for what has been freed since

    def adopt(self, forecaster: SeriesForecaster) -> bool:
        """Bring a new forecaster up to its saved state. False if that is damaged, which spoils the forecaster."""
        series, store = forecaster.series, self._store
        try:
            if snapshot := store.saved_snapshot(series.path):
                restore(forecaster, snapshot)
            events = store.saved_events(series.path)
            for seq, event in events:
                self._replay(forecaster, json.loads(event))
                if forecaster.seq < seq:  # the day message that follows this input was posted too
                    forecaster.write_day()
                forecaster.seq = seq
                forecaster.writer.collect()
        except (BundleError, ValueError, TypeError, KeyError) as error:
            self._faults.report(f"state of {series}", f"the saved state of {series} {error}; it starts from its bundle")
            return False
        self.forecasters[series], self._journalled[series] = forecaster, len(events)
        if forecaster.day_due:
            self._days_due[series] = None
        forecaster.timeline.ignored = dict.fromkeys(forecaster.timeline.ignored, 0)  # counts are since the start
        self._skip_lost_seqs(forecaster, "database" in self._faults.current)
        return True

    def adopt_afresh(self, forecaster: SeriesForecaster) -> None:
        self.replace(forecaster)
        self._skip_lost_seqs(forecaster, True)

    def _skip_lost_seqs(self, forecaster: SeriesForecaster, damaged: bool) -> None:
        if (seq := self._marks.after_loss(forecaster.series.path, forecaster.seq, damaged)) is not None:
            if not damaged:
                self._faults.report("lost state", _LOST)
            forecaster.skip_seq(seq - forecaster.seq)
            self.replace(forecaster)

    def continue_after(self, series: SeriesId, seq: int, payload: str) -> None:
        """The broker holds this message of the series. If it is not one of ours, state was lost: go on from it."""
        if (forecaster := self.forecasters.get(series)) is None:
            return
        queued = {each.id: json.loads(each.payload) for each in self._store.queued_under(self._topic_of(series, ""))}
        ours = next((message for message in queued.values() if message["seq"] == seq), None)
        first = min((message["seq"] for message in queued.values()), default=forecaster.seq + 1)
        if seq < first or (seq <= forecaster.seq and ours in (None, json.loads(payload))):
            return
        skip = seq + 1 - first
        self._store.rewrite(
            {number: encode(message | {"seq": message["seq"] + skip}) for number, message in queued.items()}
        )
        forecaster.skip_seq(skip)
        self.replace(forecaster)
        self._faults.report("lost state", _LOST)

    @staticmethod
    def _replay(forecaster: SeriesForecaster, event: Any) -> None:
        if event == SETTLE:
            forecaster.settle()
        elif isinstance(event, int):
            forecaster.silence(event)
        elif event != _DAY_POSTED:
            with suppress(ReadingError):  # it was refused then too, or the bundle has changed since
                forecaster.take(Sample(*event))

    def replace(self, forecaster: SeriesForecaster) -> None:
        """Run this forecaster for its series, and save it whole: what changed it cannot be replayed."""
        if running := self.forecasters.get(forecaster.series):
            self._post(running)  # handing its state over may have had it write a day message
        self.forecasters[forecaster.series] = forecaster
        self._snapshot(forecaster)

    def retire(self, series: SeriesId) -> None:
        self._snapshot(self.forecasters.pop(series))
        self._touched.pop(series, None)
        self._days_due.pop(series, None)

    def note(self, forecaster: SeriesForecaster, event: Input) -> None:
        """Record an input that a forecaster has taken, and queue the messages that it gave."""
        series = forecaster.series
        self._store.record(series.path, forecaster.seq, encode(event))
        posted = self._post(forecaster)
        is_event = isinstance(event, Sample) and event.measure in EVENTS and not posted
        self._journalled[series] += _EVENT_WORK if is_event else 1
        if forecaster.intake.vehicles.holds_ids:
            self._ids_since.setdefault(series, time.monotonic())
        self._touched[series] = None
        if forecaster.day_due:
            self._days_due[series] = None

    def post_day_curves(self) -> None:
        """Queue the ``day`` messages that forecasts did not wait for: all at once, so that one commit saves them."""
        self._trim_due |= bool(self._days_due)
        for series in self._days_due:
            forecaster = self.forecasters[series]
            forecaster.write_day()
            if self._post(forecaster):
                self._store.record(series.path, forecaster.seq, encode(_DAY_POSTED))
        self._days_due.clear()

    def _post(self, forecaster: SeriesForecaster) -> bool:
        """Queue the messages that a forecaster has written. False if there are none."""
        self._uncovered, written = True, forecaster.writer.collect()
        for kind, text in written:
            self._store.post(self._topic_of(forecaster.series, kind), text)
        return bool(written)

    def _snapshot(self, forecaster: SeriesForecaster) -> None:
        self._store.snapshot(forecaster.series.path, take_snapshot(forecaster))
        self._post(forecaster)  # the snapshot counts these in its ``seq``, so the same commit must hold them
        self._journalled[forecaster.series], self._trim_due = 0, True
        self._ids_since.pop(forecaster.series, None)
        if forecaster.intake.vehicles.holds_ids:
            self._ids_since[forecaster.series] = time.monotonic()

    def commit(self, everything: bool = False) -> None:
        store = self._store
        if everything or (store.incomplete and store.may_write):
            for series, forecaster in self.forecasters.items():
                if store.incomplete or self._journalled[series]:
                    self._snapshot(forecaster)
            store.incomplete = False
        store.commit(everything)
        if self._trim_due:
            self._trim_due = False
            give_back_heap()
        if self._uncovered:
            self._uncovered = False
            self._marks.cover(
                {series.path: forecaster.seq for series, forecaster in self.forecasters.items()}, not store.failing
            )

    @property
    def has_deferred_work(self) -> bool:
        return bool(self._touched or self._days_due)

    def do_deferred_work(self) -> None:
        """The day curves if any are due; or else a step of one series' learning, and then its snapshot, in its turn."""
        if self._days_due:
            self.post_day_curves()
            return
        series = next(iter(self._touched))
        if not self.forecasters[series].prepare_a_little():
            del self._touched[series]
            self._snapshot_past(series, SNAPSHOT_EVERY + zlib.crc32(series.path.encode()) % _STAGGER)

    def do_overdue_work(self) -> None:
        """For a box too busy to get round to its deferred work."""
        self.post_day_curves()
        for series in self._touched:
            self._snapshot_past(series, 2 * SNAPSHOT_EVERY)

    def _snapshot_past(self, series: SeriesId, inputs: int) -> None:
        ids_are_old = time.monotonic() - self._ids_since.get(series, math.inf) > _IDS_SAVED_S
        if (self._journalled[series] >= inputs or ids_are_old) and not self._store.failing:
            self._snapshot(self.forecasters[series])
