"""Keeping every series in step with the store: journal its inputs, snapshot it, and bring it back after a restart."""

import json
import zlib
from collections import Counter
from collections.abc import Callable

from kerbcast.box.faults import Faults
from kerbcast.box.state.seq_marks import SeqMarks
from kerbcast.box.state.store import Store
from kerbcast.errors import BundleError, ReadingError
from kerbcast.forecaster.reading import Sample
from kerbcast.forecaster.series_forecaster import Message, SeriesForecaster, encode
from kerbcast.series import SeriesId

SNAPSHOT_EVERY = 256  # inputs; a restart replays at most about this many, however long the box has run
_STAGGER = 64


class Journal:
    """Owns the running forecasters. A series' saved state is its last snapshot, plus the inputs recorded since."""

    def __init__(self, store: Store, marks: SeqMarks, topic_of: Callable[[SeriesId, str], str], faults: Faults) -> None:
        self._store, self._marks, self._topic_of, self._faults = store, marks, topic_of, faults
        self.forecasters: dict[SeriesId, SeriesForecaster] = {}
        self._journalled: Counter[SeriesId] = Counter()
        self._touched: dict[SeriesId, None] = {}  # with learning or a snapshot perhaps still to do
        self._uncovered = False

    def adopt(self, forecaster: SeriesForecaster) -> bool:
        """Bring a new forecaster up to its saved state. False if that is damaged, which spoils the forecaster."""
        series, store = forecaster.series, self._store
        try:
            if snapshot := store.saved_snapshot(series.path):
                forecaster.restore(snapshot)
            events = store.saved_events(series.path)
            for seq, event in events:
                self._replay(forecaster, json.loads(event))
                forecaster.seq = seq
        except (BundleError, ValueError, TypeError, KeyError) as error:
            self._faults.report(f"state of {series}", f"the saved state of {series} {error}; it starts from its bundle")
            return False
        self.forecasters[series], self._journalled[series] = forecaster, len(events)
        self._skip_lost_seqs(forecaster, "database" in self._faults.current)
        return True

    def adopt_afresh(self, forecaster: SeriesForecaster) -> None:
        self.replace(forecaster)
        self._skip_lost_seqs(forecaster, True)

    def _skip_lost_seqs(self, forecaster: SeriesForecaster, damaged: bool) -> None:
        if (seq := self._marks.after_loss(forecaster.series.path, forecaster.seq, damaged)) is not None:
            if not damaged:
                self._faults.report(
                    "lost state", "saved state was missing or behind what had been published; seq skipped ahead"
                )
            forecaster.seq = seq
            self.replace(forecaster)

    @staticmethod
    def _replay(forecaster: SeriesForecaster, event: int | list) -> None:  # type: ignore[type-arg]
        try:
            forecaster.silence(event) if isinstance(event, int) else forecaster.take(Sample(*event))
        except ReadingError:
            return  # the bundle has changed since, and is newer than this reading

    def replace(self, forecaster: SeriesForecaster) -> None:
        self.forecasters[forecaster.series] = forecaster
        self._snapshot(forecaster)

    def retire(self, series: SeriesId) -> None:
        self._snapshot(self.forecasters.pop(series))
        self._touched.pop(series, None)

    def note(self, forecaster: SeriesForecaster, event: Sample | int, messages: list[Message]) -> None:
        """An input that changed a forecaster: a sample, or a number of silent intervals."""
        series = forecaster.series
        self._store.record(series.path, forecaster.seq, encode(event))
        self._journalled[series] += 1
        self._touched[series] = None
        self._uncovered = True
        for message in messages:
            self._store.post(self._topic_of(series, message["kind"]), encode(message))

    def _snapshot(self, forecaster: SeriesForecaster) -> None:
        self._store.snapshot(forecaster.series.path, forecaster.snapshot())
        self._journalled[forecaster.series] = 0

    def commit(self, everything: bool = False) -> None:
        store = self._store
        if everything or (store.incomplete and store.may_write):
            for series, forecaster in self.forecasters.items():
                if store.incomplete or self._journalled[series]:
                    self._snapshot(forecaster)
            store.incomplete = False
        store.commit(everything)
        if self._uncovered:
            self._uncovered = False
            self._marks.cover(
                {series.path: forecaster.seq for series, forecaster in self.forecasters.items()}, not store.failing
            )

    @property
    def has_deferred_work(self) -> bool:
        return bool(self._touched)

    def do_deferred_work(self) -> None:
        """One series' deferred learning, and its snapshot if due. Staggered, so that they do not all fall at once."""
        series = next(iter(self._touched))
        del self._touched[series]
        self.forecasters[series].prepare()
        self._snapshot_past(series, SNAPSHOT_EVERY + zlib.crc32(series.path.encode()) % _STAGGER)

    def snapshot_overdue(self) -> None:
        """For a box too busy to get round to its deferred work."""
        for series in self._touched:
            self._snapshot_past(series, 2 * SNAPSHOT_EVERY)

    def _snapshot_past(self, series: SeriesId, inputs: int) -> None:
        if self._journalled[series] >= inputs and not self._store.failing:
            self._snapshot(self.forecasters[series])
