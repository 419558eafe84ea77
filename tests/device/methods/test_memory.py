"""What is done to save memory and time changes no message."""

import sys

import numpy as np
import pytest

from kerbcast.bank.bank import KEEP_DAYS, Bank
from kerbcast.box import operating_system
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.kernels.layout import EXPECTED, FAST, FILLED, NOISE, SLOW
from kerbcast.methods.lokrr import Lokrr
from kerbcast_tools.demo.synthetic import START
from tests.support import series
from tests.support.series import CUT


@pytest.mark.parametrize("interval_s", [900, 300])
def test_giving_memory_back_changes_nothing(monkeypatch, interval_s):
    history, day = series.history(days=52, interval_s=interval_s), DAY_S // interval_s
    content, readings = series.train(history.between(0, CUT)), history.between(CUT, LAST_TIME).readings()

    def run():
        box = series.machine(content)
        messages = series.feed(
            box, readings[:20] + readings[21 : 6 * day] + readings[20:21] + readings[6 * day : 12 * day]
        )
        box.reset(CUT + DAY_S)
        messages += box.messages() + series.feed(box, readings[day + 1 : 2 * day])
        return messages, box.model.bank.tracks[[FAST, NOISE], 14 * day : 20 * day].any()

    lean, still_held = run()
    assert not still_held or sys.platform != "linux"
    monkeypatch.setattr(Bank, "shed", lambda _: None)
    monkeypatch.setattr(Bank, "look_ahead", lambda _: None)
    monkeypatch.setattr(Bank, "plain_next", property(lambda _: None, lambda *_: None), raising=False)
    assert run() == (lean, True)


@pytest.mark.parametrize("gap_days", range(14, 18))
def test_a_long_gap_is_cut_the_same_after_tomorrow_has_been_laid_out(monkeypatch, gap_days):
    def run():
        readings = series.live(92) + series.live(8, start=CUT + gap_days * DAY_S)
        return series.feed(box := series.machine(), readings), box.model.bank.days.tolist()

    ahead = run()
    monkeypatch.setattr(Bank, "look_ahead", lambda _: None)
    assert run() == ahead


@pytest.mark.parametrize("steps", [0, 1, 2, 99])
def test_an_eviction_comes_in_steps_and_a_reading_may_arrive_after_any_of_them(steps):
    history, box = series.history(days=KEEP_DAYS + 15), series.machine()
    year, bank = history.between(CUT, START + (KEEP_DAYS + 13) * DAY_S), box.model.bank
    bank.put_many(year.times, year.values)
    box.model.rewind(bank.time_of(bank.head))
    readings = history.between(int(year.times[-1]) + 1, LAST_TIME).readings()[:3]
    series.feed(box, readings[:1])
    box.prepare_a_little()  # the day message comes first
    more_to_do = [box.prepare_a_little() for _ in range(steps)]
    assert all(more_to_do[:4]) and not any(more_to_do[10:]) and bool(bank.dropped) == bool(steps)
    series.feed(box, readings[1:])
    afresh = Bank(box.task, read_bundle(series.bundle(), "test").parts["bank"])
    afresh.load(bank.save())
    for track, first in ((EXPECTED, bank.margin), (FILLED, bank.margin), (SLOW, bank.head - 96)):
        assert np.array_equal(bank.tracks[track, first : bank.head + 1], afresh.tracks[track, first : bank.head + 1])


def test_series_take_turns_to_evict_their_oldest_days():
    history, turns = series.history(days=KEEP_DAYS + 16), set()
    for station in "abc":
        bank = series.machine(series.renamed(series.bundle(), station)).model.bank
        year = history.between(CUT, START + KEEP_DAYS * DAY_S)
        bank.put_many(year.times, year.values)
        for time, value in history.between(START + KEEP_DAYS * DAY_S, LAST_TIME).readings():
            bank.put(time, value)
            assert not bank.dropped  # no reading has had to
            while bank.make_some_room():
                pass
            if bank.dropped:
                turns.add(time)
                break
    assert len(turns) == 3


def test_more_series_than_the_unit_allows_are_warned_of(tmp_path):
    (tmp_path / "memory.max").write_text(f"{2**30}\n")
    assert operating_system.allowed_bytes(tmp_path) == 2**30
    assert not operating_system.shortage([60] * 100, 2**30) + operating_system.shortage([900] * 500, 2**30)
    assert "raise the unit's MemoryMax" in operating_system.shortage([60] * 130, 2**30)[0]


def test_a_lokrr_kernel_is_solved_again_once_a_quarter_of_its_window_is_new():
    box = series.machine()
    solved = next(each for each in box.model.stack.members if isinstance(each, Lokrr)).kernels.solved
    built_at, readings = box.model.bank.head, series.live(9 * 96)
    series.feed(box, readings[: 7 * 96 - 2])  # the bundle's window holds about four weeks
    assert (solved == built_at).all()
    series.feed(box, readings[7 * 96 - 2 :])
    assert (solved > built_at).all()
