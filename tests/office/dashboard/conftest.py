import json
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import suppress

import pytest

from benchmarks.ports import reserved_port
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from tests.support.box import wait_for
from tests.support.browser import chromium
from tests.support.program import Program


class Dashboard(Program):
    """A real ``kerbcast dashboard`` process, and a client that publishes to its broker as a box would."""

    def __init__(self, folder, broker, client, flags):
        super().__init__(folder / "page.log")
        self.port, self.client, self.folder = reserved_port(), client, folder
        self.url = f"http://127.0.0.1:{self.port}"
        self.flags = ["--broker", broker.url, "--listen", f"127.0.0.1:{self.port}", "--data", folder / "data", *flags]

    def start(self):
        with self.log_file.open("a") as log:
            self.process = subprocess.Popen([sys.executable, "-m", "kerbcast", "dashboard", *self.flags], stderr=log)

        def ready():
            assert self.process.poll() is None, self.log
            with suppress(OSError):
                code, text = self.fetch("/api/fleet")
                return code == 401 or not json.loads(text)["trouble"]

        wait_for(ready)
        return self

    def fetch(self, path, method="GET", **headers):
        request = urllib.request.Request(self.url + path, headers=headers, method=method)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def text(self, path):
        code, text = self.fetch(path)
        assert code == 200, text
        return text

    def until(self, path, text):
        return wait_for(lambda: text in (found := self.text(path)) and found, lambda: self.text(path)[-2000:])

    def send(self, messages):
        for message in messages:
            topic = Topics().output(SeriesId(message["station"], message["variable"]), message["kind"])
            self.client.publish(topic, json.dumps(message), retain=True)

    def send_status(self, box="b1", stations=("S1",), **fields):
        entry = {"variable": "flow", "seq": 0, "detector": "ok", "timezone": "Asia/Tokyo"}
        status = {"kind": "status", "schema": 1, "box": box, "boot_id": "a", "online": True, "ok": True}
        status |= {"series": [entry | {"station": name} for name in stations]} | fields
        self.client.publish(Topics().status(box), json.dumps(status), retain=True)

    def stop(self):
        super().stop()
        assert "Traceback" not in self.log


@pytest.fixture
def new_dashboard(tmp_path, real_broker, new_client, closing):
    return lambda *flags: closing(Dashboard(tmp_path, real_broker, new_client(real_broker, ()), flags)).start()


@pytest.fixture
def dashboard(new_dashboard):
    return new_dashboard()


@pytest.fixture
def page(dashboard):
    """Whatever a test does, there may be no console error, and no request to another host."""
    errors, requests = [], []
    with chromium() as browser:
        page = browser.new_page(base_url=dashboard.url, timezone_id="America/Denver")
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto("/")
        yield page
    assert [url for url in requests if not url.startswith(dashboard.url + "/")] == []
    assert [error for error in errors if dashboard.process.poll() is None or "net::ERR" not in error] == []
