import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kerbcast.box.config.settings import OUTBOX_MESSAGES, read_config
from tests.support import series
from tests.support.certificates import certify
from tests.support.command import kerbcast

FIRMWARE = Path(__file__).parents[2] / "firmware_config"


def test_systemd_accepts_the_unit(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    unit = tmp_path / "kerbcast.service"
    unit.write_text((FIRMWARE / unit.name).read_text().replace("/opt/kerbcast/current/bin/python", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stdout + done.stderr


def test_the_device_file_is_valid_with_its_examples_on_and_states_the_true_defaults(tmp_path):
    certify(tmp_path, "box", certify(tmp_path, "ca"))
    (tmp_path / "uplink-password").write_text("secret")
    text = (FIRMWARE / "kerbcast.toml").read_text().replace('"/etc/kerbcast', f'"{tmp_path}')
    (tmp_path / "plain.toml").write_text(text)
    (tmp_path / "full.toml").write_text(re.sub(r"(?m)^#(?=\S)", "", text))
    plain, full = (read_config(tmp_path / name, {}) for name in ("plain.toml", "full.toml"))
    assert len(full.inputs) == 2 and full.uplink.tls and plain.uplink is None
    for key in ("topics", "max_messages", "messages_per_s", "grace_s", "status_every_s"):
        assert getattr(plain, key) == getattr(full, key)
    assert OUTBOX_MESSAGES >= 7 * 100 * (1440 + 24)


def shipped(new_mosquitto, folder, name):
    """A broker on the shipped files, moved to loopback and to this folder."""
    broker = new_mosquitto(name)
    text = (FIRMWARE / f"mosquitto-{name}.conf").read_text().replace("/etc/mosquitto/certs", str(folder))
    text = text.replace("/etc/mosquitto/kerbcast.acl", str(FIRMWARE / f"mosquitto-{name}.acl"))
    broker.configure(re.sub(r"(?m)^listener .*", f"listener {broker.port} 127.0.0.1", text))
    broker.start()
    return broker


def test_the_shipped_brokers_carry_forecasts_and_updates_and_hold_a_box_to_its_stations(
    new_mosquitto, new_box, new_client, tmp_path
):
    authority = certify(tmp_path, "ca")
    for name in ("centre", "kerb-0017", "office", "subscriber"):
        certify(tmp_path, name, authority)

    def files(name):
        return [str(tmp_path / file) for file in ("ca.crt", f"{name}.crt", f"{name}.key")]

    local, centre = (shipped(new_mosquitto, tmp_path, name) for name in ("box", "centre"))
    url, key = centre.url.replace("mqtt:", "mqtts:"), kerbcast("keygen", "-o", tmp_path / "signing").out.strip()
    uplink = '[uplink]\nurl = "{}"\nca_file = "{}"\ncert_file = "{}"\nkey_file = "{}"'.format(url, *files("kerb-0017"))
    box = new_box(local.url, uplink, f'[updates]\ntrusted_keys = ["{key}"]', name="kerb-0017")
    box.install(series.renamed(series.bundle(), "S61"))
    box.start()
    subscriber, detector = new_client(centre, tls=files("subscriber")), new_client(local, ())
    for station in ("S1", "S61"):
        detector.feed(series.live(1), f"kerbcast/v1/stations/{station}/reading")
    assert subscriber.expect(1, "S61") and not subscriber.messages("S1")
    box.until_fault("denied publishing to kerbcast/v1/stations/S1/flow/forecast")
    tls = [
        part for pair in zip(("--ca-file", "--cert-file", "--key-file"), files("office"), strict=True) for part in pair
    ]
    done = kerbcast("deploy", box.bundles / "S61.flow.kcb", "--key", tmp_path / "signing", "--broker", url, *tls)
    assert done.code == 0 and "kerb-0017: S61 flow: accepted" in done.out
