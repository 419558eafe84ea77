"""Seeded sequences of faults and restarts. `make test-long` runs 10,000."""

import os
import random
from contextlib import suppress
from dataclasses import replace
from functools import cache

import pytest

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, parse_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.snapshot import restore, take_snapshot
from tests.support import series
from tests.support.model_detector import ModelDetector
from tests.support.series import CUT, STEP

SEQUENCES, SHARDS = int(os.environ.get("KERBCAST_SEQUENCES", 240)), 8
RESUMED_WITHIN = 3


@cache
def road():
    """Busy even at night: a lane that reads 0 on an empty road cannot be told from a sound one."""
    history = series.history(days=series.DAYS + 8)
    history = replace(history, values=history.values + 250)
    content = series.train(
        history.between(CUT - 14 * DAY_S, CUT), "auto:without=trees+band-trees+lokrr+local-regression"
    )
    return read_bundle(content, "simulated"), history.readings()[series.DAYS * 96 :]


class Simulation:
    """Two forecasters get the same inputs. One of them is restarted at random."""

    def __init__(self, seed):
        self.dice = dice = random.Random(seed)
        self.bundle, readings = road()
        self.detector = ModelDetector(dice, readings[dice.randrange(96) :])
        self.steady, self.restarted = SeriesForecaster(self.bundle), SeriesForecaster(self.bundle)
        self.live, self.clock, self.quiet = dice.random() < 0.5, 0.0, 0
        self.seq, self.latest, self.story = 0, {}, []

    def give(self, name, *arguments):
        results = []
        for forecaster in (self.steady, self.restarted):
            results.append("refused")
            with suppress(ReadingError):
                getattr(forecaster, name)(*arguments)
                results[-1] = forecaster.messages()
        assert results[0] == results[1], "a restart changed something"
        for message in [] if results[0] == "refused" else results[0]:
            assert message["seq"] == self.seq + 1, "seq repeated or skipped"
            self.seq += 1
            if message["kind"] == "forecast":
                self.latest[parse_time(message["origin"])] = message

    def play(self, burst):
        """One interval of real time, as a live box or a replay would meet it."""
        before = self.steady.time
        self.clock += STEP
        for number, sample in enumerate(burst):
            self.give("take", sample._replace(received=self.clock + number / 100) if self.live else sample)
            if self.dice.random() < 0.04 / len(burst):
                snapshot, self.restarted = take_snapshot(self.restarted), SeriesForecaster(self.bundle)
                restore(self.restarted, snapshot)
        if self.live and self.steady.timeline.wait_s:
            self.give("settle")
        if self.live and self.steady.time == before:
            self.give("silence", 1)
        for origin, message in self.latest.items():
            counted = self.detector.counted.get(origin, ())
            assert message["quality"] != "ok" or message["observed"] in counted, "a wrong count is marked ok"

    def run(self):
        detector, dice = self.detector, self.dice
        for burst in detector.healthy(16):
            self.play(burst)
        for _ in range(dice.randint(1, 4)):
            fault, length = dice.choice(detector.faults()), dice.choice((1, 1, 2, 3, 5, 12))
            self.story.append((fault.__name__, length))
            for burst in fault(length):
                self.play(burst)
            for number, burst in enumerate(detector.healthy(dice.randint(RESUMED_WITHIN, 6)), 1):
                self.latest.clear()
                self.play(burst)
                if number >= RESUMED_WITHIN:
                    assert self.latest.get(detector.time, {}).get("observed") == detector.count, (
                        "forecasts did not resume"
                    )


@pytest.mark.parametrize("shard", range(SHARDS))
def test_forecasts_resume_no_wrong_count_is_ok_seq_never_repeats_and_a_restart_changes_nothing(shard):
    for seed in range(shard, SEQUENCES, SHARDS):
        simulation = Simulation(seed)
        try:
            simulation.run()
        except Exception as error:
            error.add_note(f"seed {seed}, after {simulation.story}")
            raise
