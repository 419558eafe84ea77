import shutil

import pytest

from benchmarks.ports import reserved_port
from kerbcast_tools.fleet.certificates import Authority
from tests.support import series
from tests.support.box import wait_for
from tests.support.series import of_kind


def connections(broker):
    return (broker.folder / "mosquitto.log").read_text().count(" as kerbcast-")


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_an_oversize_message_is_held_and_reported_while_the_rest_go_on(new_mosquitto, new_box, new_client, protocol):
    broker = new_mosquitto(settings="allow_anonymous true\nmax_packet_size 2000")
    broker.start()
    box, client = new_box(broker.url, f'protocol = "{protocol}"').start(), new_client(broker)
    expected = series.feed(series.machine(), series.live(12))
    client.feed(series.live(12))
    wait_for(lambda: of_kind(client.messages(), "forecast") == of_kind(expected, "forecast"))
    assert box.until_fault("it stays queued until the limit is raised")["outbox"]["depth"] >= 2
    assert connections(broker) <= (1 if protocol == "5" else 6)
    box.stop()
    broker.stop()
    broker.configure(f"persistence true\nlistener {broker.port} 127.0.0.1\nallow_anonymous true")
    broker.start()
    box.start()
    assert sorted(client.expect(len(expected)), key=lambda message: message["seq"]) == expected


@pytest.mark.parametrize(
    ("setting", "warning"), [("max_qos 0", "only QoS 0"), ("retain_available false", "retains nothing")]
)
def test_a_broker_s_limits_on_qos_and_retain_are_honoured(
    new_mosquitto, real_broker, new_box, new_client, setting, warning
):
    centre = new_mosquitto("centre", settings=f"allow_anonymous true\n{setting}")
    centre.start()
    subscriber, box = new_client(centre), new_box(real_broker.url, f'[uplink]\nurl = "{centre.url}"').start()
    expected = series.feed(series.machine(), series.live(8))
    new_client(real_broker, ()).feed(series.live(8))
    assert subscriber.expect(len(expected)) == expected
    assert warning in box.until(lambda status: not status["outbox"]["depth"])["warnings"][0]


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets_work(new_mosquitto, new_box, new_client, tmp_path, scheme):
    Authority(tmp_path).certify(tmp_path / "server.crt", "server", "127.0.0.1")
    port, tls = reserved_port(), f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key" * (scheme == "wss")
    broker = new_mosquitto(
        settings=f"allow_anonymous true\nlistener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n{tls}"
    )
    broker.start()
    new_box(f"{scheme}://127.0.0.1:{port}/mqtt", 'ca_file = "../ca.crt"' * (scheme == "wss")).start()
    client, expected = new_client(broker), series.feed(series.machine(), series.live(8))
    client.feed(series.live(8))
    assert client.expect(len(expected)) == expected


def twin(new_box, broker, station):
    box = new_box(broker.url, name="twin")
    (box.bundles / "S1.flow.kcb").unlink()
    box.install(series.renamed(series.bundle(), station))
    box.command += ["--box", "box"]
    return box


def test_two_boxes_of_one_name_lose_nothing_and_say_so(real_broker, new_box, new_client):
    boxes, client = (
        [new_box(real_broker.url).start(), twin(new_box, real_broker, "S2").start()],
        new_client(real_broker),
    )
    for station in ("S1", "S2"):
        client.feed(series.live(40), f"kerbcast/v1/stations/{station}/reading")
    assert [len(of_kind(client.expect(50, station), "forecast")) for station in ("S1", "S2")] == [40, 40]
    for box in boxes:
        box.until_fault("another box is also named box")


def test_two_boxes_of_one_name_and_one_series_say_why_they_cannot_stay_connected(real_broker, new_box):
    first = new_box(real_broker.url).start()
    twin(new_box, real_broker, "S1").start(bool)
    first.until_fault("if two boxes are named box")


def test_a_renamed_box_loses_no_reading_and_leaves_no_ghost(real_broker, new_box, new_client):
    box, client = new_box(real_broker.url).start(), new_client(real_broker)
    box.stop()
    client.feed(series.live(8))
    box.command += ["--box", "renamed"]
    assert box.start().status()["former_names"] == ["box"]
    assert client.expect(10) == series.feed(series.machine(), series.live(8))
    later = new_client(real_broker)
    later.reconnected()
    assert {status["box"] for status in later.of_kind("status")} == {"renamed"}


@pytest.mark.parametrize("loss", ["folder", "old copy"])
def test_after_losing_its_state_a_box_goes_on_from_its_retained_seq(
    real_broker, new_mosquitto, new_box, new_client, loss
):
    centre, readings = new_mosquitto("centre"), series.live(60)
    centre.start()
    subscriber, detector = new_client(centre), new_client(real_broker, ())
    box = new_box(real_broker.url, f'[uplink]\nurl = "{centre.url}"').start()
    first_id = box.status()["state_id"]
    box.stop()
    shutil.copytree(box.state, box.folder / "copy")
    box.start()
    detector.feed(readings[:20])
    subscriber.expect(25)
    box.stop()
    shutil.rmtree(box.state)
    if loss == "old copy":
        shutil.copytree(box.folder / "copy", box.state)
    centre.stop()  # so the new messages are numbered before the broker can be asked
    detector.feed(readings[20:])
    box.start(bool).until_seq(50)
    box.kill()
    box.spawn()
    centre.start()
    messages = subscriber.expect(76)
    series.check_contract(messages)
    assert [m["observed"] for m in of_kind(messages, "forecast")] == [value for _, value in readings]
    assert [event["event"] for event in series.events(messages)] == ["state_lost"]
    assert (box.until_warning("seq skipped ahead")["state_id"] == first_id) == (loss == "old copy")
