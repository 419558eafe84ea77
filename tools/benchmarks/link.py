"""What a box sends over its link and writes to its card in a month, with the default and the metered settings.

One station has a flow, a speed and an occupancy, every five minutes. Its real service takes two days of readings from
its own Mosquitto, and publishes over TLS through a relay that counts bytes and packets. Those days pass in a hurry, so
a status and a keep-alive are measured apart, and counted as often as the settings would send them. Linux only.
"""

import json
import math
import select
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.mosquitto import Mosquitto
from benchmarks.over_mqtt import TOPICS, Box, tls_listener
from kerbcast.box.config.settings import read_config
from kerbcast.clock import DAY_S, LAST_TIME, format_time
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast_tools import terminal
from kerbcast_tools.demo import synthetic
from kerbcast_tools.fleet.session import Session
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model

_STATION, _VARIABLES, _INTERVAL_S = "S01", ("flow", "speed", "occupancy"), 300
_PAST_DAYS, _LIVE_DAYS, _MONTH_DAYS = 371, 2, 30
_PAUSE_S = 0.05  # between readings: longer than TCP waits before it acknowledges, as on a real link
_SEGMENT_BYTES = 1400  # of a mobile link; loopback's are far larger
_HEADER_BYTES = 52  # of each packet: IPv4, and TCP with its timestamps
_PACKET_COUNTS = struct.Struct("136x2I")  # in Linux's tcp_info: those sent, and those received
_SHORTEST_KEEPALIVE_S = 5
_BOX_BROKER = "allow_anonymous true\nautosave_on_changes true\nautosave_interval 1"  # as in mosquitto-box.conf


class Relay:
    """Passes one connection on to a port, and counts what crosses it in both directions."""

    def __init__(self, port: int) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
        self.port, self._carried = self._listener.getsockname()[1], 0
        threading.Thread(target=self._carry, args=(port,), daemon=True).start()

    def _carry(self, port: int) -> None:
        with self._listener, self._listener.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
            self._near = near
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(ConnectionError):
                while content := (source := select.select([near, far], [], [])[0][0]).recv(65_536):
                    self._carried += len(content)
                    (far if source is near else near).sendall(content)

    @property
    def bytes(self) -> int:
        """With the packets' headers."""
        info = self._near.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _PACKET_COUNTS.size)
        return self._carried + _HEADER_BYTES * int(sum(_PACKET_COUNTS.unpack(info)))


def _written(pid: int) -> int:
    """Bytes that a process has sent to the disk, in whole pages. The file system's own journal is not among them."""
    return int(Path(f"/proc/{pid}/io").read_text().split("\nwrite_bytes:")[1].split()[0])


