"""When a live box takes a detector for silent, on a simulated clock."""

import json
import os
import random
from collections import Counter

import pytest

from kerbcast.box.config.settings import read_config
from kerbcast.box.faults import Faults, Refusals
from kerbcast.box.readings import Readings
from kerbcast.box.served import ServedSeries
from kerbcast.box.state.side_files import IdKey
from kerbcast.box.state.store import BEFORE_ALL
from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.forecaster.intake.reading import vehicle_key
from kerbcast.mqtt.events import Received
from tests.support import series
from tests.support.series import CUT, STEP, of_kind

SEEDS = int(os.environ.get("KERBCAST_SEQUENCES", 240)) // 20


class Roadside:
    """A box's readings and timers, with no broker. Its own clock is out by ``clock_error_s``."""

    def __init__(self, folder, now, clock_error_s=0, settings=""):
        (folder / "S1.flow.kcb").write_bytes(series.bundle())
        (folder / "box.toml").write_text(
            f'bundles = "."\nstate = "state"\n[broker]\nurl = "mqtt://127.0.0.1"\n{settings}'
        )
        config, self.now, self._error_s = read_config(folder / "box.toml", {}), now, clock_error_s
        self.served = ServedSeries(config.state, config.bundles, config.topics, 10**6, Faults())
        (self.series,) = self.served.load()
        self.readings = Readings(config, self.served.journal, Refusals(), lambda: self.now, IdKey(config.state))
        self.readings.series_changed()

    def wait_until(self, time):
        while self.now < time:
            self.now = min(self.now + 5, time)
            self.readings.check_timers()

    def send(self, at, message, topic="kerbcast/v1/stations/S1/reading"):
        self.wait_until(at)
        self.readings.take(
            Received("broker", None, topic, json.dumps(message).encode(), 0, 1, False, at + self._error_s)
        )

    def messages(self):
        self.served.journal.commit()
        return [json.loads(queued.payload) for queued in self.served.store.waiting(BEFORE_ALL, (), 10**6)]

    def forecasts(self):
        return {parse_time(m["origin"]): m for m in of_kind(self.messages(), "forecast")}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_vehicles_with_no_heartbeat_on_a_road_that_is_quiet_at_night_are_all_counted(tmp_path, seed):
    dice, start, times = random.Random(seed), CUT + 16 * HOUR_S, []
    busy, quiet, time = dice.choice([15, 60]), dice.choice([0.2, 1, 3]), float(start)
    while time < start + 18 * HOUR_S:
        time += dice.expovariate(busy / STEP)
        is_night = 5 * HOUR_S < time - start < 14 * HOUR_S
        if not is_night or dice.random() < quiet / busy:
            times += [time + 2 * i for i in range(dice.choice([1, 1, 1, 2, 6]))]  # some come in platoons
    box = Roadside(tmp_path, start, dice.choice([0, -50 * 365 * DAY_S, 4000]))
    for number, at in enumerate(sorted(times)):
        box.send(at + dice.uniform(0.1, 2), {"kind": "vehicle", "time": at, "id": number})
    box.wait_until(box.now + HOUR_S)
    truth = Counter(int(at) - int(at) % STEP for at in times if start + STEP <= at < start + 18 * HOUR_S)
    first_said = {parse_time(m["origin"]): m["observed"] for m in reversed(of_kind(box.messages(), "forecast"))}
    last_said = box.forecasts()
    assert {at: last_said[at]["observed"] for at in truth} == truth
    assert all(first_said[at] in (count, None) for at, count in truth.items())


