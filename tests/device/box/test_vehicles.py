"""Single vehicles over a real broker."""

import csv
import json
import random
import time

import pytest

from kerbcast.box.config.settings import read_config
from kerbcast.clock import Calendar, format_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.vehicles import Count, VehicleCounter
from kerbcast.mqtt.events import Received
from tests.support import series
from tests.support.box import in_process, wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT, STEP

VEHICLE = "kerbcast/v1/stations/S1/vehicle"


def observed(client):
    return {m["origin"]: m["observed"] for m in series.of_kind(client.messages(), "forecast")}


def test_the_box_counts_as_the_office_does_through_repeats_and_a_kill(real_broker, new_box, new_client, tmp_path):
    dice = random.Random(1)
    times = sorted(CUT + dice.randrange(8 * STEP) for _ in range(900))
    (tmp_path / "log.csv").write_text("time\n" + "".join(f"{format_time(at)}\n" for at in times))
    office = kerbcast("ingest", tmp_path / "log.csv", "--timezone", "UTC", "--vehicles", "--interval", "15m").out
    sent = [json.dumps({"time": format_time(at), "id": f"PLATE{i}"}) for i, at in enumerate(times)]
    for i in range(0, len(sent) - 1, 7):
        sent[i : i + 2] = sent[i + 1], sent[i]  # one overtakes another
    box, client = new_box(real_broker.url).start(), new_client(real_broker)
    client.publish(VEHICLE, *(each for payload in sent[:500] for each in [payload] * dice.choice([1, 1, 2])))
    box.kill()
    client.publish(VEHICLE, *sent[480:])
    client.publish(VEHICLE, json.dumps({"kind": "heartbeat", "time": CUT + 8 * STEP}))
    box.start()
    client.forecast_from(CUT + 7 * STEP)
    assert observed(client) == {row["time"]: float(row["value"]) for row in csv.DictReader(office.splitlines())}
    box.stop()
    kept = b"".join(path.read_bytes() for path in box.state.rglob("*") if path.is_file())
    assert b"PLATE" not in kept + json.dumps(client.received).encode() + box.log.encode()


def test_vehicles_that_the_broker_sends_again_cost_no_count_however_many_they_are(
    real_broker, new_box, new_client, monkeypatch
):
    sent = [json.dumps({"time": CUT + at, "id": at}) for at in range(5, 6 * STEP, 10)]
    box, client = new_box(real_broker.url), new_client(real_broker)
    monkeypatch.setattr(Received, "acknowledge", lambda _: None)  # as if it died with its answers still unsent
    with in_process(box):
        wait_for(lambda: client.of_kind("status"))
        client.publish(VEHICLE, *sent[:320])
        client.forecast_from(CUT + 2 * STEP)
    client.publish(VEHICLE, *sent[320:], json.dumps({"kind": "heartbeat", "time": CUT + 6 * STEP}))
    box.start()
    client.forecast_from(CUT + 5 * STEP)
    assert list(observed(client).values()) == [90] * 6
    assert box.status()["series"][0]["inputs"]["dropped"] == {}


def test_a_quiet_road_is_0_and_a_dead_camera_is_missing(real_broker, new_box, new_client):
    new_box(real_broker.url).start()
    client = new_client(real_broker)
    beats = [*range(0, 2 * STEP + 1, 60), *range(4 * STEP, 5 * STEP + 1, 60)]
    series.schema("vehicle").validate(vehicle := {"kind": "vehicle", "time": format_time(CUT + 5), "speed": 40})
    client.publish(VEHICLE, json.dumps(vehicle))
    client.publish(VEHICLE, *(json.dumps({"kind": "heartbeat", "time": CUT + at}) for at in beats))
    client.forecast_from(CUT + 4 * STEP)
    assert [observed(client).get(format_time(CUT + i * STEP)) for i in range(5)] == [1, 0, None, None, 0]


def test_frigate_counts_each_moving_vehicle_once(real_broker, new_box, new_client):
    def event(kind, name, second, label="car", moved=1):
        after = {"id": name, "camera": "S1", "label": label, "start_time": CUT + second + 0.5}
        return json.dumps({"type": kind, "after": after | {"false_positive": False, "position_changes": moved}})

    new_box(real_broker.url, '[[input]]\ntopic = "frigate/events"\npreset = "frigate"').start()
    client = new_client(real_broker)
    for i in range(17):
        moving = [event("new", f"a{i}", 60 * i, moved=0), *(event(k, f"a{i}", 60 * i) for k in ("update", "end"))]
        others = [event("new", f"walker{i}", 60 * i, "person"), event("update", f"parked{i}", 60 * i, moved=0)]
        client.publish("frigate/events", *moving, *others)
    assert client.forecast_from(CUT)["observed"] == 15


