"""Orders mean what they say: for a box that is off, after a wrong office clock, and whatever its folder holds."""

import csv
import json
import time
from dataclasses import replace

import pytest
from paho.mqtt import subscribe

from kerbcast.box.updates import receiver
from kerbcast.clock import DAY_S, format_time
from kerbcast.mqtt.orders import INSTALL, MAX_QUEUED, RESET, Order, join_queue, piece_digest, request_id, seal
from kerbcast.series import SeriesId
from kerbcast_tools.fleet.deploy import load_signer
from tests.support import series
from tests.support.box import in_process, wait_for
from tests.support.command import kerbcast
from tests.support.office import UPDATE, id_of, newer, running
from tests.support.series import CUT

S1 = SeriesId("S1", "flow")


def version(number):
    return series.edited(newer(), "about", {"stamp": str(number)})


def exported(box):
    rows = csv.DictReader(kerbcast("export", "--state", box.state).out.splitlines())
    return [(row["time"], float(row["value"])) for row in rows]


def switch_off(box, office):
    box.stop()
    wait_for(lambda: not office.client.of_kind("status")[-1]["online"])
    office.client.received.clear()


def answers(office, count):
    wait_for(lambda: len({answer["request"] for answer in office.client.of_kind("answer")}) >= count)
    return list({answer["request"]: answer for answer in office.client.of_kind("answer")}.values())


def test_a_bad_bundle_is_warned_of_and_its_rollback_has_the_box_s_own_readings(office, new_box):
    box, readings = new_box(office.broker.url, office.trust).start(), series.live(140)
    office.client.feed(readings[:120])
    office.client.forecast_from(readings[119][0])
    past = series.history().between(0, CUT + DAY_S)
    done = office.deploy(bad := series.train(replace(past, values=4 * past.values)))
    assert done.code == 0 and "  warning: the bundle reads " in done.out and "hourly rates in place of" in done.out
    series.schema("answer").validate(answers(office, 1)[0])
    office.client.feed(readings[120:130])
    office.client.forecast_from(readings[129][0])
    box.kill()
    assert running(box.start()) == id_of(bad) and "warning" not in office.deploy(bad, "--rollback").out
    office.client.feed(readings[130:])
    ours, clean = office.client.forecast_from(readings[-1][0]), series.feed(series.machine(), readings)
    assert [f["value"] for f in ours["forecasts"]] == pytest.approx(
        [f["value"] for f in series.of_kind(clean, "forecast")[-1]["forecasts"]], rel=0.02
    )
    assert exported(box) == [(format_time(at), value) for at, value in readings]


@pytest.mark.parametrize("noticed", ["not yet", "by a reload", "by a restart"])
def test_a_rollback_returns_to_a_bundle_whose_file_was_overwritten_and_stays_there(office, new_box, noticed):
    box = new_box(office.broker.url, office.trust).start()
    box.install(newer())
    if noticed == "by a reload":
        box.reload()
        box.until(lambda status: status["series"][0]["bundle"] == id_of(newer()))
    elif noticed == "by a restart":
        box.kill()
        box.start()
    assert office.deploy(newer()).code == office.deploy(newer(), "--rollback").code == 0
    assert running(box) == id_of(series.bundle())
    box.kill()
    assert running(box.start()) == id_of(series.bundle())


@pytest.mark.parametrize("session", ["kept", "expired"])
def test_orders_for_a_box_that_is_off_take_effect_in_order_and_each_is_answered(office, new_box, session):
    box, client = new_box(office.broker.url, office.trust).start(), office.client
    client.feed(series.live(100))
    client.forecast_from(series.live(100)[-1][0])
    switch_off(box, office)
    sent = [(version(1),), (version(1), "--reset"), (version(2),), (version(2), "--rollback")]
    printed = [office.deploy(*order).out for order in sent]
    assert all("queued" in out for out in printed) and "after 3 earlier orders" in printed[-1]
    if session == "expired":
        box.config.write_text(box.config.read_text().replace("[broker]", '[broker]\nclient_id = "another"'))
    box.start()
    expected = [(True, id_of(version(number))) for number in (1, 1, 2, 1)]
    assert [(answer["accepted"], answer["bundle"]) for answer in answers(office, 4)] == expected
    assert box.until(lambda status: not status["downloads"])["refused"] == {}
    assert len(exported(box)) == 96  # the reset took those that the new bundle's history does not cover
    assert "earlier" not in office.deploy(version(3)).out and running(box) == id_of(version(3))


def test_a_rollback_that_waited_behind_a_refused_bundle_does_not_go_back_a_further_one(office, new_box):
    box = new_box(office.broker.url, office.trust).start()
    office.deploy(newer())
    switch_off(box, office)
    office.deploy(series.bundle())  # its history is older
    office.deploy(series.bundle(), "--rollback")
    box.start()
    assert [answer["accepted"] for answer in answers(office, 2)] == [False, False] and running(box) == id_of(newer())


