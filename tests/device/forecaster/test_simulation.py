"""Seeded sequences of overlapping faults, restarts, swaps and rollbacks. `make test-long` runs 10,000."""

import os
import random
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from msgspec import structs

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.detector.timeline import Timeline
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from tests.support import series
from tests.support.model_detector import CLOCK, KINDS, LINK, SENSOR, ModelDetector
from tests.support.series import CUT, STEP, hand_over

SEQUENCES, SHARDS = int(os.environ.get("KERBCAST_SEQUENCES", 240)), 8
RESUMED_WITHIN = 4  # three prove a clock to have gone back, and a fourth where a backlog would look the same
NEED_THE_PROFILE = ("unsized samples", "unnamed lanes")
LENGTHS = (1, 1, 2, 3, 5, 12)


@cache
def road(kind):
    """Bundles by name, and live readings. It is busy even at night: a lane that reads 0 on an empty road cannot be
    told from a sound one."""
    history = series.history("speed" if kind == "speeds" else "flow", days=series.DAYS + 8)
    if kind != "speeds":
        history = replace(history, values=np.rint((history.values + 250) / (8 if kind == "vehicles" else 1)))
    past = history.between(CUT - 14 * DAY_S, CUT)
    histories = {
        "first": past,
        "rebuilt": history.between(CUT - 13 * DAY_S, CUT),
        "too high": replace(past, values=past.values * 3),
        "too low": replace(past, values=np.rint(past.values / 10)),
        "hourly": past.coarsened(HOUR_S),
    }
    model = "auto:without=trees+band-trees+lokrr+local-regression"
    bundles = {name: read_bundle(series.train(each, model), name) for name, each in histories.items()}
    return bundles, history.readings()[series.DAYS * 96 :]