class Site:
    """The box's folder, with its bundles and its readings."""

    def __init__(self, folder: Path) -> None:
        self._folder, cut = folder, synthetic.START + _PAST_DAYS * DAY_S
        (folder / "bundles").mkdir()
        live = []
        for variable in _VARIABLES:
            history = synthetic.station(_STATION, variable, _PAST_DAYS + _LIVE_DAYS, interval_s=_INTERVAL_S)
            content = train_bundle(history.between(0, cut), Recipe(synthetic.TIMEZONE, parse_model("auto")))
            (folder / "bundles" / history.series.file_name).write_bytes(content)
            live.append(dict(history.between(cut, LAST_TIME).readings()))
        self._readings = [
            json.dumps(
                {"time": format_time(at)} | {name: each[at] for name, each in zip(_VARIABLES, live, strict=True)}
            )
            for at in live[0]
        ]

    def _settings(self, name: str, is_metered: bool, broker: str, port: int, more: str = "") -> Path:
        path = self._folder / f"{name}.toml"
        path.write_text(
            f'box = "kerb-0017"\nbundles = "bundles"\nstate = "{name}/state"\nmetered = {str(is_metered).lower()}\n'
            f'broker.url = "{broker}"\nuplink.url = "mqtts://127.0.0.1:{port}"\n'
            f'uplink.ca_file = "{name}/ca.crt"\n{more}'
        )
        return path

    @contextmanager
    def _running(self, is_metered: bool, status_s: int, keepalive_s: int) -> Iterator[tuple[Box, Relay, int]]:
        """The box, its link, and the process of its own broker."""
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        listener, port = tls_listener(folder)
        with (
            Mosquitto(folder / "own", _BOX_BROKER) as own,
            Mosquitto(folder / "centre", f"allow_anonymous true\n{listener}") as centre,
            Session(Endpoint("127.0.0.1", centre.port), [TOPICS.output(None, "forecast"), TOPICS.status(None)]) as desk,
            Session(Endpoint("127.0.0.1", own.port), []) as self._detector,
        ):
            relay, pace = Relay(port), f"health.status_every_s = {status_s}\nuplink.keepalive_s = {keepalive_s}"
            settings = self._settings(folder.name, is_metered, own.url, relay.port, pace)
            command = [sys.executable, "-m", "kerbcast", "run", "--config", str(settings)]
            with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
                try:
                    box = Box(folder, desk, own.url, {}, [_STATION], process.pid)
                    box.expect("status")
                    time.sleep(2)  # it subscribes, and reads back what the centre has retained
                    yield box, relay, own.pid
                finally:
                    process.terminate()

    def _feed(self, box: Box, texts: list[str]) -> None:
        for text in texts:
            self._detector.publish(TOPICS.reading(_STATION), text)
            box.expect("forecast", len(_VARIABLES))
            time.sleep(_PAUSE_S)

    def of_readings(self, is_metered: bool) -> list[float]:
        """Bytes a day: on the link, and written by the service and by its broker."""
        with self._running(is_metered, DAY_S, 3600) as (box, relay, broker):
            before = relay.bytes, _written(box.pid), _written(broker)
            self._feed(box, self._readings)
            after = relay.bytes, _written(box.pid), _written(broker)
        return [(end - start) / _LIVE_DAYS for start, end in zip(before, after, strict=True)]

    def of_a_status(self, count: int = 5) -> float:
        with self._running(False, 1, 3600) as (box, relay, _):
            self._feed(box, self._readings[:24])  # so that it has scores to tell
            marks = []
            for _ in range(2):
                box.expect("status", count)
                time.sleep(_PAUSE_S)
                marks.append(relay.bytes)
        return (marks[1] - marks[0]) / count

    def of_a_keepalive(self) -> float:
        with self._running(False, DAY_S, _SHORTEST_KEEPALIVE_S) as (_, relay, _):
            time.sleep(1)
            before = relay.bytes
            while relay.bytes == before:
                time.sleep(_PAUSE_S)
            time.sleep(1)
            return relay.bytes - before

    def counts_a_day(self, is_metered: bool) -> tuple[float, float]:
        """Of statuses, and of keep-alives. One of those goes whenever the link has been quiet for that long."""
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        tls_listener(folder)
        config = read_config(self._settings(folder.name, is_metered, "mqtt://127.0.0.1:1", 1), {})
        assert config.uplink
        between_readings = math.ceil(_INTERVAL_S / config.uplink.keepalive_s) - 1
        return DAY_S / config.status_every_s, between_readings * DAY_S / _INTERVAL_S


def main() -> None:
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as name:  # /tmp may be in memory, where nothing is written
        site, columns = Site(Path(name)), []
        status, keepalive = site.of_a_status(), site.of_a_keepalive()
        for is_metered in (False, True):
            (messages, *card), (statuses, keepalives) = site.of_readings(is_metered), site.counts_a_day(is_metered)
            link = [messages, statuses * status, keepalives * keepalive]
            columns.append([_MONTH_DAYS * each / 1e6 for each in (*link, sum(link), *card)])
    names = ["forecasts and day curves", "statuses", "keep-alives", "all on the link"]
    names += ["written by the service", "written by its broker"]
    rows = [
        [name, f"{a:.1f}", f"{b:.1f}", f"{b / a:.2f}" if a else ""] for name, a, b in zip(names, *columns, strict=True)
    ]
    terminal.console(False).print(terminal.table(("MB a month", "default", "metered", "ratio"), rows))


if __name__ == "__main__":
    main()
