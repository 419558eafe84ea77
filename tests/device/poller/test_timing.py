"""A model device on a model clock. A count is published once, for the span that it covers, or never."""

import asyncio
import random
from pathlib import Path

import pytest

from kerbcast.box.config.controllers import Controller
from kerbcast.clock import HOUR_S, Calendar, parse_time
from kerbcast.poller.follower import Follower, Rounds
from kerbcast.poller.periods import Measured, Period

CONTROLLER = Controller("127.0.0.1", 1, "ntcip-1202", Path(), {"S1": [1]}, "1", True, "km/h")
START = parse_time("2026-06-01T00:00:00Z")


class Model:
    """Each period's count is its place in ``spans``, so that a published one can be traced."""

    name, sequence_oid, modulus, period_object = "", "sequence", 256, "period"

    def __init__(self, length_s, stated_s, keeps=1, zone=None, now=START + 7.3, phase_s=0):
        self.length_s, self.stated_s, self.keeps, self.phase_s, self.now = length_s, stated_s, keeps, phase_s, now
        self.calendar, self.spans, self.kept = zone and Calendar(zone, 60), [], []
        self.restart(250)

    def restart(self, sequence=0):
        """It has an empty period, and counts from now to the next close."""
        self.number, self.opened, self.kept = sequence - 1, self.now, []
        self.close(self.now)

    def close(self, at):
        self.number, end = self.number + 1, self.calendar and int(at) + self.calendar.offset(int(at))
        count = len(self.spans) if at > self.opened else 0
        self.kept = [*self.kept, Period(self.number % 256, end, {1: Measured(count)})][-self.keeps :]
        self.spans.append((self.opened, at))
        self.opened = at

    def wait(self, seconds):
        self.now += seconds
        while (due := self.opened - (self.opened - self.phase_s) % self.length_s + self.length_s) <= self.now:
            self.close(due)

    async def get(self, _, skips_errors):
        self.wait(0.06)
        return {"sequence": self.kept[-1].sequence}

    async def stated_length_s(self):
        return self.stated_s

    async def periods(self, most):
        self.wait(0.2)
        return self.kept[-most:]


class Run:
    def __init__(self, model):
        self.model, self.published, self.saved = model, [], None
        self.restart()

    def restart(self):
        self.follower = Follower(CONTROLLER, self.model, self.saved, self.clock, self.clock)
        self.rounds = Rounds(self.model, [self.follower], self.clock)

    def clock(self):
        return self.model.now

    def poll_for(self, seconds):
        async def poll():
            until = self.model.now + seconds
            while self.model.now < until:
                if changed := await self.rounds.step():
                    self.published += changed[1]
                    self.saved = self.follower.save()
                self.model.wait(self.rounds.pause_s)

        asyncio.run(poll())

    def counts(self):
        """Those that were published, each checked against its true span."""
        counts = [period.detectors[1].flow for period in self.published]
        assert counts == sorted(set(counts))
        for count, period in zip(counts, self.published, strict=True):
            opened, closed = self.model.spans[count]
            starts = self.model.calendar.times_at_wall(period.start) if period.is_local else [period.start]
            assert abs(closed - opened - period.length_s) <= max(0.1 * period.length_s, 2), (period, opened, closed)
            assert min(abs(start - opened) for start in starts) <= 6
        return counts


@pytest.mark.parametrize("zone", [None, "America/Chicago"])
@pytest.mark.parametrize(("length_s", "stated_s"), [(60, 60), (900, 60), (20, 300), (300, None), (30, 0), (3600, 3600)])
def test_the_length_is_timed_and_no_whole_period_is_lost_meanwhile(length_s, stated_s, zone):
    run = Run(Model(length_s, stated_s, zone=zone, phase_s=7))
    run.poll_for(8.5 * length_s)
    assert [count for count in run.counts() if count > 1] == list(range(2, len(run.model.spans)))
    assert not list(run.follower.faults())
    assert any("states a period" in each for each in run.follower.warnings()) == (stated_s not in (None, length_s))


@pytest.mark.parametrize("change", ["2026-03-08T08:00:00Z", "2026-11-01T07:00:00Z"])
def test_no_period_is_lost_when_the_clocks_change(change):
    run = Run(Model(900, 900, zone="America/Chicago", now=parse_time(change) - HOUR_S - 100))
    run.poll_for(2.5 * HOUR_S)
    assert run.counts() == list(range(2, len(run.model.spans)))


@pytest.mark.parametrize("seed", range(40))
def test_any_run_of_outages_restarts_and_new_periods_miscounts_nothing(seed):
    dice = random.Random(seed)
    lengths = [20, 30, 60, 120]
    model = Model(dice.choice(lengths), dice.choice(lengths), dice.choice([1, 4]), dice.choice([None, "Asia/Kolkata"]))
    run = Run(model)
    for _ in range(12):
        run.poll_for(dice.uniform(0.2, 5) * model.length_s)
        mishap = dice.choice(["outage", "outage", "poller restart", "device restart", "new period"])
        model.wait(dice.choice([0.3, 1.2, 3.5, 256, 300]) * model.length_s * (mishap != "new period"))
        if mishap == "device restart":
            model.restart()
        elif mishap == "new period":
            model.wait(model.opened + model.length_s - model.now + 0.01)
            model.length_s = dice.choice(lengths)
            run.poll_for(1.2 * model.length_s)  # a new length whose first close is not seen can pass for the old one
        elif mishap == "poller restart":
            run.restart()
    run.poll_for(8.5 * model.length_s)
    assert run.counts()[-3:] in [
        list(range(last - 2, last + 1)) for last in (len(model.spans) - 2, len(model.spans) - 1)
    ]


def test_a_sensor_s_kept_periods_fill_an_outage():
    run = Run(Model(60, 60, keeps=4))
    run.poll_for(300)
    run.model.wait(200)
    run.restart()
    run.poll_for(75)
    assert [count for count in run.counts() if count > 1] == list(range(2, len(run.model.spans)))


def test_periods_that_do_not_divide_the_hour_are_a_fault():
    run = Run(Model(83, 83))
    run.poll_for(600)
    assert not run.published and "do not divide the hour" in next(run.follower.faults())


def test_with_no_clock_on_either_side_nothing_is_published():
    run = Run(Model(60, 60, now=5000.0))
    run.poll_for(200)
    assert not run.published and "clock is not set" in next(run.follower.faults())


def test_a_device_that_never_closes_a_period_is_a_fault_after_three_stated_ones():
    run = Run(Model(10**9, 60))
    run.poll_for(170)
    assert not list(run.follower.faults()) and "timed" in next(run.follower.warnings())
    run.poll_for(30)
    assert "has stopped closing periods" in next(run.follower.faults()) and not list(run.follower.warnings())
