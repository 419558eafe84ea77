"""Keeping every series' machine in step with the store: journal its inputs, snapshot it, and bring it back."""

import json
import zlib
from collections import Counter

from kerbcast.box.faults import Faults
from kerbcast.box.side_files import SeqMarks
from kerbcast.box.store import Store
from kerbcast.box.topics import Topics
from kerbcast.errors import BundleError, ReadingError
from kerbcast.forecaster import Message, SeriesMachine, encode
from kerbcast.reading import Sample
from kerbcast.series import SeriesId

SNAPSHOT_EVERY = 256  # inputs; a restart replays at most about this many, however long the box has run
_STAGGER = 64


class Keeper:
    def __init__(self, store: Store, marks: SeqMarks, topics: Topics, faults: Faults) -> None:
        self._store, self._marks, self._topics, self._faults = store, marks, topics, faults
        self.machines: dict[SeriesId, SeriesMachine] = {}
        self._journalled: Counter[SeriesId] = Counter()
        self._touched: dict[SeriesId, None] = {}  # with learning or a snapshot perhaps still to do
        self._uncovered = False

    def adopt(self, machine: SeriesMachine) -> bool:
        """Bring a new machine up to its saved state. If that is damaged, returns False and the machine is spoilt."""
        series, store = machine.series, self._store
        try:
            if snapshot := store.saved_snapshot(series.path):
                machine.restore(snapshot)
            events = store.saved_events(series.path)
            for seq, event in events:
                self._replay(machine, json.loads(event))
                machine.seq = seq
        except (BundleError, ValueError, TypeError, KeyError) as error:
            self._faults.report(f"state of {series}", f"the saved state of {series} {error}; it starts from its bundle")
            return False
        self.machines[series], self._journalled[series] = machine, len(events)
        self._skip_lost_seqs(machine, "database" in self._faults.current)
        return True

    def adopt_afresh(self, machine: SeriesMachine) -> None:
        self.replace(machine)
        self._skip_lost_seqs(machine, True)

    def _skip_lost_seqs(self, machine: SeriesMachine, damaged: bool) -> None:
        if (seq := self._marks.after_loss(machine.series.path, machine.seq, damaged)) is not None:
            if not damaged:
                self._faults.report(
                    "lost state", "saved state was missing or behind what had been published; seq skipped ahead"
                )
            machine.seq = seq
            self.replace(machine)

    @staticmethod
    def _replay(machine: SeriesMachine, event: int | list) -> None:  # type: ignore[type-arg]
        try:
            machine.silence(event) if isinstance(event, int) else machine.take(Sample(*event))
        except ReadingError:
            return  # the bundle has changed since, and is newer than this reading

    def replace(self, machine: SeriesMachine) -> None:
        self.machines[machine.series] = machine
        self._snapshot(machine)

    def retire(self, series: SeriesId) -> None:
        self._snapshot(self.machines.pop(series))
        self._touched.pop(series, None)

    def note(self, machine: SeriesMachine, event: Sample | int, messages: list[Message]) -> None:
        """An input that changed a machine: a sample, or a number of silent intervals."""
        series = machine.series
        self._store.record(series.path, machine.seq, encode(event))
        self._journalled[series] += 1
        self._touched[series] = None
        self._uncovered = True
        for message in messages:
            self._store.post(self._topics.output(series, message["kind"]), encode(message))

    def _snapshot(self, machine: SeriesMachine) -> None:
        self._store.snapshot(machine.series.path, machine.snapshot())
        self._journalled[machine.series] = 0

    def commit(self, everything: bool = False) -> None:
        store = self._store
        if everything or (store.incomplete and store.may_write):
            for series, machine in self.machines.items():
                if store.incomplete or self._journalled[series]:
                    self._snapshot(machine)
            store.incomplete = False
        store.commit(everything)
        if self._uncovered:
            self._uncovered = False
            self._marks.cover(
                {series.path: machine.seq for series, machine in self.machines.items()}, not store.failing
            )

    @property
    def has_chores(self) -> bool:
        return bool(self._touched)

    def do_chore(self) -> None:
        """One series' deferred learning, and its snapshot if due. Staggered, so that they do not all fall at once."""
        series = next(iter(self._touched))
        del self._touched[series]
        self.machines[series].prepare()
        self._snapshot_past(series, SNAPSHOT_EVERY + zlib.crc32(series.path.encode()) % _STAGGER)

    def snapshot_overdue(self) -> None:
        """For a box too busy to get round to its chores."""
        for series in self._touched:
            self._snapshot_past(series, 2 * SNAPSHOT_EVERY)

    def _snapshot_past(self, series: SeriesId, inputs: int) -> None:
        if self._journalled[series] >= inputs and not self._store.failing:
            self._snapshot(self.machines[series])
