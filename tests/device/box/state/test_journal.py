import json

import pytest

from kerbcast.box.faults import Faults
from kerbcast.box.state.journal import SNAPSHOT_EVERY, Journal
from kerbcast.box.state.side_files import SeqMarks
from kerbcast.box.state.store import BEFORE_ALL, Store
from kerbcast.clock import DAY_S
from kerbcast.forecaster.detector.reading_log import KEPT_DAYS, ROW
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.mqtt.topics import Topics
from tests.support import series
from tests.support.series import CUT, hand_over


class Started:
    """One series on a state folder, as the service would hold it."""

    def __init__(self, folder):
        self.faults = Faults()
        self.store, self.machine = Store(folder, 10**4, self.faults), series.machine()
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
        hand_over(self.machine, successor)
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
    assert first.machine.publisher.day_rows is not None and first.queued()[-1]["kind"] == "forecast"
    BEFORE_THE_CUT[last](first)
    first.store.close()
    second = Started(tmp_path)
    second.idle()
    assert second.queued() == series.feed(series.machine(), readings[:8])
    second.take(readings[8:])
    assert second.queued() == series.feed(series.machine(), readings)


def test_the_log_is_on_disk_and_not_in_memory_and_one_damaged_day_costs_only_itself(tmp_path):
    first, readings = Started(tmp_path), series.live(5 * 96)
    first.take(readings)
    first.journal.commit(everything=True)
    assert not first.machine.log.hand_over_changes()
    first.store._connection.execute("UPDATE readings SET content = zeroblob(99) WHERE day = ?", (CUT // DAY_S + 1,))
    first.store.close()
    second = Started(tmp_path)
    assert series.logged(second.machine) == dict(readings[:96] + readings[192:])
    assert "on 2026-02-10 were damaged" in str(second.faults.current)


def test_the_disk_keeps_a_year_of_each_series_days(tmp_path):
    store = Store(tmp_path, 10, Faults())
    for name, days in (("S1/flow", KEPT_DAYS + 9), ("S2/flow", 3)):
        store.snapshot(name, b"", dict.fromkeys(range(days), bytes(ROW.itemsize)))
    store.commit()
    assert sorted(store.logs.between("S1/flow", 0, 999)) == list(range(9, KEPT_DAYS + 9))
    assert len(store.logs.between("S2/flow", 0, 999)) == 3
