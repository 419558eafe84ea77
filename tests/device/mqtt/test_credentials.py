import json
import subprocess

import pytest

from kerbcast_tools.fleet.certificates import Authority
from tests.support import series
from tests.support.series import CUT


@pytest.fixture
def tls_broker(tmp_path, new_mosquitto):
    authority = Authority(tmp_path)
    (tmp_path / "other").mkdir()
    Authority(tmp_path / "other").path.rename(tmp_path / "other-ca.crt")
    for name in ("server", "client"):
        authority.certify(tmp_path / f"{name}.crt", name, "" if name == "client" else "127.0.0.1")
    files = f"cafile {tmp_path}/ca.crt\ncertfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    broker = new_mosquitto(settings=f"{files}\nrequire_certificate true\nuse_identity_as_username true")
    broker.start()
    broker.url = broker.url.replace("mqtt:", "mqtts:")
    return broker


IDENTITY = 'cert_file = "../client.crt"\nkey_file = "../client.key"'


def test_tls_with_a_client_certificate_works(tls_broker, new_box, new_client, tmp_path):
    new_box(tls_broker.url, 'ca_file = "../ca.crt"', IDENTITY).start()
    client = new_client(tls_broker, tls=[str(tmp_path / name) for name in ("ca.crt", "client.crt", "client.key")])
    client.feed(series.live(1))
    assert client.forecast_from(CUT)["seq"] == 1


@pytest.mark.parametrize(
    ("host", "settings", "cause"),
    [
        ("127.0.0.1", f'ca_file = "../other-ca.crt"\n{IDENTITY}', "its certificate is not trusted: self"),
        ("localhost", f'ca_file = "../ca.crt"\n{IDENTITY}', "Hostname mismatch"),
        ("127.0.0.1", 'ca_file = "../ca.crt"', "certificate"),
    ],
    ids=["wrong CA", "wrong host", "no client certificate"],
)
def test_a_failed_handshake_is_reported_with_its_cause(tls_broker, new_box, host, settings, cause):
    box = new_box(tls_broker.url.replace("127.0.0.1", host), settings).start(bool)
    assert not box.until(lambda status: cause in (status["last_connection_error"] or ""))["connected"]


def test_a_password_comes_from_a_file_or_a_credential_and_is_never_shown(new_mosquitto, new_box, tmp_path):
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "users", "box", "s3cret-right"], check=True)
    broker = new_mosquitto(settings=f"password_file {tmp_path}/users")
    broker.start()
    (tmp_path / "right").write_text("s3cret-right\n")
    (tmp_path / "wrong").write_text("s3cret-wrong\n")
    accepted = new_box(broker.url, 'username = "box"\npassword_credential = "right"', name="one")
    accepted.environment["CREDENTIALS_DIRECTORY"] = str(tmp_path)
    refused = new_box(broker.url, 'username = "box"\npassword_file = "../wrong"', name="two")
    refused.start(bool).until_fault("Not authorized")
    assert accepted.start().status()["ok"]
    assert "s3cret" not in json.dumps([(box.status(), box.log) for box in (accepted, refused)])
