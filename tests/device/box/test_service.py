import hashlib
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from kerbcast.box.local_socket import fetch_status
from kerbcast.bundle import read_bundle
from kerbcast.forecaster.intake.reading import MAX_PAYLOAD_BYTES
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from tests.support import series
from tests.support.box import READING, EmbeddedBroker, in_process, wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT, STEP

IMPOSTOR = """
import os, select, socket, sys
os.setuid(65534)
sockets = [socket.socket(socket.AF_UNIX) for _ in sys.argv[1:]]
for each, name in zip(sockets, sys.argv[1:]):
    each.bind("\\0" + name)
    each.listen()
print("listening", flush=True)
while True:
    with select.select(sockets, [], [])[0][0].accept()[0] as connection:
        try:
            connection.sendall(b'{"box": "impostor", "series": []}')
        except OSError:
            pass
"""


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
def test_run_publishes_what_replay_prints(broker, new_box, new_client, tmp_path, protocol):
    readings = series.live(200)
    del readings[50:58]
    box, client = new_box(broker.url, f'protocol = "{protocol}"').start(), new_client(broker)
    (tmp_path / "live.jsonl").write_text("\n".join(series.payload(*reading, station="S1") for reading in readings))
    printed = kerbcast("replay", "--bundles", box.bundles, tmp_path / "live.jsonl").out.splitlines()
    client.feed(readings)
    assert client.expect(len(printed)) == [json.loads(line) for line in printed]
    outputs = {topic for topic, message in client.received if "seq" in message}
    assert outputs >= {"kerbcast/v1/stations/S1/flow/forecast", "kerbcast/v1/stations/S1/flow/day"}


def test_a_broker_that_speaks_only_3_1_1_is_found_out(new_box, new_client, closing):
    broker = closing(EmbeddedBroker())
    box, client = new_box(broker.url), new_client(broker)
    box.spawn()
    assert kerbcast("watch", "--broker", broker.url, "--seconds", 1).code == 0
    assert box.until(lambda status: status["connected"])["last_connection_error"] is None
    client.feed(series.live(1))
    assert client.forecast_from(CUT)["seq"] == 1


def test_outputs_are_retained_and_follow_the_prefix(real_broker, new_box, new_client):
    box = new_box(real_broker.url)
    box.command += ["--prefix", "city/roads"]
    box.start()
    new_client(real_broker, ()).feed(series.live(1), "city/roads/stations/S1/reading")
    box.until(lambda status: status["series"][0]["seq"] and not status["outbox"]["depth"])
    assert new_client(real_broker, ["city/roads/stations/S1/flow/+"]).forecast_from(CUT)["observed"] is not None


def test_many_series_run_and_a_damaged_bundle_is_refused_by_name(broker, new_box, new_client):
    box, client = new_box(broker.url), new_client(broker)
    box.install(series.bundle("speed"))
    box.install(series.renamed(series.bundle(), "A1/# Süd+"))
    (box.bundles / "broken.kcb").write_bytes(series.bundle()[:5000])
    assert "broken.kcb" in box.start().status()["faults"][0]
    client.publish(READING, series.payload(CUT, 40, speed=101.5))
    client.feed([(CUT, 41)], "kerbcast/v1/stations/A1%2F%23%20S%C3%BCd%2B/reading")
    observed = [client.expect(1, *name)[0]["observed"] for name in (("S1",), ("S1", "speed"), ("A1/# Süd+",))]
    assert observed == [40, 101.5, 41]
    assert "kerbcast/v1/stations/A1%2F%23%20S%C3%BCd%2B/flow/forecast" in dict(client.received)


def test_bad_readings_are_counted_and_the_next_is_served(broker, new_box, new_client):
    box, client = new_box(broker.url).start(), new_client(broker)
    bad = [b"\xff{", "[]", '{"flow": 1}', series.payload(0, 5), series.payload(4_070_908_800, 5)]
    bad += [series.payload(CUT, 1e9), series.payload(CUT, -1), " " * MAX_PAYLOAD_BYTES + "{}"]
    client.publish(READING, *bad)
    client.feed([(CUT, 5)], "kerbcast/v1/stations/nowhere/reading")
    client.feed(series.live(4))
    expected = series.feed(series.machine(), series.live(4))
    assert client.expect(len(expected)) == expected
    assert box.status()["refused"] == {"malformed": 3, "time": 2, "value": 2, "size": 1, "no_bundle": 1}
    assert f"refused {READING}: not JSON" in box.log


