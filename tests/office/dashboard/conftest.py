import json
import re
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import suppress
from functools import cache

import pytest

from benchmarks.ports import reserved_port
from kerbcast.clock import HOUR_S, format_time, parse_time
from kerbcast.forecaster.output.thrift import Thrift
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.demo.synthetic import Crash
from tests.support import motorway
from tests.support.box import wait_for
from tests.support.browser import chromium
from tests.support.motorway import NOON, STEP
from tests.support.program import Program


class Dashboard(Program):
    """A real ``kerbcast dashboard`` process, and a client that publishes to its broker as a box would."""

    def __init__(self, folder, broker, client, flags):
        super().__init__(folder / "page.log")
        self.port, self.client, self.folder = reserved_port(), client, folder
        self.url = f"http://127.0.0.1:{self.port}"
        self.flags = ["--broker", broker.url, "--listen", f"127.0.0.1:{self.port}", "--data", folder / "data", *flags]
        self.crash = Recording(self)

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

    def json(self, path):
        return json.loads(self.text(path))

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


class Recording:
    """What a box published through a crash on the synthetic motorway, to be sent as if it were happening now.

    One lane gets through from noon, nothing from 12:20, and the road is open again at 12:40.
    """

    def __init__(self, dashboard):
        self._dashboard, self._sent_until, self.shift_s, self.thrift = dashboard, 0, 0, Thrift()

    @staticmethod
    @cache
    def _messages(thrift):
        crashes = Crash(NOON, 1200, 4, 0.2), Crash(NOON + 1200, 1200, 4, 0.0)
        rig = motorway.Rig()
        for each in (rig.route, *rig.stations.values()):
            each.publisher.thrift = thrift
        rig.play(motorway.readings(NOON - 1200, NOON + 2 * HOUR_S, crashes))
        return rig.of_stations + rig.messages

    def set_clock(self, minutes):
        """Make the interval that starts so long after noon the last one to have ended."""
        self.shift_s = int(time.time()) // STEP * STEP - STEP - (NOON + 60 * minutes)
        return self

    def _shifted(self, message):
        def later(found):
            return format_time(parse_time(found[0]) + self.shift_s)

        return json.loads(re.sub(r"\d{4}-\d\d-\d\dT[\d:]{8}Z", later, json.dumps(message)))

    def send_status(self, **fields):
        section = {"variable": "speed", "unit": "km/h", "length_km": motorway.SECTION_KM, "free_kmh": 107}
        sections = [section | {"station": name} for name in motorway.NAMES]
        entry = {"seq": 0, "detector": "ok", "timezone": "Asia/Tokyo"}
        entries = [
            entry | {"station": name, "variable": each} for name in motorway.NAMES for each in motorway.VARIABLES
        ]
        of_route = entry | {"station": "R", "variable": "travel_time", "route": sections}
        self._dashboard.send_status(series=[*entries, of_route], **fields)

    def play(self, minutes, again=False):
        """Send all up to the interval that starts so long after noon, and wait for the route's forecast of it."""
        first, self._sent_until = 0 if again else self._sent_until, NOON + 60 * minutes
        self.send_status()
        due = [each for each in self._messages(self.thrift) if "origin" in each]
        due = [self._shifted(each) for each in due if first < parse_time(each["origin"]) <= self._sent_until]
        self._dashboard.send(due)
        newest = [each for each in due if each["kind"] == "forecast"][-1]
        self._dashboard.until("/forecasts.csv?station=R", f"R,travel_time,{newest['seq']},")
        return newest
