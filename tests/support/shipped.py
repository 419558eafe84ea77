"""Brokers on the files that ship in firmware_config/, with certificates made by its recipe."""

import re
import subprocess
from pathlib import Path

FIRMWARE = Path(__file__).parents[2] / "firmware_config"


def shipped_broker(new_mosquitto, folder, name, more_acl=""):
    """Moved to loopback, with its certificates in this folder."""
    broker, acl = new_mosquitto(name), folder / f"{name}.acl"
    acl.write_text((FIRMWARE / f"mosquitto-{name}.acl").read_text() + more_acl)
    text = (FIRMWARE / f"mosquitto-{name}.conf").read_text().replace("/etc/mosquitto/certs", str(folder))
    text = text.replace("/etc/mosquitto/kerbcast.acl", str(acl))
    broker.configure(re.sub(r"(?m)^listener .*", f"listener {broker.port} 127.0.0.1", text))
    broker.start()
    return broker


class Centre:
    """The centre's broker, and what its clients need to reach it."""

    def __init__(self, new_mosquitto, folder, more_acl=""):
        self._folder = folder
        subprocess.run([FIRMWARE / "make-certificate.sh", "centre", "127.0.0.1"], cwd=folder, check=True)
        self.broker = shipped_broker(new_mosquitto, folder, "centre", more_acl)
        self.url = self.broker.url.replace("mqtt:", "mqtts:")

    def files(self, name):
        if not (self._folder / f"{name}.key").exists():
            subprocess.run([FIRMWARE / "make-certificate.sh", name], cwd=self._folder, check=True)
        return [str(self._folder / file) for file in ("ca.crt", f"{name}.crt", f"{name}.key")]

    def uplink(self, name):
        return '[uplink]\nurl = "{}"\nca_file = "{}"\ncert_file = "{}"\nkey_file = "{}"'.format(
            self.url, *self.files(name)
        )

    def flags(self, name="office"):
        pairs = zip(("--ca-file", "--cert-file", "--key-file"), self.files(name), strict=True)
        return ["--broker", self.url, *(part for pair in pairs for part in pair)]