def test_a_mapped_topic_is_aggregated_into_intervals(broker, new_box, new_client):
    mapping = 'topic = "loops/+"\nstation_level = 2\nend_field = "t"\ninterval_s = 300\nflow_field = "n.all"'
    new_box(broker.url, "[[input]]", mapping).start()
    client = new_client(broker)
    client.publish("loops/S1", *(json.dumps({"t": CUT + 300 * i, "n": {"all": 10 + i}}) for i in (1, 2, 3)))
    assert client.forecast_from(CUT)["observed"] == 36


def test_the_status_has_scores_and_ends_offline(broker, new_box, new_client):
    box, client = new_box(broker.url, "[health]\nstatus_every_s = 1").start(), new_client(broker)
    client.feed(series.live(30))
    status = wait_for(lambda: [s for s in client.of_kind("status") if s["series"][0]["scores"]])[-1]
    series.schema("status").validate(status)
    assert status.keys() == series.schema("status").schema["properties"].keys()
    assert status["series"][0]["bundle"] == read_bundle(series.bundle(), "").id
    shown = kerbcast("status", "--config", box.config)
    assert shown.code == 0 and "S1 flow: detector ok" in shown.out and "15m ahead MAE" in shown.out
    box.stop()
    wait_for(lambda: not client.of_kind("status")[-1]["online"])
    stopped = kerbcast("status", "--state", box.state)
    assert stopped.code == 1 and "no service is running" in stopped.err


def test_the_last_will_carries_the_boot_id(real_broker, new_box, new_client):
    box, client = new_box(real_broker.url).start(), new_client(real_broker)
    first = box.status()["boot_id"]
    box.kill()
    will = wait_for(lambda: [status for status in client.of_kind("status") if not status["online"]])[0]
    series.schema("status").validate(will)
    assert will["boot_id"] == first != box.start().status()["boot_id"]


def test_with_no_broker_it_waits_and_says_why(new_mosquitto, new_box):
    broker = new_mosquitto()
    box = new_box(broker.url).start(lambda status: status["last_connection_error"])
    shown = kerbcast("status", "--state", box.state)
    assert shown.code == 1 and "Connection refused" in shown.out
    broker.start()
    assert box.until(lambda status: status["connected"])["ok"]


def test_a_second_process_on_the_same_state_is_refused(broker, new_box):
    box = new_box(broker.url).start()
    first = box.process
    box.spawn()
    second, box.process = box.process, first
    assert second.wait(60) == 1 and "already running" in box.log
    assert box.status()["ok"]


def test_systemd_hears_ready_and_the_watchdog_with_no_broker(new_box):
    name = f"kerbcast-test-{os.urandom(6).hex()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener, socket.socket() as closed:
        listener.bind(f"\0{name}")
        listener.settimeout(60)
        closed.bind(("127.0.0.1", 0))
        box = new_box(f"mqtt://127.0.0.1:{closed.getsockname()[1]}")
        box.environment["NOTIFY_SOCKET"] = f"@{name}"
        box.spawn()
        wait_for(lambda: listener.recv(100) == b"READY=1")
        assert [listener.recv(100) for _ in range(2)] == [b"WATCHDOG=1"] * 2


