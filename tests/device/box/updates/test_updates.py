import json
import random
import time

import numpy as np
import pytest
from paho.mqtt import subscribe

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S
from kerbcast.mqtt.orders import INSTALL, Order, piece_digest, seal
from kerbcast.series import SeriesId
from kerbcast_tools.fleet.deploy import load_signer
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.office import UPDATE, Office, bulky, id_of, newer, running
from tests.support.series import CUT, STEP


def test_a_deployed_bundle_takes_over_with_the_newer_readings_and_can_be_rolled_back(office, new_box):
    box, client, readings = new_box(office.broker.url, office.trust).start(), office.client, series.live(140)
    client.feed(readings[:120])
    client.forecast_from(readings[119][0])
    done = office.deploy(newer())
    assert (done.code, done.out) == (0, f"box: S1 flow: accepted (runs {id_of(newer())})\n")
    client.feed(readings[120:130])
    first, last = (client.forecast_from(readings[i][0]) for i in (120, 129))
    assert (first["bundle"], first["quality"]) == (id_of(newer()), "ok")
    had_them_all = series.of_kind(series.feed(series.machine(newer()), readings[96:130]), "forecast")[-1]
    assert [f["value"] for f in last["forecasts"]] == pytest.approx(
        [f["value"] for f in had_them_all["forecasts"]], rel=0.01
    )
    box.kill()
    assert running(box.start()) == id_of(newer())
    assert office.deploy(newer(), "--rollback").code == 0
    client.feed(readings[130:])
    assert client.forecast_from(readings[-1][0])["bundle"] == id_of(series.bundle())
    again = office.deploy(newer(), "--rollback")
    assert again.code == 1 and "no previous bundle" in again.out and running(box) == id_of(series.bundle())
    series.check_contract(client.messages())
    assert [m["quality"] for m in series.of_kind(client.messages(), "forecast")] == ["ok"] * 140


def test_an_offline_box_gets_the_bundle_when_it_returns(office, new_box):
    box = new_box(office.broker.url, office.trust).start()
    box.kill()
    wait_for(lambda: not office.client.of_kind("status")[-1]["online"])
    done = office.deploy(newer())
    assert done.code == 0 and "queued" in done.out
    box.start(lambda status: status["series"][0]["bundle"] == id_of(newer()))


def test_bad_updates_are_refused_while_the_old_bundle_runs(office, new_box, tmp_path):
    box = new_box(office.broker.url, office.trust).start()
    kerbcast("keygen", "-o", tmp_path / "stranger.key")
    first, tampered = office.order(series.bundle(), 10), bytearray(office.order(newer(), 30))
    tampered[-100] ^= 1
    assert office.answer_to(first)["accepted"] and office.answer_to(office.order(newer(), 20))["accepted"]
    landmarks = read_bundle(newer(), "").parts["member.2"].arrays["landmarks"]
    wrong = read_bundle(newer(), "").parts["named_vectors"].arrays["with_starter"] * 1.5
    refused = {
        "not signed": newer(),
        "was altered": bytes(tampered),
        "not from a trusted key": office.order(newer(), 30, key=tmp_path / "stranger.key"),
        "may be a replay": first,
        "history ends before": office.order(series.bundle(), 30),
        "another box": office.order(newer(), 30, box="other"),
        "is for S2 flow": office.order(series.renamed(newer(), "S2"), 30),
        "out of range": office.order(series.edited(newer(), "member.2", landmarks=landmarks + np.int32(10**6)), 30),
        "test vectors": office.order(series.edited(newer(), "named_vectors", with_starter=wrong), 30),
    }
    for reason, payload in refused.items():
        answer = office.answer_to(payload)
        assert not answer["accepted"] and reason in answer["reason"] and answer["bundle"] == id_of(newer())
    assert box.status()["refused"] == {"update": len(refused)}
    office.client.feed(series.live(1, start=CUT + DAY_S))
    assert office.client.forecast_from(CUT + DAY_S)["bundle"] == id_of(newer())


def test_with_no_trusted_key_updates_are_off(office, new_box):
    box = new_box(office.broker.url).start()
    done = office.deploy(newer())
    assert done.code == 1 and "remote updates are off" in done.out
    assert running(box) == id_of(series.bundle())


def test_a_kill_during_a_swap_leaves_one_whole_bundle(office, new_box):
    box, dice = new_box(office.broker.url, office.trust).start(), random.Random(1)
    versions = [series.edited(series.bundle(), "about", {"stamp": str(i)}) for i in range(8)]
    for serial, content in enumerate(versions, 1):
        office.client.publish(UPDATE, office.order(content, serial), retain=True)
        time.sleep(dice.uniform(0, 0.12))
        box.kill()
        status = box.start().until(lambda status, content=content: status["series"][0]["bundle"] == id_of(content))
        assert status["faults"] == []
        office.client.feed(series.live(serial)[-1:])
        assert office.client.forecast_from(CUT + (serial - 1) * STEP)["quality"] == "ok"
    series.check_contract(office.client.messages())
    assert len(list((box.state / "bundles").iterdir())) == 2


def test_what_a_kill_left_half_done_on_disk_is_cleared_at_the_next_start(office, new_box):
    box = new_box(office.broker.url, office.trust).start()
    assert office.deploy(newer()).code == 0
    box.stop()
    kept = set((box.state / "bundles").iterdir())
    replaced_bundle = box.state / "bundles" / "0123abcd.kcb"
    drafts = [box.state / folder / ".7.0123abcd.part" for folder in ("", "bundles")]
    piece_of_no_order = box.state / "downloads" / "0123abcd" / "0"
    litter = [replaced_bundle, *drafts, piece_of_no_order]
    for path in litter:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(series.bundle())
    assert running(box.start()) == id_of(newer())
    assert [path for path in litter if path.exists()] == []
    assert set((box.state / "bundles").iterdir()) == kept and len(kept) == 2


