import json

import pytest

from kerbcast.box.faults import Faults
from kerbcast.box.mqtt.topics import Topics
from kerbcast.box.state.journal import SNAPSHOT_EVERY, Journal
from kerbcast.box.state.seq_marks import SeqMarks
from kerbcast.box.state.store import BEFORE_ALL, Store
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.snapshot import restore, take_snapshot
from tests.support import series


class Started:
    """One series on a state folder, as the service would hold it."""

    def __init__(self, folder):
        self.store, self.machine = Store(folder, 10**4, Faults()), series.machine()
        self.journal = Journal(self.store, SeqMarks(folder, Faults()), Topics().output, Faults())
        assert self.journal.adopt(self.machine)

    def take(self, readings, idle=True):
        for reading in readings:
            self.machine.take(Sample(*reading))
            self.journal.note(self.machine, Sample(*reading))
            if idle:
                self.idle()
            self.journal.commit()

    def idle(self):
        while self.journal.has_deferred_work:
            self.journal.do_deferred_work()
        self.journal.commit()

    def swap_bundle(self):
        successor = series.machine()
        restore(successor, take_snapshot(self.machine))
        self.journal.replace(successor)
        self.journal.commit()

    def queued(self):
        return [json.loads(queued.payload) for queued in self.store.waiting(BEFORE_ALL, (), 10**4)]


def test_a_restart_replays_a_bounded_number_of_inputs(tmp_path):
    first, readings = Started(tmp_path), series.live(1010)
    first.take(readings[:1000])
    first.store.close()
    second = Started(tmp_path)
    assert 0 < len(second.store.saved_events("S1/flow")) < 1.6 * SNAPSHOT_EVERY  # a quarter more for the day curves
    assert series.feed(second.machine, readings[1000:]) == series.feed(first.machine, readings[1000:])


BEFORE_THE_CUT = {
    "nothing": lambda box: None,
    "its turn": Started.idle,
    "its turn, but no commit": lambda box: box.journal.post_day_curves(),
    "a snapshot": lambda box: box.journal.commit(everything=True),
    "a new bundle": Started.swap_bundle,
    "a repeat": lambda box: box.take(series.live(1), idle=False),
}


@pytest.mark.parametrize("last", BEFORE_THE_CUT)
@pytest.mark.parametrize("idle", [True, False])
def test_a_power_cut_neither_loses_nor_repeats_a_day_curve_that_was_waiting(tmp_path, last, idle):
    first, readings = Started(tmp_path), series.live(12)
    first.take(readings[:7], idle)
    first.take(readings[7:8], idle=False)
    assert first.machine.day_due and first.queued()[-1]["kind"] == "forecast"
    BEFORE_THE_CUT[last](first)
    first.store.close()
    second = Started(tmp_path)
    second.idle()
    assert second.queued() == series.feed(series.machine(), readings[:8])
    second.take(readings[8:])
    assert second.queued() == series.feed(series.machine(), readings)
