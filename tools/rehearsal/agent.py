"""Runs inside the virtual machine, which has no network device. It talks to the host in lines, over a serial port.

It plays the detector, and tells the host of each reading that the box's broker has acknowledged. It also carries the
box's uplink to the host, where the centre's broker runs out of the power cuts' reach.
"""

import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

UPLINK_PORT = 8883
_PORT = Path("/dev/virtio-ports/host")


class Agent:
    """Obeys ``publish NUMBER TOPIC PAYLOAD``, ``data HEX``, ``close``, ``status``, ``alone`` and ``page``."""

    def __init__(self) -> None:
        self._port, self._lock = _PORT.open("r+b", buffering=0), threading.Lock()
        self._uplink: socket.socket | None = None
        self._detector = paho.Client(CallbackAPIVersion.VERSION2)
        self._detector.reconnect_delay_set(1, 1)
        self._detector.on_connect = lambda *_: self._say("ready")

    def _say(self, line: str) -> None:
        with self._lock:
            rest = memoryview(line.encode() + b"\n")
            while rest:
                rest = rest[self._port.write(rest) :]

    def _carry_uplink(self) -> None:
        with socket.create_server(("127.0.0.1", UPLINK_PORT)) as server:
            while True:
                self._uplink = server.accept()[0]
                self._say("open")
                with self._uplink, suppress(OSError):
                    while chunk := self._uplink.recv(4096):
                        self._say(f"data {chunk.hex()}")

    def _publish(self, number: str, topic: str, payload: str) -> None:
        self._detector.publish(topic, payload, 1).wait_for_publish()
        self._say(f"acknowledged {number}")

    def run(self) -> None:
        threading.Thread(target=self._carry_uplink, daemon=True).start()
        self._detector.connect_async("127.0.0.1")
        self._detector.loop_start()
        while line := self._port.readline().decode():
            word, *rest = line.rstrip().split(" ", 3)
            if word == "publish":
                self._publish(*rest)
            elif word == "status":
                shown = subprocess.run(["kerbcast", "status", "--json"], capture_output=True, text=True)
                self._say("status " + " ".join(shown.stdout.split()))
            elif word == "alone":  # from now on it has no centre, as in the guide to a Raspberry Pi
                subprocess.run("sed -i '/^uplink/d' /etc/kerbcast/kerbcast.toml && sync", shell=True)
                self._say("status alone")
            elif word == "page":
                with suppress(OSError), urlopen("http://127.0.0.1:8080/readings.csv") as readings:
                    self._say("page " + " ".join(readings.read().decode().split()))
            elif self._uplink:
                with suppress(OSError):
                    self._uplink.sendall(bytes.fromhex(rest[0])) if word == "data" else self._uplink.shutdown(
                        socket.SHUT_RDWR
                    )


if __name__ == "__main__":
    Agent().run()