def test_a_box_that_has_lost_its_record_of_orders_keeps_the_only_copy_of_a_bundle(office, new_box):
    box = new_box(office.broker.url, office.trust).start()
    box.stop()
    (box.bundles / "S1.flow.kcb").unlink()
    (box.state / "releases.json").write_text("{")
    box.start().until_fault("releases.json was damaged")
    assert [path.read_bytes() for path in (box.state / "bundles").iterdir()] == [series.bundle()]


def test_a_bundle_copied_into_the_folder_loads_on_sighup(broker, new_box, new_client):
    box, client = new_box(broker.url).start(), new_client(broker)
    (box.bundles / "S1.flow.kcb").write_bytes(newer()[:9000])
    box.reload()
    assert box.until_fault("S1.flow.kcb")["series"][0]["bundle"] == id_of(series.bundle())
    box.install(newer())
    box.install(series.bundle("speed"))
    box.reload()
    assert box.until(lambda status: len(status["series"]) == 2)["faults"] == []
    client.feed(series.live(1, start=CUT + DAY_S))
    assert client.forecast_from(CUT + DAY_S)["bundle"] == id_of(newer())


def test_keygen_keeps_its_key_private_and_overwrites_none(tmp_path):
    key = tmp_path / "k.key"
    assert kerbcast("keygen", "-o", key).out.startswith("ed25519:")
    content, again = key.read_bytes(), kerbcast("keygen", "-o", key)
    assert (again.code, key.read_bytes(), key.stat().st_mode & 0o077) == (1, content, 0)


def test_a_series_is_added_reset_and_removed_from_the_office(office, new_box):
    box, client, added = new_box(office.broker.url, office.trust).start(), office.client, series.renamed(newer(), "A/2")
    assert "deploy it with --add" in office.deploy(added, "--box", "box").out
    assert office.deploy(added, "--add", "--box", "box").code == 0
    box.kill()
    box.start()
    client.feed(series.live(1, start=CUT + DAY_S), "kerbcast/v1/stations/A%2F2/reading")
    assert client.expect(1, "A/2")[0]["bundle"] == id_of(added)
    assert office.deploy(added, "--reset").code == 0 and client.expect(2, "A/2")[1]["event"] == "reset"
    assert office.deploy(series.bundle(), "--remove").code == 0
    box.kill()
    assert [entry["station"] for entry in box.start().status()["series"]] == ["A/2"]


@pytest.mark.parametrize("limit", ["max_packet_size 65536", "max_packet_size 9000", "retain_available false"])
def test_an_update_passes_a_broker_with_limits(new_mosquitto, new_box, new_client, tmp_path, limit):
    broker = new_mosquitto(settings=f"allow_anonymous true\n{limit}")
    broker.start()
    office = Office(tmp_path, broker, new_client(broker))
    box = new_box(broker.url, office.trust).start()
    assert office.deploy(bulky(), "--box", "box").code == 0 and running(box) == id_of(bulky())


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_download_resumes_ignores_a_false_piece_and_is_not_repeated(office, new_box, protocol):
    box, client = new_box(office.broker.url, f'protocol = "{protocol}"', office.trust).start(), office.client
    pieces = [newer()[first : first + 30_000] for first in range(0, len(newer()), 30_000)]
    order = Order(INSTALL, "box", SeriesId("S1", "flow"), 1, pieces=tuple(map(piece_digest, pieces)))
    for topic, payload in (("/0", pieces[0]), ("/1", b"forged"), ("", seal(order, load_signer(office.key)))):
        client.publish(UPDATE + topic, payload, retain=True)
    wait_for(lambda: list(box.state.glob("downloads/*/0")))
    box.stop()
    client.publish(UPDATE + "/0", b"", retain=True)  # it can now come only from the box's own disk
    assert box.start().status()["downloads"] == 1
    for number, piece in enumerate(pieces[1:], 1):
        client.publish(f"{UPDATE}/{number}", piece, retain=True)
    wait_for(lambda: client.of_kind("answer"))
    box.stop()
    box.start()
    client.feed(series.live(1, start=CUT + DAY_S))
    assert client.forecast_from(CUT + DAY_S)["bundle"] == id_of(newer())
    assert [answer["accepted"] for answer in client.of_kind("answer")] == [True]  # it answers whatever it is sent


def test_a_box_of_update_format_1_is_sent_the_bundle_whole(office):
    status = {"kind": "status", "box": "box", "online": False, "series": [{"station": "S1", "variable": "flow"}]}
    office.client.publish("kerbcast/v1/boxes/box/status", json.dumps(status), retain=True)
    assert office.deploy(newer()).code == 0
    payload = subscribe.simple(UPDATE, hostname="127.0.0.1", port=office.broker.port).payload
    assert payload.startswith(b"kerbcast update 1\n") and payload.endswith(newer())


def test_150_waiting_updates_are_all_answered(office, new_box):
    box = new_box(office.broker.url, office.trust).start()
    box.stop()
    content = bulky()
    office.client.publish(UPDATE, *(office.order(content, serial) for serial in range(1, 151)))
    box.start()
    wait_for(lambda: sum(answer["accepted"] for answer in office.client.of_kind("answer")) == 150)
    assert box.status()["refused"] == {}
