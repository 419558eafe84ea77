"""Routes on real boxes, through a real broker."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support import route, series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.route import NAMES
from tests.support.series import CUT, STEP

ROUNDS = route.live(16, CUT + 26 * STEP)


@pytest.fixture
def serving(new_box, real_broker):
    def start(name, bundles, *settings):
        box = new_box(real_broker.url, *settings, name=name)
        (box.bundles / "S1.flow.kcb").unlink()
        for content in bundles:
            box.install(content)
        return box.start()

    return start


def replayed(tmp_path, text):
    (folder := tmp_path / "all").mkdir(exist_ok=True)
    for name, content in {"R": route.bundle(), **{name: route.station_bundle(name) for name in NAMES}}.items():
        (folder / f"{name}.kcb").write_bytes(content)
    (tmp_path / "live").write_text(text)
    done = kerbcast("replay", "--bundles", folder, tmp_path / "live")
    return [message for message in map(json.loads, done.out.splitlines()) if message["station"] == "R"]


def send(client, rounds):
    for time, speeds in rounds:
        for name, speed in speeds.items():
            client.publish(f"kerbcast/v1/stations/{name}/reading", series.payload(time, speed, "speed"))


def trips(messages):
    return [
        (each["origin"], each["trips"], each["sign"], each["queues"]) for each in series.of_kind(messages, "forecast")
    ]


def test_two_boxes_and_a_centre_give_replay_s_trips_though_each_is_killed(serving, real_broker, new_client, tmp_path):
    expected, client = replayed(tmp_path, route.lines(ROUNDS)), new_client(real_broker)
    serving("west", map(route.station_bundle, NAMES[:3]))
    east, centre = serving("east", map(route.station_bundle, NAMES[3:])), serving("centre", [route.bundle()])
    send(client, ROUNDS[:5])
    client.expect(5, "R", "travel_time")
    east.kill()
    send(client, ROUNDS[5:10])
    client.expect(10, "A3", "speed")
    centre.kill()
    east.start()
    send(client, ROUNDS[10:12])
    centre.start()
    send(client, ROUNDS[12:])
    assert len(trips(expected)) == 16 and trips(client.expect(len(expected), "R", "travel_time")) == trips(expected)
    status = centre.until(lambda status: status["series"][0]["seq"] == len(expected))
    assert [section["station"] for section in status["series"][0]["route"]] == NAMES and not status["refused"]
    series.schema("status").validate(status)


def test_a_box_feeds_its_own_route_and_loses_nothing_to_a_kill(serving, real_broker, new_client, tmp_path):
    expected, client = replayed(tmp_path, route.lines(ROUNDS)), new_client(real_broker)
    box = serving("box", [route.bundle(), *map(route.station_bundle, NAMES)])
    time, speeds = ROUNDS[6]
    send(client, [*ROUNDS[:6], (time, dict(list(speeds.items())[:2]))])
    wait_for(lambda: len(series.of_kind(client.messages("A2", "speed"), "forecast")) == 7)
    box.kill()
    send(client, ROUNDS[6:])
    box.start()
    assert client.expect(len(expected), "R", "travel_time") == expected


def test_after_the_grace_period_a_dead_box_s_stations_are_estimated_and_later_corrected(
    serving, real_broker, new_client
):
    client, centre = new_client(real_broker), serving("centre", [route.bundle()], "[health]\ngrace_s = 1")
    serving("west", map(route.station_bundle, NAMES[:4]))
    (east := serving("east", map(route.station_bundle, NAMES[4:]))).kill()
    send(client, ROUNDS[4:8])
    found = wait_for(
        lambda: len(found := series.of_kind(client.messages("R", "travel_time"), "forecast")) == 4 and found
    )
    assert all(each["estimated"] == ["A5", "A6"] for each in found)
    centre.until_fault("no forecast has come from A5, A6")
    client.publish("kerbcast/v1/stations/A5/speed/forecast", json.dumps({"kind": "status"}))
    centre.until(lambda status: "not a forecast message" in (status["last_refusal"] or ""))
    east.start()
    sums = [sum(5400 / speed for speed in speeds.values()) for _, speeds in ROUNDS[4:8]]

    def logged():
        return [float(line.split(",")[3]) for line in kerbcast("export", "--state", centre.state).out.splitlines()[1:]]

    wait_for(lambda: logged() == pytest.approx(sums, abs=0.06), logged)
    centre.until(lambda status: not any("A5, A6" in fault for fault in status["faults"]))


def test_replay_serves_a_route_from_a_file_of_one_station_after_another(tmp_path):
    rows = (f"{series.format_time(time)},{name},{speeds[name]}\n" for name in NAMES for time, speeds in ROUNDS)
    assert replayed(tmp_path, "time,station,speed\n" + "".join(rows)) == replayed(tmp_path, route.lines(ROUNDS)) != []


@pytest.mark.parametrize(
    "sample", sorted(Path(__file__).parents[2].glob("released/corridor-*")), ids=lambda path: path.name
)
def test_a_released_route_s_state_goes_on_from_the_middle_of_an_interval(sample, real_broker, new_box, new_client):
    box, client = new_box(real_broker.url), new_client(real_broker)
    (box.bundles / "S1.flow.kcb").unlink()
    shutil.copy(sample / "R.travel_time.kcb", box.bundles)
    shutil.copytree(sample / "state", box.state)
    assert box.start().status()["faults"] == []
    heard, expected = json.loads((sample / "next.json").read_text()).values()
    for message in heard:
        client.publish("kerbcast/v1/stations/{station}/{variable}/forecast".format(**message), json.dumps(message))
    (found,) = wait_for(lambda: [m for m in client.messages("R", "travel_time") if m["seq"] == expected["seq"]])
    for key in ("origin", "observed", "quality", "queues", "estimated"):
        assert found[key] == expected[key]
    assert [each["id"] for each in found["incidents"]] == [each["id"] for each in expected.get("incidents", [])]
    for ours, theirs in zip(found["forecasts"], expected["forecasts"], strict=True):
        assert ours["value"] == pytest.approx(theirs["value"], rel=1e-3)
