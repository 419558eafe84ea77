"""From Debian's snmpd, through the poller and a broker, to forecasts."""

import asyncio
import json
import time

import pytest

from kerbcast.box.config.settings import read_config
from kerbcast.clock import format_time, parse_time
from kerbcast.files import write_atomically
from kerbcast.poller import ntcip1202, ntcip1209, snmp
from kerbcast.poller.follower import Follower, Rounds
from tests.device.poller.conftest import DETECTORS, SENSOR
from tests.support import series
from tests.support.box import READING, wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT, STEP

PROTOCOLS = ["ntcip-1202", "ntcip-1209"]


def readings(client):
    return [message for _, message in client.received]


def has_warning(text):
    return lambda status: any(text in warning for warning in status["warnings"])


@pytest.mark.parametrize(("protocol", "version"), [("ntcip-1202", "1"), ("ntcip-1209", "2c")])
def test_each_period_reaches_a_forecast_once_with_its_real_length(
    real_broker, new_box, new_client, new_device, new_poller, protocol, version
):
    """Over a wrapped sequence, a wrong stated period, a fault code, a lost period and a restart."""
    device = new_device(protocol, stated_s=60)

    def close(number, **options):
        device.close_period(65_533 + number, CUT + (number + 1) * STEP, [10 + number, 20], **options)

    def wait_for_reading(number):
        stamp = format_time(CUT + number * STEP)[:-1]
        wait_for(lambda: sum(each["time"] == stamp for each in readings(lanes)) >= 2, lambda: poller.log)

    close(-1)
    box = new_box(real_broker.url, device.table("{ S1 = [1, 2] }", f'snmp = "{version}"')).start()
    client, lanes, poller = new_client(real_broker), new_client(real_broker, [READING]), new_poller(box)
    box.until(lambda status: sum("timed" in each for each in status["warnings"]) == 1 + (version == "2c"))
    close(0)
    asked = len(device.requests)
    wait_for(lambda: len(device.requests) > asked + 40)
    for number in (1, 2, 3):
        close(number)
        wait_for_reading(number)
    box.until(has_warning("states a period of 60 s, but closes one every 15 min"))
    close(4, faulty=[2])
    box.until_fault("2 has an open loop (code 212)" if version == "1" else "zone 2 has failed")
    wait_for_reading(4)
    poller.stop()
    box.until_fault("the poller is not running")
    close(5)
    close(6)
    poller.start()
    wait_for_reading(6)
    close(7)
    client.forecast_from(CUT + 7 * STEP)

    periods = [0, 1, 2, 3, 4, *[5] * (protocol == "ntcip-1209"), 6, 7]  # only a sensor keeps earlier ones
    sent = [
        ((parse_time(r["time"] + "Z") - CUT) // STEP, r["lane"], r["flow"], r["interval_s"]) for r in readings(lanes)
    ]
    lane_counts = [(n, lane, count) for n in periods for lane, count in ((1, 10 + n), (2, None if n == 4 else 20))]
    assert sorted(sent, key=lambda each: each[:2]) == [(*each, STEP) for each in lane_counts]
    series.schema("reading").validate(first := readings(lanes)[0])
    assert (first["occupancy"], first["speed"]) == (12.5, 88.5 if protocol == "ntcip-1209" else None)
    sound = {m["origin"]: m["observed"] for m in client.of_kind("forecast") if m.get("reason") in (None, "gap")}
    assert sound == {format_time(CUT + n * STEP): 30 + n for n in periods if n != 4}
    assert box.until(lambda status: status["ok"]) and set(device.requests) == {"get"}


def test_a_controller_with_no_clock_is_timed_while_two_bad_ones_are_faults(
    real_broker, new_box, new_client, new_device, new_poller, silent_port
):
    good, bare = new_device("ntcip-1202", stated_s=60), new_device("ntcip-1209", name="bare")
    unplugged = good.table("{ S3 = [1] }").replace(str(good.port), str(silent_port))
    good.close_period(254, None, [1])
    box = new_box(real_broker.url, unplugged, bare.table("{ S2 = [1] }"), good.table("{ S1 = [1] }")).start()
    client = new_client(real_broker, [READING])
    new_poller(box)
    box.until(has_warning("timed"))
    began = time.time()

    def run_on():
        """It closes a period every three seconds, and counts as many vehicles as it has had periods."""
        good.close_period(254 + (count := int((time.time() - began) / 3) + 1), None, [count])
        return len(client.received) >= 2

    wait_for(run_on)
    for reading in readings(client):
        assert reading["interval_s"] == 3 and abs(parse_time(reading["time"]) - began - 3 * (reading["flow"] - 2)) <= 2
    box.until_fault(f"{silent_port} does not answer; check its cable")
    box.until_fault("zone 1 has no samples of NTCIP 1209; check `protocol`")


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_once_prints_what_a_device_offers(new_device, tmp_path, protocol):
    device = new_device(protocol)
    device.close_period(7, CUT, [31, 0, 9], faulty=[3])
    (tmp_path / "box.toml").write_text(device.table("{ S61 = [1] }"))
    done = kerbcast("poll", "--config", tmp_path / "box.toml", "--once")
    rows = [line.split()[:2] for line in done.out.splitlines() if line.split()[0].isdigit()]
    assert done.code == 0 and rows == [["1", "31"], ["2", "0"], ["3", "-"]]
    assert "period 7, stated length 60 s, ended 2026-02-09T00:00:00" in done.out and "Sesame" not in done.out
    (tmp_path / "box.toml").write_text(device.table("{ S61 = [1, 3] }"))
    assert kerbcast("poll", "--config", tmp_path / "box.toml", "--once").code == 1


def test_a_poller_that_runs_alone_passes_the_health_check(real_broker, new_box, new_device, new_poller):
    box = new_box(real_broker.url, new_device("ntcip-1202").table("{ S1 = [1] }"))
    poller = new_poller(box)
    wait_for(lambda: kerbcast("status", "--config", box.config, "--alive").code == 0)
    assert kerbcast("status", "--config", box.config).code == 1
    poller.stop()
    assert kerbcast("status", "--config", box.config, "--alive").code == 1


def once(device, tmp_path, objects):
    write_atomically(device.folder / "table.json", json.dumps(objects).encode())
    (tmp_path / "box.toml").write_text(device.table("{ S61 = [1] }"))
    return kerbcast("poll", "--config", tmp_path / "box.toml", "--once")


@pytest.mark.parametrize(("period", "is_seconds"), [(300, True), (65535, False)])
def test_the_period_of_a_v03_controller_is_read(period, is_seconds, new_device, tmp_path):
    objects = {"1.0": 1, "5.1.0": 7, "5.2.0": 0, "5.5.0": period, "5.4.1.1.1": 31, "5.4.1.2.1": 25}
    done = once(new_device("ntcip-1202"), tmp_path, {f"{DETECTORS}.{oid}": value for oid, value in objects.items()})
    assert done.code == 0 and (f"stated length {period} s" in done.out) == is_seconds


def test_a_v01_sensor_is_named_as_one(new_device, tmp_path):
    done = once(new_device("ntcip-1209"), tmp_path, {f"{SENSOR}.1.4.0": 4, f"{SENSOR}.1.5.1.4.1": 60})
    assert done.code == 1 and "NTCIP 1209 v01; only v02 can be read" in done.out


def test_an_agent_that_finds_a_request_too_big_is_asked_for_less(new_device, new_box, monkeypatch):
    device, request = new_device("ntcip-1202"), snmp.Agent._request
    device.close_period(7, None, [5, 255, 6])
    (controller,) = read_config(new_box("mqtt://127.0.0.1", device.table("{ S1 = [1] }")).config, {}).controllers

    async def fussy(agent, oids):
        return (1, 0, []) if len(oids) > 3 else await request(agent, oids)

    monkeypatch.setattr(snmp.Agent, "_request", fussy)
    (period,) = asyncio.run(ntcip1202.SignalController(snmp.Agent(controller), [1, 2, 3, 4]).periods(1))
    assert [each.flow for each in period.detectors.values()] == [5, None, 6, None]
    assert "overflowed" in period.detectors[2].fault and "not in the report" in period.detectors[4].fault


def test_a_zone_that_is_answered_with_an_error_holds_up_no_other(new_device, new_box, monkeypatch):
    device, request = new_device("ntcip-1209"), snmp.Agent._request
    device.close_period(7, None, [5, 6, 7])
    (controller,) = read_config(new_box("mqtt://127.0.0.1", device.table("{ S1 = [1] }")).config, {}).controllers
    zones = ntcip1209.sources(agent := snmp.Agent(controller), [1, 2, 3])
    followers = [Follower(controller, zone, None) for zone in zones]

    async def failing(agent, oids):
        return (5, 0, []) if zones[1].sequence_oid in oids else await request(agent, oids)

    async def three_steps():
        rounds = Rounds(agent, followers)
        return [await rounds.step() for _ in range(3)]

    monkeypatch.setattr(snmp.Agent, "_request", failing)
    assert [step[0].source.name for step in asyncio.run(three_steps())[1:]] == ["zone 1", "zone 3"]
    assert [bool(each.trouble) for each in followers] == [False, True, False]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"address": '"udp://x"'}, "address must look like"),
        ({"protocol": '"ntcip"'}, "protocol must be one of"),
        ({"stations": "{ S1 = [0] }"}, "numbers from 1 to 255"),
        ({"stations": "{ S1 = 3 }"}, "stations must be like { S61 = [1, 2, 3] }"),
        ({"stations": "{}"}, "stations is not set"),
        ({"community_file": '"absent"'}, "should hold the SNMP community"),
        ({"community": '"public"'}, "did you mean community_file"),
    ],
)
def test_a_wrong_controller_table_is_refused_by_its_key(new_box, wrong, cause):
    keys = {"address": '"127.0.0.1:1"', "protocol": '"ntcip-1202"', "community_file": '"c"', "stations": "{ S1 = [1] }"}
    box = new_box(
        "mqtt://127.0.0.1:1", "[[controller]]", *(f"{key} = {value}" for key, value in (keys | wrong).items())
    )
    done = kerbcast("poll", "--config", box.config)
    assert done.code == 2 and cause in done.err