def test_a_silent_detector_gets_degraded_forecasts_and_a_stall_releases_no_flood(broker, new_box, new_client):
    box, client, now = new_box(broker.url), new_client(broker), [0.0]
    with in_process(box, lambda: now[0]):
        wait_for(lambda: client.of_kind("status"))
        client.feed(series.live(2))
        client.forecast_from(CUT + STEP)
        for missed in (1, 2, 500):
            now[0] = missed * STEP + 121
            assert client.forecast_from(CUT + (1 + missed) * STEP)["reason"] == "silent"
        assert len(client.of_kind("forecast")) == 5
        client.feed(series.live(3)[2:])
        wait_for(
            lambda: (
                now.insert(0, now[0] + 0.1)
                or [message["state"] for message in client.of_kind("detector")] == ["silent", "ok"]
            )
        )
        undisturbed = series.of_kind(series.feed(series.machine(), series.live(3)), "forecast")[-1]
        assert client.forecast_from(CUT + 2 * STEP)["forecasts"] == undisturbed["forecasts"]
        assert client.forecast_from(CUT + 2 * STEP)["reason"] == "backfill"  # by the box's reckoning it is days old


@pytest.mark.parametrize("method", ["take", "silence", "prepare_a_little", "write_day"])
def test_one_series_exception_stops_no_other_and_it_starts_again_from_its_log(
    broker, new_box, new_client, monkeypatch, method
):
    box, client, now, readings = new_box(broker.url), new_client(broker), [0.0], series.live(12)
    box.install(series.renamed(series.bundle(), "S2"))
    sound, failures = getattr(SeriesForecaster, method), [ZeroDivisionError("planted")]

    def defective(self, *arguments):
        if self.series.station == "S1" and self.time >= readings[3][0] and failures:
            raise failures.pop()
        return sound(self, *arguments)

    def feed_both(chosen):
        for station in ("S1", "S2"):
            client.feed(chosen, f"kerbcast/v1/stations/{station}/reading")
        wait_for(lambda: any(m.get("observed") == chosen[-1][1] for m in client.messages("S2")[-3:]))

    monkeypatch.setattr(SeriesForecaster, method, defective)
    with in_process(box, lambda: now[0]):
        wait_for(lambda: client.of_kind("status"))
        feed_both(readings[:6])
        now[0] = STEP + 121
        wait_for(lambda: client.messages("S2")[-1].get("reason") == "silent")
        feed_both(readings[6:])
        assert client.forecast_from(readings[-1][0]) and not failures
        wait_for(lambda: "S1 flow met an internal error" in str(fetch_status(box.state)["faults"]))
        exported = kerbcast("export", "S1", "--state", box.state).out.splitlines()[1:]
    series.check_contract(client.messages())
    assert len(exported) == 12 - (method == "take")


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="only root can become another user")
def test_another_user_can_neither_take_the_local_socket_s_name_nor_answer_on_it(broker, new_box):
    box = new_box(broker.url).start()
    pattern = rf" @(kerbcast-{hashlib.sha256(bytes(box.state.resolve())).hexdigest()[:24]}\S*)"
    used = set(re.findall(pattern, Path("/proc/net/unix").read_text()))
    box.stop()
    names = [*used, *(name.partition(".")[0] for name in used)]
    with subprocess.Popen([sys.executable, "-c", IMPOSTOR, *names], stdout=subprocess.PIPE) as impostor:
        try:
            assert len(used) == 2 and impostor.stdout.readline() == b"listening\n"
            assert "no service is running" in kerbcast("status", "--state", box.state).err
            assert kerbcast("export", "--state", box.state).out == "time,station,variable,value\n"
            box.start()
            assert {fetch_status(box.state)["box"] for _ in range(10)} == {"box"}
        finally:
            impostor.kill()


def test_a_metered_box_sends_what_its_replay_prints_through_a_kill(new_box, real_broker, new_client, tmp_path):
    box, client, readings = new_box(real_broker.url), new_client(real_broker), series.live(60)
    box.config.write_text("metered = true\n" + box.config.read_text())
    (tmp_path / "saved").write_text("".join(f"{READING} {series.payload(*each)}\n" for each in readings))
    printed = kerbcast("replay", "--config", box.config, tmp_path / "saved").out
    expected = list(map(json.loads, printed.splitlines()))
    assert len(series.of_kind(expected, "day")) == 1 and type(expected[0]["usual"]) is int
    box.start()
    client.feed(readings[:30])
    client.expect(30)
    box.kill()
    box.start()
    client.feed(readings[30:])
    assert client.expect(len(expected)) == expected
