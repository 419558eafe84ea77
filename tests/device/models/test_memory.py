"""What is done to save memory and time changes no message."""

import sys

import pytest

from kerbcast.box import memory
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.kernels.layout import FAST, NOISE
from kerbcast.models import stack
from kerbcast.models.bank import KEEP_DAYS, Bank
from kerbcast_tools.demo.synthetic import START
from tests.support import series
from tests.support.series import CUT


@pytest.mark.parametrize("interval_s", [900, 300])
def test_giving_memory_back_and_fusing_change_nothing(monkeypatch, interval_s):
    history, day = series.history(days=52, interval_s=interval_s), DAY_S // interval_s
    content, readings = series.train(history.between(0, CUT)), history.between(CUT, LAST_TIME).readings()

    def run():
        box = series.machine(content)
        messages = series.feed(
            box, readings[:20] + readings[21 : 6 * day] + readings[20:21] + readings[6 * day : 12 * day]
        )
        box.reset(CUT + DAY_S)
        messages += box.messages() + series.feed(box, readings[day + 1 : 2 * day])
        return messages, box.learned.bank.tracks[[FAST, NOISE], 14 * day : 20 * day].any()

    lean, still_held = run()
    assert not still_held or sys.platform != "linux"
    monkeypatch.setattr(Bank, "shed", lambda _: None)
    monkeypatch.setattr(stack, "fuse_members", lambda *_: None)
    assert run() == (lean, True)


def test_series_take_turns_to_evict_their_oldest_days():
    history, turns = series.history(days=KEEP_DAYS + 9), set()
    for station in "abc":
        bank = series.machine(series.renamed(series.bundle(), station)).learned.bank
        year = history.between(CUT, START + KEEP_DAYS * DAY_S)
        bank.put_many(year.times, year.values)
        for time, value in history.between(START + KEEP_DAYS * DAY_S, LAST_TIME).readings():
            bank.put(time, value)
            assert not bank.dropped  # no reading has had to
            bank.make_room()
            if bank.dropped:
                turns.add(time)
                break
    assert len(turns) == 3


def test_more_series_than_the_unit_allows_are_warned_of(tmp_path):
    (tmp_path / "memory.max").write_text(f"{2**30}\n")
    assert memory.allowed_bytes(tmp_path) == 2**30
    assert not memory.shortage([60] * 100, 2**30) + memory.shortage([900] * 500, 2**30)
    assert "raise the unit's MemoryMax" in memory.shortage([60] * 130, 2**30)[0]