@pytest.mark.parametrize(
    ("off_at", "on_at", "doubted"),
    [
        (3, 10 * STEP, [0]),
        (40, 10 * STEP, [0]),
        (200, 650, [0]),
        (STEP, 2 * STEP - 10, [1]),
        (20, 2 * STEP - 20, [0, 1]),
        (100, 250, []),  # a red light
    ],
)
def test_a_count_is_not_ok_if_a_device_with_no_heartbeat_may_have_been_off(tmp_path, off_at, on_at, doubted):
    box, first = Roadside(tmp_path, CUT), CUT + 4 * STEP
    sent = [at for at in range(CUT, first + 3 * STEP + 60, 3) if not off_at < at - first < on_at]
    for at in sent:
        box.send(at, {"kind": "vehicle", "time": at})
    box.wait_until(box.now + HOUR_S)
    counts, said = Counter((at - first) // STEP for at in sent), box.forecasts()
    for number in sorted(counts.keys() & range(-1, 3)):
        message = said[first + number * STEP]
        assert message["observed"] == counts[number]
        assert (message.get("reason") == "incomplete") == (number in doubted)


@pytest.mark.parametrize("cycle_s", [HOUR_S, 6 * HOUR_S])
def test_a_detector_that_uploads_in_batches_is_silent_only_when_a_batch_is_overdue(tmp_path, cycle_s):
    box, size = Roadside(tmp_path, CUT + cycle_s), cycle_s // STEP
    for number, (time, value) in enumerate(series.live(8 * size)):
        box.send(CUT + (number // size + 1) * cycle_s + number % size / 10, {"time": time, "flow": value})
    later = [m for m in box.messages() if parse_time(m["origin"]) >= CUT + 3 * cycle_s]
    assert {m["quality"] for m in of_kind(later, "forecast")} == {"ok"} and not of_kind(later, "detector")
    assert box.readings.batch_s(box.series) == pytest.approx(cycle_s, abs=5)
    box.wait_until(box.now + 1.2 * cycle_s)
    assert of_kind(box.messages(), "detector")[-1]["state"] == "silent"


def test_outages_with_timely_readings_between_them_are_no_batches(tmp_path):
    box = Roadside(tmp_path, CUT)
    for number, (time, value) in enumerate(series.live(48)):
        box.send(max(time + STEP, CUT + (number // 12 * 12 + 5) * STEP), {"time": time, "flow": value})
    assert box.readings.batch_s(box.series) == 0


@pytest.mark.parametrize(("setting", "reason"), [("good", "suspect"), ("unknown", None)])
def test_the_box_s_clock_is_relied_on_as_its_settings_say(tmp_path, setting, reason):
    box = Roadside(tmp_path, CUT, -HOUR_S, f'[health]\nclock = "{setting}"')
    for time, value in series.live(6):
        box.send(time + STEP, {"time": time, "flow": value})
    assert box.forecasts()[CUT + 5 * STEP].get("reason") == reason


def test_a_message_that_cannot_be_read_is_counted_for_its_series_and_spoils_its_interval_through_a_restart(tmp_path):
    box = Roadside(tmp_path, CUT)
    for second in range(0, 3 * STEP + 60, 10):
        box.send(CUT + second, {"kind": "vehicle", "time": "noon" if second == STEP + 300 else CUT + second})
        if second == STEP + 500:
            box.messages()
            box.served.store.close()
            box = Roadside(tmp_path, box.now)
    assert [(m["observed"], m.get("reason")) for m in box.forecasts().values()] == [
        (90, None),
        (89, "incomplete"),
        (90, None),
    ]
    assert box.served.journal.forecasters[box.series].detector.account.dropped == {"malformed": 1}


def test_frigate_s_parked_cars_are_neither_counted_again_nor_a_loss(tmp_path):
    def report(name, began, now):
        after = {"camera": "S1", "id": name, "label": "car", "false_positive": False, "position_changes": 1}
        box.send(now, {"after": after | {"start_time": began, "frame_time": now}}, "frigate/events")

    box = Roadside(tmp_path, CUT, settings='[[input]]\ntopic = "frigate/events"\npreset = "frigate"')
    for second in range(0, 6 * STEP + 60, 5):
        report(second, CUT + second, CUT + second)
        for parked in (0, 1000, 2000, 3000) if second == 5 * STEP + 100 else ():
            report(parked, CUT + parked, CUT + second)
    assert [(m["observed"], m["quality"]) for m in box.forecasts().values()] == [(180, "ok")] * 6


def test_a_plate_cannot_be_found_in_the_database_by_trying_plates(tmp_path):
    box = Roadside(tmp_path, CUT)
    box.send(CUT + 1, {"kind": "vehicle", "time": CUT + 1, "id": "AB12CDE"})
    box.messages()
    (_, journalled), *_ = box.served.store.saved_events("S1/flow")
    plain, key = vehicle_key("AB12CDE"), tmp_path / "state" / "ids.key"
    assert plain not in journalled and IdKey(key.parent).digest(plain) in journalled
    assert IdKey(tmp_path).digest(plain) not in journalled and key.stat().st_mode & 0o077 == 0
