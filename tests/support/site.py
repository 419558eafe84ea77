"""A provisioned site, running: its centre's broker, and each box with a broker of its own, all on loopback."""

import re
import shutil
import signal
import subprocess
import sys

from kerbcast.box.local_socket import fetch_status
from tests.support.box import wait_for
from tests.support.program import Program


class RunningSite:
    """Provision it for ``address``, and then ``start`` it. Its folders are copied, as an installer would."""

    def __init__(self, folder, new_mosquitto, new_client, closing, environment):
        self._folder, self._new_mosquitto, self._new_client = folder, new_mosquitto, new_client
        self._closing, self._environment = closing, environment
        self.centre, self.detectors = new_mosquitto("centre"), {}
        self.address = f"127.0.0.1:{self.centre.port}"

    def start(self, site):
        self._site, etc = site, shutil.copytree(site / "centre", self._folder / "etc-centre")
        settings = (etc / "conf.d/kerbcast.conf").read_text().replace("/etc/mosquitto", str(etc))
        self.centre.configure(re.sub(r"(?m)^listener .*", r"\g<0> 127.0.0.1", settings))
        self.centre.start()
        for box in (path.parent.name for path in site.glob("*/box.crt")):
            (own := self._new_mosquitto(box)).start()
            self.detectors[box], etc = (
                self._new_client(own, ()),
                shutil.copytree(site / box, self._folder / f"etc-{box}"),
            )
            flags = ["--config", etc / "kerbcast.toml", "--state", etc / "state", "--broker", own.url]
            with (program := self._closing(Program(etc / "log"))).log_file.open("w") as log:
                command = [sys.executable, "-m", "kerbcast", "run", *flags]
                program.process = subprocess.Popen(command, env=self._environment, stderr=log)
        self.until_all_is_well()

    def status(self, box):
        return fetch_status(self._folder / f"etc-{box}" / "state") or {}

    def until_all_is_well(self):
        statuses = lambda: list(map(self.status, self.detectors))  # noqa: E731
        wait_for(lambda: all(each.get("ok") for each in statuses()), statuses)

    def install_acl(self):
        shutil.copy(self._site / "centre/kerbcast.acl", self._folder / "etc-centre")
        self.centre._process.send_signal(signal.SIGHUP)