def test_only_so_many_orders_may_wait(office):
    status = {"kind": "status", "box": "box", "online": False, "update_format": 3, "series": [S1._asdict()]}
    office.client.publish("kerbcast/v1/boxes/box/status", json.dumps(status), retain=True)
    waiting = [seal(Order(RESET, "box", S1, i + 1), load_signer(office.key)) for i in range(MAX_QUEUED)]
    office.client.publish(UPDATE, join_queue(waiting), retain=True)
    done = office.deploy(newer())
    assert done.code == 1 and "which is the limit" in done.out


def test_a_released_box_is_not_sent_an_order_that_would_cancel_a_waiting_one(office):
    status = {"kind": "status", "box": "box", "online": False, "update_format": 2, "series": [S1._asdict()]}
    office.client.publish("kerbcast/v1/boxes/box/status", json.dumps(status), retain=True)
    assert office.deploy(newer()).code == 0
    done = office.deploy(newer(), "--reset")
    assert done.code == 1 and "would cancel an order that still waits" in done.out
    assert "replaces an order" in office.deploy(version(1)).out
    assert subscribe.simple(UPDATE, hostname="127.0.0.1", port=office.broker.port).payload[:17] == b"kerbcast update 2"


def test_an_order_whose_pieces_are_gone_holds_up_the_next_only_for_a_while(office, new_box, monkeypatch):
    monkeypatch.setattr(receiver, "_STALLED_S", 0.5)
    sign = load_signer(office.key)
    lost, reset = seal(Order(INSTALL, "box", S1, 1, pieces=(piece_digest(b""),)), sign), Order(RESET, "box", S1, 2)
    with in_process(new_box(office.broker.url, office.trust)):
        wait_for(lambda: office.client.of_kind("status"))
        office.client.publish(UPDATE, lost, seal(reset, sign))
        first, second = answers(office, 2)
    assert (
        first["request"] == request_id(lost) and "no longer with the broker" in first["reason"] and second["accepted"]
    )


@pytest.mark.parametrize("retained", [True, False])
def test_an_order_signed_by_a_clock_years_ahead_blocks_no_later_one(office, new_box, retained):
    box = new_box(office.broker.url, office.trust).start()
    future = office.order(newer(), (time.time_ns() // 1000) + 10 * 365 * DAY_S * 10**6)
    office.client.publish(UPDATE, future, retain=retained)
    assert answers(office, 1)[0]["accepted"]
    office.client.publish("kerbcast/v1/boxes/box/answer/S1/flow", b"", retain=True)  # as if the broker had lost it
    assert office.deploy(version(1)).code == 0 and running(box) == id_of(version(1))
    assert "may be a replay" in office.answer_to(future)["reason"]


@pytest.mark.parametrize("name", ["S1.flow.kcb", "north.kcb"])
@pytest.mark.parametrize("deployed", [True, False])
def test_a_damaged_file_in_the_folder_stops_no_bundle_that_the_box_has(office, new_box, name, deployed):
    box = new_box(office.broker.url, office.trust)
    file = (box.bundles / "S1.flow.kcb").rename(box.bundles / name)
    box.start()
    if deployed:
        office.deploy(newer())
    box.stop()
    file.write_bytes(file.read_bytes()[:9000])
    assert box.start().until_fault(name)["series"][0]["bundle"] == id_of(newer() if deployed else series.bundle())


@pytest.mark.parametrize("how", ["deploy", "on the box", "on the box while it is stopped"])
def test_a_doubt_is_in_the_status_until_a_person_accepts_the_readings(office, new_box, how):
    box, client = new_box(office.broker.url, office.trust).start(), office.client
    readings = [(at, value * (4 if number >= 30 else 1)) for number, (at, value) in enumerate(series.live(100))]
    client.feed(readings[:80])
    client.forecast_from(readings[79][0])
    status = box.until_fault("hourly rates in place of counts?")
    series.schema("status").validate(status)
    (entry,) = status["series"]
    assert entry["level_ratio"] == pytest.approx(4, rel=0.15) and entry["inputs"]["used"] == 80 and entry["doubt"]
    assert "times its bundle" in kerbcast("status", "--state", box.state).out
    if how == "deploy":
        assert "warning" not in office.deploy(newer(), "--accept").out
        assert "were not in doubt" in office.deploy(newer(), "--accept").out
    else:
        if "stopped" in how:
            box.kill()
        assert "accepted as it has read since" in kerbcast("accept", "S1", "--state", box.state).out
    if "stopped" not in how:
        box.kill()
    box.start()
    client.feed(readings[80:])
    assert client.forecast_from(readings[-1][0])["quality"] == "ok" and box.until(lambda status: status["ok"])
