import random
import time

import numpy as np
import pytest

from kerbcast.box.updates.orders import INSTALL, Order, request_id, seal
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S
from kerbcast.series import SeriesId
from kerbcast_tools.remote.deploy import load_signer
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT, STEP

UPDATE = "kerbcast/v1/boxes/box/update/S1/flow"


def newer():
    return series.bundle(until=CUT + DAY_S)


def id_of(content):
    return read_bundle(content, "").id


def running(box):
    return box.until(bool)["series"][0]["bundle"]


class Office:
    def __init__(self, folder, broker, client):
        self.folder, self.broker, self.client, self.key = folder, broker, client, folder / "office.key"
        self.trust = f'[updates]\ntrusted_keys = ["{kerbcast("keygen", "-o", self.key).out.strip()}"]'

    def deploy(self, content, *flags):
        (self.folder / "new.kcb").write_bytes(content)
        return kerbcast("deploy", self.folder / "new.kcb", "--key", self.key, "--broker", self.broker.url, *flags)

    def order(self, content, serial, box="box", key=None):
        return seal(Order(INSTALL, box, SeriesId("S1", "flow"), serial, content), load_signer(key or self.key))

    def answer_to(self, payload):
        self.client.received.clear()
        self.client.publish(UPDATE, payload)
        answer = wait_for(lambda: [a for a in self.client.of_kind("answer") if a["request"] == request_id(payload)])[0]
        series.schema("answer").validate(answer)
        return answer


@pytest.fixture
def office(tmp_path, real_broker, new_client):
    return Office(tmp_path, real_broker, new_client(real_broker))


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
    wrong = read_bundle(newer(), "").parts["vectors"].arrays["forecasts"] * 1.5
    refused = {
        "not signed": newer(),
        "was altered": bytes(tampered),
        "not from a trusted key": office.order(newer(), 30, key=tmp_path / "stranger.key"),
        "may be a replay": first,
        "history ends before": office.order(series.bundle(), 30),
        "another box": office.order(newer(), 30, box="other"),
        "is for S2 flow": office.order(series.renamed(newer(), "S2"), 30),
        "out of range": office.order(series.edited(newer(), "member.2", landmarks=landmarks + np.int32(10**6)), 30),
        "test vectors": office.order(series.edited(newer(), "vectors", forecasts=wrong), 30),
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