def test_a_radar_s_reports_of_one_vehicle_are_one_vehicle():
    counter = VehicleCounter(Calendar.around(CUT, "UTC", STEP))
    for second in range(0, STEP, 10):
        for report in range(8):
            assert not counter.vehicle(CUT + second + report / 4, 50 + report, "radar", same_within_s=1)
    assert counter.heartbeat(CUT + STEP) == [Count(CUT, 90, 57, inputs=90)]


def test_omnipresense_is_stamped_by_the_box_in_its_own_unit(tmp_path):
    text = 'box = "b"\nbundles = "."\nstate = "."\n[broker]\nurl = "mqtt://127.0.0.1"\n[[input]]\n'
    (tmp_path / "box.toml").write_text(text + 'topic = "radar"\npreset = "omnipresense"\nstation = "S1"')
    (source,), now = read_config(tmp_path / "box.toml", {}).inputs, int(time.time())
    found = dict(source.parse("radar", b'{"time":"12.1","unit":"mph","DetectedObjectVelocity":"-31.5"}', now, 1))
    speed = found["S1", "speed"]
    assert (speed.time, speed.value, speed.unit, speed.same_within_s) == (now, 31.5, "mph", 1)


def test_a_flood_is_refused_past_the_limit():
    counter = VehicleCounter(Calendar.around(CUT, "UTC", 60))
    for _ in range(6 * 2400 // 60):  # six full lanes
        counter.vehicle(CUT, 50)
    with pytest.raises(ReadingError, match="limit"):
        [counter.vehicle(CUT, 50) for _ in range(10_000)]


@pytest.mark.parametrize("ending", ["the log ends", "it is overdue", "it comes back a day later"])
def test_one_event_at_the_instant_that_a_device_stops_makes_no_interval(ending):
    counter = VehicleCounter(Calendar.around(CUT, "UTC", STEP))
    counts = [count for second in range(0, STEP + 1, 20) for count in counter.vehicle(CUT + second, 50)]
    for second in range(0, 200, 20) if ending == "it comes back a day later" else ():
        counts += counter.vehicle(CUT + 86_400 + second, 50)
    counts += counter.overdue(2) if ending == "it is overdue" else counter.finish()
    assert [(each.start, each.vehicles) for each in counts if each.vehicles >= 0] == [(CUT, 45)]


@pytest.mark.parametrize("per_interval", [0.5, 5, 30, 400])
def test_chance_pauses_in_traffic_cast_no_doubt_on_a_count(per_interval):
    dice, counter = random.Random(1), VehicleCounter(Calendar.around(CUT, "UTC", STEP))
    time, counts = float(CUT), []
    while (time := time + dice.expovariate(per_interval / STEP)) < CUT + 200 * STEP:
        counts += counter.vehicle(time, 50)
    assert len(counts) > 50 and not any(count.may_be_short for count in counts)


def test_a_pause_that_heartbeats_vouch_for_casts_no_doubt_on_a_count():
    counter, counts = VehicleCounter(Calendar.around(CUT, "UTC", STEP)), []
    for second in range(0, 2 * STEP + 1, 5):
        counts += counter.heartbeat(CUT + second) if second % 300 == 0 else []
        counts += counter.vehicle(CUT + second, 50) if second < STEP + 50 else []
    assert [(count.vehicles, count.may_be_short) for count in counts] == [(180, False), (10, False)]


def test_the_office_names_a_count_that_a_pause_may_have_cut_short(tmp_path):
    times = [at for at in range(CUT, CUT + 4 * STEP, 3) if not 200 < at - CUT - 2 * STEP < 650]
    (tmp_path / "log.csv").write_text("time\n" + "".join(f"{format_time(at)}\n" for at in times))
    office = kerbcast("ingest", tmp_path / "log.csv", "--timezone", "UTC", "--vehicles", "--interval", "15m")
    assert [float(row["value"]) for row in csv.DictReader(office.out.splitlines())] == [300, 300, 150, 300]
    assert "1 intervals may be short" in office.err and format_time(CUT + 2 * STEP) in office.err