class Simulation:
    """Two forecasters get the same inputs and the same bundles. One of them is restarted at random."""

    def __init__(self, seed):
        self.dice = dice = random.Random(seed)
        kind = dice.choice(KINDS)
        self.bundles, readings = road(kind)
        self.detector, self.bundle = ModelDetector(dice, kind, readings[dice.randrange(96) :]), self.bundles["first"]
        self.steady, self.restarted = SeriesForecaster(self.bundle), SeriesForecaster(self.bundle)
        self.live, self.clock, self.sent = dice.random() < 0.5, 0.0, 0
        self.seq, self.moves, self.latest, self.story = 0, 0, {}, [kind]
        self.mixed_up = set()  # times at which a wrong clock and another fault may have joined two intervals' parts

    def give(self, name, *arguments):
        results, outcomes = [], []
        for forecaster in (self.steady, self.restarted):
            results.append("refused")
            with suppress(ReadingError):
                outcomes.append(getattr(forecaster, name)(*arguments))
                results[-1] = forecaster.messages()
        assert results[0] == results[1] and outcomes[:1] == outcomes[1:], "a restart changed something"
        moved = outcomes[0].moved if outcomes and name in ("take", "silence", "settle") else 0
        self.moves += moved
        bank = self.steady.model.bank
        if name == "take" and moved:
            assert bank.time_of(bank.head) == self.steady.time, "the bank goes on past the newest reading"
        self.sent += name == "take"
        account = self.steady.detector.account
        assert account.received == self.sent and account.waiting == self.steady.detector.waiting, (
            "the inputs do not add up"
        )
        for message in [] if results[0] == "refused" else results[0]:
            assert message["seq"] == self.seq + 1, "seq repeated or skipped"
            self.seq += 1
            if message["kind"] == "forecast" and message["interval_s"] == STEP:
                self.latest[parse_time(message["origin"])] = message

    def taken_over(self, forecaster):
        """One of the two goes through a snapshot even at a swap, as if the box had been off at the time."""
        successor = SeriesForecaster(self.bundle)
        if forecaster is self.restarted:
            successor.restore(series.snapshot_of(forecaster), forecaster.log)
        else:
            hand_over(forecaster, successor)
        return successor

    def swap(self, name):
        self.story.append(name)
        self.bundle = self.bundles[name]
        self.steady, self.restarted = self.taken_over(self.steady), self.taken_over(self.restarted)
        # What a second intake had gathered beside an hourly bundle is counted once more.
        assert 0 <= self.steady.detector.account.received - self.sent <= self.steady.detector.waiting, (
            "a swap lost count of the inputs"
        )
        self.sent = self.steady.detector.account.received

    def progress(self):
        """A live box's silence timer starts again whenever one of these moves."""
        return self.moves, self.steady.detector.intake.vehicles.newest

    def play(self, number=0, faults=()):
        """One interval of real time, as a live box or a replay would meet it."""
        burst, before = self.detector.play(number, faults), self.progress()
        self.clock += STEP
        for count, sample in enumerate(burst):
            self.give("take", structs.replace(sample, received=self.clock + count / 100) if self.live else sample)
            if self.dice.random() < 0.04 / len(burst):
                self.restarted = self.taken_over(self.restarted)
        if self.live and self.steady.detector.timeline.wait_s:
            self.give("settle")
        if self.live and self.progress() == before and self.steady.interval_s == STEP:
            self.give("silence", 1)
        for origin, message in self.latest.items():
            counted = [pytest.approx(value) for value in self.detector.stamped.get(origin, ())]
            assert message["quality"] != "ok" or message["observed"] in counted, "a wrong count is marked ok"

    def choose_faults(self):
        """One fault, or one at each of two stages, which overlap."""
        dice, faults = self.dice, []
        for stage in dice.sample((CLOCK, SENSOR, LINK), counts=(1, 3, 2), k=dice.choice((1, 1, 2))):
            if stage not in (fault.stage for fault in faults):
                first = dice.choice(faults[0].intervals) if faults else 0
                faults.append(self.detector.choose_fault(stage, range(first, first + dice.choice(LENGTHS))))
        # Counts that do not say that they are parts are told by the profile, at their own time of day.
        needs_profile = [fault for fault in faults if fault.name in NEED_THE_PROFILE]
        # A running total rests on the one before it, so it cannot also be wrongly stamped, and late or spoilt.
        of_the_clock = [fault for fault in faults if fault.stage == CLOCK and self.detector.kind == "totals"]
        return needs_profile or of_the_clock or faults

    def mirrors_a_gap(self, fault):
        """A clock that goes back by just the length of an earlier gap looks like one that was ahead, and is mended."""
        gaps_s = np.diff([CUT - STEP, *sorted(self.detector.sound)]) - STEP
        return fault.stage == CLOCK and bool((abs(gaps_s + fault.setting) <= STEP).any())

    def episode(self):
        dice = self.dice
        while any(map(self.mirrors_a_gap, faults := self.choose_faults())):
            pass
        self.story.append(faults)
        length = max(fault.intervals.stop for fault in faults)
        wrong_bundle = dice.choice(("too high", "too low", "rebuilt")) if dice.random() < 0.25 else None
        if wrong_bundle and faults[0].name in NEED_THE_PROFILE:
            wrong_bundle = "rebuilt"
        swap_at, began = dice.randrange(length), self.detector.time + STEP
        for number in range(length):
            if wrong_bundle and number == swap_at:
                self.swap(wrong_bundle)
            self.play(number, faults)
        if wrong_bundle:
            self.swap("first")
        for number in range(1, RESUMED_WITHIN * len(faults) + dice.randint(1, 3)):
            self.latest.clear()
            self.play()
            if number > RESUMED_WITHIN * len(faults) - (faults[0].stage != CLOCK) * 2:
                observed = self.latest.get(self.detector.time, {}).get("observed")
                assert observed == pytest.approx(self.detector.value), "forecasts did not resume"
        self.excuse_ambiguous_times(faults, began)

    def excuse_ambiguous_times(self, faults, began):
        """A wrong clock is undone exactly, unless it is out by too little for three readings to prove it, or another
        fault or an equal value hides where it ended. Then the times that it stamped, or were delayed, may be lost."""
        detector, clock = self.detector, next((fault for fault in faults if fault.stage == CLOCK), None)
        if clock is None:
            return
        episode = range(began, began + (max(fault.intervals.stop for fault in faults) + RESUMED_WITHIN) * STEP, STEP)
        times = {time + shift for time in episode for shift in (0, clock.setting)}
        stamped = [detector.stamped.get(time, ()) for time in times]
        if len(faults) > 1 or clock.setting == 2 * STEP or any(len(set(each)) < len(each) for each in stamped):
            detector.sound -= times
            self.mixed_up |= times if len(faults) > 1 else set()

    def hourly_bundle(self):
        self.swap("hourly")
        for _ in range(self.dice.choice(LENGTHS)):
            self.play()
        self.swap("first")
        for _ in range(RESUMED_WITHIN):
            self.play()

    def check_log_and_bank(self):
        detector, rows = self.detector, self.steady.log.rows()
        assert np.array_equal(rows, self.restarted.log.rows()), "a restart changed the log"
        assert self.steady.detector.account == self.restarted.detector.account, "a restart changed the accounts"
        rows = rows[rows["span_s"] == STEP]
        whole = {time: value for time, value, _, estimated, _ in rows.tolist() if not estimated}
        for time, value in whole.items():
            true = [*detector.stamped.get(time, ()), detector.truth.get(time)]
            assert pytest.approx(value) in true or time in self.mixed_up, f"the log has a wrong count at {time}"
        for time in detector.sound:
            assert whole.get(time) == pytest.approx(detector.truth[time]), f"the log lacks the count at {time}"
        logged = {time: value for time, value, *_ in rows.tolist() if time >= CUT and value}
        doubted = self.steady.model.doubt.is_disbelieved(np.array(list(logged), np.int64))
        logged = {time: value for (time, value), is_out in zip(logged.items(), doubted, strict=True) if not is_out}
        banked = {time: value for time, value in series.banked(self.steady).items() if value}  # zeros may be a fault
        step = self.steady.model.bank.step
        assert banked == pytest.approx(logged, abs=step), "the bank is not what the log has"
        assert self.steady.model.time == detector.time, "the bank does not end at the newest reading"

    def run(self):
        for _ in range(16):
            self.play()
        for _ in range(self.dice.randint(1, 4)):
            self.hourly_bundle() if self.dice.random() < 0.1 else self.episode()
            self.check_log_and_bank()


def run_sequences(seeds):
    for seed in seeds:
        simulation = Simulation(seed)
        try:
            simulation.run()
        except Exception as error:
            error.add_note(f"seed {seed}, after {simulation.story}")
            raise


@pytest.mark.parametrize("shard", range(SHARDS))
def test_the_log_and_bank_hold_what_was_counted_no_wrong_count_is_ok_and_a_restart_changes_nothing(shard):
    run_sequences(range(shard, SEQUENCES, SHARDS))


@pytest.mark.parametrize("method", ["correct", "end_silence"])
def test_the_simulation_fails_if_estimates_are_never_corrected_or_silence_is_never_wound_back(monkeypatch, method):
    monkeypatch.setattr(Timeline, method, lambda *_: None)
    with pytest.raises(AssertionError, match=r"log|bank|resume"):
        run_sequences(range(240))


def test_strays_that_were_given_up_stay_so_when_a_later_fault_is_as_large():
    run_sequences([876, 8077, 9324])
