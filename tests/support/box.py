"""A real ``kerbcast run`` process, and an MQTT client that shares no code with it."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import paho.mqtt.client as paho

from benchmarks.ports import reserved_port
from kerbcast.box.config.settings import read_config
from kerbcast.box.local_socket import fetch_status
from kerbcast.box.service import Service
from kerbcast.bundle import read_bundle
from kerbcast.clock import format_time
from kerbcast.errors import KerbcastError
from kerbcast_tools.demo.run import embedded_broker
from tests.support import series
from tests.support.program import Program

PATIENCE_S = int(os.environ.get("KERBCAST_PATIENCE_S", 120))
COMPILING_S = 5 * PATIENCE_S  # every kernel, on one core that other tests share
READING = "kerbcast/v1/stations/S1/reading"
OUTPUTS = ("kerbcast/v1/stations/+/+/+", "kerbcast/v1/boxes/+/status", "kerbcast/v1/boxes/+/answer/#")


def wait_for(condition, explain=str, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out: {explain()}"
        time.sleep(0.01)
    return found


class EmbeddedBroker:
    def __init__(self):
        self.port, self._stack = reserved_port(), ExitStack()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._stack.enter_context(embedded_broker(self.port))

    def stop(self):
        self._stack.close()


class Client:
    """Its session outlives a restart of the broker."""

    def __init__(self, broker, topics=OUTPUTS, tls=None):
        self.received, self._subscribed = [], []
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, os.urandom(6).hex(), clean_session=False)
        client.reconnect_delay_set(0.1, 0.2)
        client.on_message = lambda _, __, message: (
            message.payload and self.received.append((message.topic, json.loads(message.payload)))
        )
        client.on_subscribe = lambda *_: self._subscribed.append(True)
        if tls:
            client.tls_set(*tls)
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        wait_for(client.is_connected)
        if topics:
            client.subscribe([(topic, 1) for topic in topics])
            wait_for(lambda: self._subscribed)

    def publish(self, topic, *payloads, retain=False):
        wait_for(self._client.is_connected)
        sent = [self._client.publish(topic, payload, 1, retain) for payload in payloads]
        wait_for(lambda: all(info.is_published() for info in sent))

    def reconnected(self):
        """Returns once a broker that has restarted has answered."""
        count = len(self._subscribed)

        def answered():
            self._client.subscribe("probe")
            return len(self._subscribed) > count

        wait_for(answered)

    def feed(self, readings, topic=READING):
        self.publish(topic, *(series.payload(*reading) for reading in readings))

    def of_kind(self, kind):
        return [message for _, message in self.received if message["kind"] == kind]

    def messages(self, station="S1", variable="flow"):
        """One series' messages in order of arrival, de-duplicated on ``seq``. A repeat must be an exact one."""
        found = {}
        for _, message in list(self.received):
            if (message.get("station"), message.get("variable")) == (station, variable):
                assert found.setdefault(message["seq"], message) == message
        return list(found.values())

    def expect(self, count, *name):
        wait_for(lambda: len(self.messages(*name)) >= count, lambda: f"{len(self.messages(*name))} of {count} messages")
        return self.messages(*name)

    def forecast_from(self, time):
        origin = format_time(time)
        return wait_for(lambda: [m for m in self.of_kind("forecast") if m["origin"] == origin])[-1]

    def stop(self):
        self._client.disconnect()
        self._client.loop_stop()


class Box(Program):
    """``settings`` is TOML, and starts inside the ``[broker]`` table."""

    def __init__(self, folder, url, settings, environment):
        super().__init__(folder / "log")
        self.folder, self.environment = folder, environment
        self.bundles, self.state, self.config = folder / "bundles", folder / "state", folder / "box.toml"
        self.command = [sys.executable, "-m", "kerbcast", "run", "--config", str(self.config)]
        self.bundles.mkdir(parents=True)
        self.install(series.bundle())
        self.config.write_text(
            f'box = "{folder.name}"\nbundles = "bundles"\nstate = "state"\n[broker]\nurl = "{url}"\n{settings}\n'
        )

    def install(self, content):
        (self.bundles / read_bundle(content, "test").task.series.file_name).write_bytes(content)

    def spawn(self):
        with self.log_file.open("a") as log:
            self.process = subprocess.Popen(self.command, env=self.environment, stderr=log, cwd=self.folder)

    def start(self, ready=lambda status: status["connected"], seconds=PATIENCE_S):
        self.spawn()
        self.until(ready, seconds)
        return self

    def status(self):
        assert self.process.poll() is None, self.log
        with suppress(KerbcastError):
            return fetch_status(self.state)

    def until(self, condition, seconds=PATIENCE_S):
        """The first status that meets a condition."""
        return wait_for(
            lambda: (status := self.status()) and condition(status) and status,
            lambda: f"{self.status()}\n{self.log}",
            seconds,
        )

    def until_fault(self, text):
        return self.until(lambda status: any(text in fault for fault in status["faults"]))

    def until_warning(self, text):
        return self.until(lambda status: any(text in warning for warning in status["warnings"]))

    def until_seq(self, seq):
        return self.until(lambda status: status["series"][0]["seq"] >= seq)

    def reload(self):
        self.process.send_signal(signal.SIGHUP)


@contextmanager
def in_process(box, clock=time.monotonic):
    """The box's service on a thread of this process, where a test can give it a clock or plant a defect."""
    service = Service(read_config(box.config, {}), clock)
    thread = threading.Thread(target=service.run)
    thread.start()
    try:
        yield service
    finally:
        service.inbox.signal(signal.SIGTERM)
        thread.join()
