"""The real service against a real Mosquitto: start-up, latency, memory, many series, and a year of readings."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import onnx

from benchmarks.in_process import payloads
from benchmarks.mosquitto import Mosquitto
from benchmarks.ports import reserved_port
from kerbcast.arrays import Doubles
from kerbcast.bundle import read_bundle, write_bundle
from kerbcast.bundle.archive import Part, Parts
from kerbcast.clock import DAY_S
from kerbcast.methods.trees import graph_of
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import Topics
from kerbcast_tools.fleet.certificates import Authority
from kerbcast_tools.fleet.session import Session
from kerbcast_tools.history import History

TOPICS = Topics()
_PAUSE_S = 0.01  # between readings, as a box is idle between them


@dataclass
class Box:
    """One service, with its own broker and a client."""

    folder: Path
    session: Session
    url: str
    environment: dict[str, str]
    stations: list[str]
    pid: int = 0
    uplink: str = ""

    @contextmanager
    def running(self) -> Iterator[None]:
        places = ["--bundles", str(self.folder / "bundles"), "--state", str(self.folder / "state")]
        command = [sys.executable, "-m", "kerbcast", "run", *places, "--broker", self.url, "--box", "benchmark"]
        command += ["--uplink", self.uplink] if self.uplink else []
        with subprocess.Popen(command, env=os.environ | self.environment, stderr=subprocess.DEVNULL) as process:
            self.pid = process.pid
            try:
                yield
            finally:
                process.terminate()

    def expect(self, kind: str, count: int = 1) -> None:
        deadline = time.monotonic() + 300
        while count:
            if time.monotonic() > deadline:
                raise RuntimeError(f"no {kind} message came")
            found = self.session.receive(1)
            count -= bool(found and found[1]["kind"] == kind and found[1].get("online", True))

    def exchange(self, texts: list[str]) -> float:
        """Seconds from publishing these readings to every station until the last forecast is back."""
        started = time.perf_counter()
        for text in texts:
            for station in self.stations:
                self.session.publish(TOPICS.reading(station), text)
        self.expect("forecast", len(texts) * len(self.stations))
        return time.perf_counter() - started

    def _field(self, file: str, name: str) -> int:
        return int(Path(f"/proc/{self.pid}/{file}").read_text().split(f"{name}:")[1].split()[0])

    @property
    def resident_mb(self) -> float:
        return self._field("status", "VmRSS") * 1.024 / 1000

    @property
    def cpu_s(self) -> float:
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def tls_listener(folder: Path) -> tuple[str, int]:
    """Mosquitto's settings for one, and its port. Its authority's certificate is ``ca.crt`` in the folder."""
    Authority(folder).certify(folder / "broker.crt", "broker", "127.0.0.1")
    port = reserved_port()
    return f"listener {port} 127.0.0.1\ncertfile {folder}/broker.crt\nkeyfile {folder}/broker.key", port


@contextmanager
def box(folder: Path, content: bytes, compiled: Path, count: int = 1, tls: bool = False) -> Iterator[Box]:
    """Each further series is the same bundle under another name. Its trees are renamed too, lest they be shared.

    With ``tls``, the box publishes through a second listener of its broker, as it would to a centre.
    """
    bundle, stations = read_bundle(content, "benchmark"), [f"s{i}" for i in range(count)]
    (folder / "bundles").mkdir(parents=True)
    graph = onnx.load_from_string(graph_of(bundle.parts["trees"]))
    for station in stations:
        graph.graph.name = station
        own = np.frombuffer(graph.SerializeToString(), np.uint8)
        trees = Part(bundle.parts["trees"].settings, bundle.parts["trees"].arrays | {"graph": own})
        task = Part(bundle.parts["task"].settings | {"station": station}, bundle.parts["task"].arrays)
        (folder / "bundles" / f"{station}.kcb").write_bytes(
            write_bundle(Parts(bundle.parts | {"task": task, "trees": trees}))
        )
    filters = [TOPICS.output(None, "forecast"), TOPICS.status(None)]
    settings, environment, uplink = "allow_anonymous true", {"KERBCAST_COMPILED": str(compiled)}, ""
    if tls:
        (listener, port), environment["SSL_CERT_FILE"] = tls_listener(folder), str(folder / "ca.crt")
        settings += f"\n{listener}"
        uplink = f"mqtts://127.0.0.1:{port}"
    with (
        Mosquitto(folder / "broker", settings) as broker,
        Session(Endpoint("127.0.0.1", broker.port), filters) as session,
    ):
        yield Box(folder, session, broker.url, environment, stations, uplink=uplink)


def start_to_first_forecast(subject: Box, live: History) -> float:
    spans = []
    for text in payloads(live)[:6]:
        subject.session.publish(TOPICS.reading(subject.stations[0]), text, retain=True)
        started = time.perf_counter()
        with subject.running():
            subject.expect("forecast")
            spans.append(time.perf_counter() - started)
    return float(np.median(spans[1:]))


def serve(subject: Box, live: History, readings: int, pause_s: float = _PAUSE_S) -> tuple[Doubles, float]:
    """Each interval's seconds from readings to forecasts, and the resident MB afterwards."""
    with subject.running():
        subject.expect("status")
        spans = []
        for text in payloads(live)[:readings]:
            time.sleep(pause_s)
            spans.append(subject.exchange([text]))
        return np.array(spans), subject.resident_mb


def a_year(subject: Box, past: History, live: History) -> list[tuple[float, float, float]]:
    """The history again, moved on by whole weeks. After each four weeks: MB resident, MB of state, CPU s a reading."""
    weeks = -(-(int(live.times[0]) - int(past.times[0])) // (7 * DAY_S))
    laps = [replace(past, times=past.times + lap * weeks * 7 * DAY_S) for lap in range(1, 52 // weeks + 2)]
    day, texts, figures = DAY_S // past.interval_s, [text for lap in laps for text in payloads(lap)], []
    with subject.running():
        subject.expect("status")
        for month in range(13):
            chosen, cpu_s = texts[month * 28 * day : (month + 1) * 28 * day], subject.cpu_s
            for first in range(0, len(chosen), day):
                subject.exchange(chosen[first : first + day])
            state = sum(path.stat().st_size for path in (subject.folder / "state").iterdir())
            figures.append((subject.resident_mb, state / 1e6, (subject.cpu_s - cpu_s) / max(len(chosen), 1)))
    return figures
