"""Other brokers: the real RabbitMQ and NATS in the long tests, and otherwise a relay with their quirks."""

import json
import shutil
import socket

import paho.mqtt.client as paho
import pytest

from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.office import Office, id_of, newer
from tests.support.other_brokers import Nats, RabbitMQ
from tests.support.quirky_broker import QuirkyBroker


@pytest.fixture(params=["late", *(pytest.param(name, marks=pytest.mark.long) for name in ("RabbitMQ", "NATS"))])
def other(request, tmp_path, closing):
    if request.param == "late":
        return closing(QuirkyBroker(request.getfixturevalue("real_broker"), delay_s=0.3))
    return closing({"RabbitMQ": RabbitMQ, "NATS": Nats}[request.param](tmp_path / "broker"))


def expire_session(box, broker):
    """A clean connection with its id ends a session, as time would."""
    session = json.loads((box.state / "box.json").read_text())["series"]["box"]["session"]
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, session, clean_session=True)
    client.connect("127.0.0.1", broker.port)
    wait_for(lambda: client.loop(0.1) is not None and client.is_connected())
    client.disconnect()


def test_forecasts_flow_and_seq_goes_on_after_lost_state(other, new_box, new_client):
    box, client, readings = new_box(other.url).start(), new_client(other), series.live(12)
    expected = series.feed(series.machine(), readings[:8])
    client.feed(readings[:8])
    assert sorted(client.expect(len(expected)), key=lambda message: message["seq"]) == expected
    assert not box.until(lambda status: not status["outbox"]["depth"])["warnings"]
    box.stop()
    shutil.rmtree(box.state)
    client.feed(readings[8:])  # they wait in its session, so it has forecasts to send as soon as it connects
    box.start().until_warning("seq skipped ahead")
    assert client.forecast_from(readings[-1][0])["seq"] > expected[-1]["seq"] + 3
    wait_for(lambda: series.events(client.messages()))  # which also checks that no seq has had two messages


def test_orders_reach_a_box_whose_session_has_expired(other, new_box, new_client, tmp_path):
    office, added = Office(tmp_path, other, new_client(other)), series.renamed(series.bundle(), "S.2")
    box = new_box(other.url, office.trust).start()
    wait_for(lambda: office.client.of_kind("status"))
    box.stop()
    expire_session(box, other)
    if not isinstance(other, Nats):
        blind = office.deploy(newer())
        assert blind.code == 1 and "show none to a wildcard; name each box with --box" in blind.err
    for content, flags in ((newer(), []), (added, ["--add"])):
        assert "queued (the box is offline" in office.deploy(content, "--box", "box", *flags).out
    box.start().until(lambda status: [each["bundle"] for each in status["series"]] == [id_of(newer()), id_of(added)])


def test_a_broker_that_gives_nothing_back_is_reported(new_mosquitto, new_box, tmp_path):
    (tmp_path / "acl").write_text("topic write #\ntopic read kerbcast/v1/stations/+/reading\n")
    broker = new_mosquitto(settings=f"allow_anonymous true\nacl_file {tmp_path}/acl")
    broker.start()
    box = new_box(broker.url).start()
    assert "its seq could repeat" in box.until(lambda status: status["warnings"])["warnings"][0]


def test_a_session_that_is_shorter_than_was_asked_for_is_reported(new_box):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        box = new_box(f"mqtt://127.0.0.1:{listener.getsockname()[1]}")
        box.spawn()
        with listener.accept()[0] as connection:
            connection.recv(65_536)
            connection.sendall(bytes([0x20, 8, 0, 0, 5, 0x11]) + (3600).to_bytes(4))  # CONNACK, with a session expiry
            connection.recv(65_536)
            connection.sendall(bytes([0x90, 7, 0, 1, 0, 1, 1, 1, 0]))  # SUBACK
            assert "keeps a session for only 60 min" in box.until(lambda status: status["warnings"])["warnings"][0]


def test_deploy_says_at_once_that_a_box_s_name_is_unknown_and_takes_a_folder_after_reset(office, new_box):
    box = new_box(office.broker.url, office.trust).start()
    flags = ["--key", office.key, "--broker", office.broker.url]
    mistyped = kerbcast("deploy", "--reset", box.bundles, *flags, "--box", "bxo", "--wait", 10_000)
    assert mistyped.code == 1 and "no status from a box named 'bxo'; did you mean box?" in mistyped.err
    assert "name the bundles" in kerbcast("deploy", "--reset", "2026-02-09T00:00:00Z", *flags).err
