import json
import re
import shutil
import socket
import ssl
import subprocess
import sys

import pytest

from kerbcast.box.config.settings import OUTBOX_MESSAGES, read_config
from kerbcast_tools.demo.synthetic import Crash
from kerbcast_tools.fleet.certificates import Authority
from tests.support import motorway, route, series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT
from tests.support.shipped import FIRMWARE, Centre, shipped_broker


@pytest.mark.parametrize("name", ["kerbcast.service", "kerbcast-poll.service"])
def test_systemd_accepts_the_unit(tmp_path, name):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    unit = tmp_path / name
    unit.write_text((FIRMWARE / unit.name).read_text().replace("/opt/kerbcast/current/bin/python", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stdout + done.stderr


def test_the_device_file_is_valid_with_its_examples_on_and_states_the_true_defaults(tmp_path):
    Authority(tmp_path).certify(tmp_path / "box.crt", "box")
    (tmp_path / "uplink-password").write_text("secret")
    text = (FIRMWARE / "kerbcast.toml").read_text().replace('"/etc/kerbcast', f'"{tmp_path}')
    (tmp_path / "plain.toml").write_text(text)
    (tmp_path / "full.toml").write_text(re.sub(r"(?m)^#(?=\S)", "", text))
    plain, full = (read_config(tmp_path / name, {}) for name in ("plain.toml", "full.toml"))
    assert len(full.inputs) == 2 and full.uplink.tls and plain.uplink is None
    for key in ("topics", "max_messages", "messages_per_s", "grace_s", "status_every_s"):
        assert getattr(plain, key) == getattr(full, key)
    assert OUTBOX_MESSAGES >= 7 * 100 * (1440 + 24)


def test_the_shipped_brokers_carry_forecasts_and_updates_and_hold_a_box_to_its_stations(
    new_mosquitto, new_box, new_client, tmp_path
):
    local, centre = shipped_broker(new_mosquitto, tmp_path, "box"), Centre(new_mosquitto, tmp_path)
    key = kerbcast("keygen", "-o", tmp_path / "signing").out.strip()
    box = new_box(local.url, centre.uplink("kerb-0017"), f'[updates]\ntrusted_keys = ["{key}"]', name="kerb-0017")
    box.install(series.renamed(series.bundle(), "S61"))
    box.start()
    subscriber, detector = new_client(centre.broker, tls=centre.files("subscriber")), new_client(local, ())
    for station in ("S1", "S61"):
        detector.feed(series.live(1), f"kerbcast/v1/stations/{station}/reading")
    assert subscriber.expect(1, "S61") and not subscriber.messages("S1")
    box.until_fault("denied publishing to kerbcast/v1/stations/S1/flow/forecast")
    done = kerbcast("deploy", box.bundles / "S61.flow.kcb", "--key", tmp_path / "signing", *centre.flags())
    assert done.code == 0 and "kerb-0017: S61 flow: accepted" in done.out

    box.stop()
    shutil.rmtree(box.state)
    box.start().until_warning("seq skipped ahead")
    detector.feed(series.live(2)[1:], "kerbcast/v1/stations/S61/reading")
    assert subscriber.expect(2, "S61")[1]["seq"] == 2


def test_the_recipe_s_certificates_pass_the_strict_checks_of_python_3_13(new_mosquitto, tmp_path):
    centre = Centre(new_mosquitto, tmp_path)
    authority, *own = centre.files("kerb-0017")
    context = ssl.create_default_context(cafile=authority)
    context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_cert_chain(*own)
    with context.wrap_socket(
        socket.create_connection(("127.0.0.1", centre.broker.port)), server_hostname="127.0.0.1"
    ) as tls:
        assert tls.getpeercert()["subject"] == ((("commonName", "centre"),),)


def test_a_box_name_with_a_dot_works_under_the_centre_s_acl_and_a_wrong_name_is_reported(
    new_mosquitto, real_broker, new_box, tmp_path
):
    centre, key = Centre(new_mosquitto, tmp_path), kerbcast("keygen", "-o", tmp_path / "signing").out.strip()
    box = new_box(
        real_broker.url, centre.uplink("kerb.a40"), f'[updates]\ntrusted_keys = ["{key}"]', name="kerb.a40"
    ).start()
    deploy = ["deploy", box.bundles, "--key", tmp_path / "signing", "--wait", 5, *centre.flags()]
    wait_for(lambda: "kerb.a40: S1 flow: accepted" in kerbcast(*deploy).out)
    assert box.status()["ok"]
    new_box(real_broker.url, centre.uplink("kerb.a40"), name="other").start().until_fault(
        "the centre cannot see this box"
    )


def test_the_centre_s_acl_lets_a_route_hear_its_stations(new_mosquitto, real_broker, new_box, new_client, tmp_path):
    centre = Centre(new_mosquitto, tmp_path)
    roadside = new_box(real_broker.url, centre.uplink("kerb-0017"), name="kerb-0017")
    corridors = new_box(real_broker.url, centre.uplink("corridors"), name="corridors")
    one_section = series.edited(route.bundle(route.SECTIONS[:1]), "route", {"stations": ["S61"]})
    for box, content in ((roadside, route.station_bundle("S61")), (corridors, series.renamed(one_section, "M4-east"))):
        (box.bundles / "S1.flow.kcb").unlink()
        box.install(content)
        box.start()
    subscriber = new_client(centre.broker, ["kerbcast/v1/stations/#"], centre.files("subscriber"))
    new_client(real_broker, ()).publish("kerbcast/v1/stations/S61/reading", series.payload(series.CUT, 54, "speed"))
    assert subscriber.expect(1, "M4-east", "travel_time")[0]["observed"] == 100


def test_under_the_centre_s_acl_a_route_raises_the_incidents_that_replay_does(
    new_mosquitto, real_broker, new_box, new_client, tmp_path
):
    """The stations' lines are added to the shipped file, as its comment says to do for each box."""
    lines = "".join(f"topic readwrite kerbcast/v1/stations/{name}/+/+\n" for name in motorway.NAMES)
    centre = Centre(new_mosquitto, tmp_path, f"\nuser kerb-0018\n{lines}")
    roadside = new_box(real_broker.url, centre.uplink("kerb-0018"), name="kerb-0018")
    corridors = new_box(real_broker.url, centre.uplink("corridors"), name="corridors")
    stations = [motorway.station_bundle(name, variable) for name in motorway.NAMES for variable in motorway.VARIABLES]
    for box, contents in ((roadside, stations), (corridors, [series.renamed(motorway.bundle(), "M4-east")])):
        (box.bundles / "S1.flow.kcb").unlink()
        for content in contents:
            box.install(content)
        box.start()
        shutil.copytree(box.bundles, tmp_path / "all", dirs_exist_ok=True)
    noon = motorway.NOON
    sent = motorway.readings(noon - 1800, noon + 7200, (Crash(noon + 120, 1800, 4, 0.0),))
    (tmp_path / "live").write_text("".join(f"{motorway.as_json(each)}\n" for each in sent))
    replayed = map(json.loads, kerbcast("replay", "--bundles", tmp_path / "all", tmp_path / "live").out.splitlines())
    expected = [each for each in replayed if each["station"] == "M4-east"]
    subscriber = new_client(centre.broker, ["kerbcast/v1/stations/M4-east/#"], centre.files("subscriber"))
    detector = new_client(real_broker, ())
    for reading in sent:
        detector.publish(f"kerbcast/v1/stations/{reading['station']}/reading", motorway.as_json(reading))
    assert subscriber.expect(len(expected), "M4-east", "travel_time") == expected
    assert [each["event"] for each in series.events(expected)] == ["incident_began", "incident_ended"]
    assert "blocked" in {each.get("reason") for each in expected}


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_the_box_s_broker_keeps_readings_through_its_own_restart(new_mosquitto, new_box, new_client, tmp_path, ending):
    broker, readings = shipped_broker(new_mosquitto, tmp_path, "box"), series.live(8)
    box = new_box(broker.url).start()
    box.stop()
    detector = new_client(broker, ())
    detector.feed(readings[:4])
    detector.reconnected()  # one more round trip, as Mosquitto saves just after it acknowledges
    getattr(broker, ending)()
    broker.start()
    new_client(broker, ()).feed(readings[4:])
    client, expected = new_client(broker), series.feed(series.machine(), readings)
    box.start()
    assert client.expect(len(expected)) == expected


def test_a_mapped_topic_is_received_under_the_shipped_acl(new_mosquitto, new_box, new_client, tmp_path):
    broker = shipped_broker(new_mosquitto, tmp_path, "box")
    new_box(broker.url, '[[input]]\ntopic = "ngsi/traffic"\npreset = "fiware"').start()
    client, entity = new_client(broker), {"id": "S1", "dateObserved": "2026-02-09T00:00:00Z", "intensity": 31}
    client.publish("ngsi/traffic", json.dumps({"metadata": {}, "body": {"data": [entity]}}))
    assert client.forecast_from(CUT)["observed"] == 31


STOCK = "pid_file /run/mosquitto/mosquitto.pid\n\npersistence true\n# a comment\ninclude_dir /etc/mosquitto/conf.d\n"


def configure(folder, files):
    (folder / "conf.d").mkdir(exist_ok=True)
    for name, text in ({"mosquitto.conf": STOCK} | files).items():
        (folder / name).write_text(text)
    before = {path: path.read_text() for path in folder.rglob("*.*") if path.is_file()}
    done = subprocess.run([FIRMWARE / "configure-mosquitto.sh", folder], capture_output=True, text=True, check=True)
    return done, before == {path: path.read_text() for path in folder.rglob("*.*") if path.is_file()}


@pytest.mark.parametrize(
    "files",
    [
        {"conf.d/site.conf": "password_file /etc/mosquitto/users\nallow_anonymous false\n"},
        {"conf.d/zz.conf": "  listener 1883"},
        {"mosquitto.conf": STOCK + "acl_file /etc/mosquitto/site.acl\n"},
        {"mosquitto.conf": STOCK + "include_dir /srv/mosquitto\n"},
        {"conf.d/kerbcast.conf": "allow_anonymous false\n"},
        {"kerbcast.acl": "user only-me\n"},
    ],
)
def test_a_site_s_own_mosquitto_is_left_as_it_is(tmp_path, files):
    done, untouched = configure(tmp_path, files)
    assert untouched and not done.stdout and "left as they are" in done.stderr


def test_a_stock_mosquitto_is_configured_once(tmp_path):
    assert configure(tmp_path, {})[0].stdout == "changed\n"
    assert (tmp_path / "kerbcast.acl").read_text() == (FIRMWARE / "mosquitto-box.acl").read_text()
    done, untouched = configure(tmp_path, {})
    assert untouched and not done.stdout + done.stderr
