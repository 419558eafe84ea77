"""The demo: build bundles, start a broker and the real runtime, and feed it the days that were held back."""

import asyncio
import json
import logging
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from amqtt.broker import Broker

from kerbcast.clock import DAY_S, format_time
from kerbcast.errors import KerbcastError
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools import terminal
from kerbcast_tools.dashboard.fleet import Viewing
from kerbcast_tools.dashboard.server import Access, listen, serving
from kerbcast_tools.demo.scene import Round, Scene, jam_lines, played_on, rounds_of
from kerbcast_tools.fleet.session import Session
from kerbcast_tools.fleet.watching import TerminalView
from kerbcast_tools.history import History
from kerbcast_tools.train.fleet import build_fleet, make_job
from kerbcast_tools.train.recipe import Recipe

_PAGE_PORT = 8080
_PLAYED_ON_S = 4.0  # for each interval, once the first days have been fed
_HURRIED_S = 0.1  # the same, while no road is jammed
_FRAMES_A_SECOND = 15
_PATIENCE_S = 300  # the first start compiles kernels


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
    return port


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }

    async def start() -> Broker:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            broker = Broker(config)
        await broker.start()
        return broker

    async def stop(broker: Broker) -> None:
        with suppress(Exception):
            await asyncio.wait_for(broker.shutdown(), 2)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="embedded broker", daemon=True).start()
    broker = asyncio.run_coroutine_threadsafe(start(), loop).result(30)
    try:
        yield
    finally:
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(stop(broker), loop).result(5)
        loop.call_soon_threadsafe(loop.stop)


@contextmanager
def _runtime(folder: Path, endpoint: Endpoint) -> Iterator[Callable[[], None]]:
    """Gives a function that raises if the runtime has stopped."""
    config, log = folder / "box.toml", folder / "runtime.log"
    config.write_text(
        f'box = "demo"\nbundles = "bundles"\nstate = "state"\n[broker]\nurl = "{endpoint}"\nprotocol = "3.1.1"\n'
    )
    with log.open("w") as errors:
        process = subprocess.Popen([sys.executable, "-m", "kerbcast", "run", "--config", config], stderr=errors)

    def check() -> None:
        if process.poll() is not None:
            raise KerbcastError(f"the runtime stopped: {log.read_text().strip()[-400:]}")

    try:
        yield check
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()


def _build(scene: Scene, recipe: Recipe, live_days: int, folder: Path, say: Callable[[str], None]) -> list[History]:
    """Returns the histories that were built."""
    histories, cuts = scene.histories, scene.cuts
    say(f"Building {len(histories)} bundles.")
    built = set()
    with terminal.progress_bar() as bar:
        outcomes = build_fleet((make_job(h.between(0, cuts[h.series]), recipe) for h in histories), folder, 1)
        for series, row, note, *_ in bar.track(outcomes, len(histories), description="building"):
            if row:
                say(f"  {series}: {row['days']:.0f} days in {row['bytes'] / 1000:.0f} kB")
                built.add(series)
            else:
                say(f"  {series}: without its last {live_days} days it is {note}")
    if not built:
        raise KerbcastError("no series could be built")
    return [h for h in histories if h.series in built]


class Pace(NamedTuple):
    """How many days are fed, over how long, and whether it then plays on until it is stopped."""

    days: int
    seconds: float
    keep_running: bool


def _listener(address: tuple[str, int] | None) -> socket.socket:
    if address:
        return listen(*address)
    try:
        return listen("127.0.0.1", _PAGE_PORT)
    except KerbcastError:
        return listen("127.0.0.1", 0)


@dataclass
class _Subscriber:
    """Takes the runtime's messages into the terminal view, and prints some of them where there is no live view."""

    session: Session
    view: TerminalView
    check_runtime: Callable[[], None]
    printing: bool

    def listen(self, until: float, origins: dict[SeriesId, int]) -> None:
        """Until a moment, and then until the box is up and has forecast from each of ``origins``."""
        tracks = self.view.tracks
        while (now := time.monotonic()) < until or not (
            self.view.boxes and all(series in tracks and tracks[series].origin >= at for series, at in origins.items())
        ):
            self.check_runtime()
            if now > until + _PATIENCE_S:
                raise KerbcastError("the runtime stopped answering")
            found = self.session.receive(0.01)
            if found and (line := self.view.take(found[1])) and self.printing and _is_notable(found[1]):
                print(line, flush=True)


def run_demo(
    scene: Scene, recipe: Recipe, pace: Pace, address: tuple[str, int] | None, say: Callable[[str], None]
) -> None:
    """``address`` is the page's; the default is on loopback."""
    days, seconds, keep_running = pace
    endpoint, topics = Endpoint("127.0.0.1", free_port(), protocol="3.1.1"), Topics()
    console, view = terminal.console(False), TerminalView(scene.title)
    filters = [topics.output(None, "forecast"), topics.output(None, "detector"), topics.status(None)]
    with tempfile.TemporaryDirectory(prefix="kerbcast-demo-") as name, ExitStack() as stack:
        listener = stack.enter_context(_listener(address))
        built = _build(scene, recipe, days, Path(name) / "bundles", say)
        rounds = rounds_of([h.between(scene.cuts[h.series], scene.cuts[h.series] + days * DAY_S) for h in built])
        say(f"Starting a broker on {endpoint} and `kerbcast run`, then feeding it {days} days of readings.")
        stack.enter_context(embedded_broker(endpoint.port))
        viewing = Viewing(replaying=True, network=scene.network)
        page = stack.enter_context(serving(endpoint, topics, Path(name) / "page", listener, viewing, Access()))
        say(f"The live page is at {page}" + ("" if keep_running else " (add --keep-running to keep it up afterwards)"))
        view.footer = f"page: {page}   messages: mosquitto_sub -p {endpoint.port} -t 'kerbcast/#'"
        session = stack.enter_context(Session(endpoint, filters))
        subscriber = _Subscriber(
            session, view, stack.enter_context(_runtime(Path(name), endpoint)), not console.is_terminal
        )
        subscriber.listen(time.monotonic(), {})
        with view.shown(console) as live:
            _feed(rounds, seconds, subscriber, live.refresh if live else lambda: None)
        console.print(view.scores())
        if keep_running:
            say(
                f"It plays on at {page} until Ctrl-C, repeating its last weeks. While there is a jam an interval takes "
                f"{_PLAYED_ON_S:g} s, and the quiet hours pass quickly."
            )
            subscriber.printing = False
            with suppress(KeyboardInterrupt):
                for (at, values), pause_s in paced(played_on(built, rounds[-1][0], recipe.timezone), jam_lines(built)):
                    subscriber.listen(time.monotonic() + pause_s, {})
                    _publish(subscriber.session, at, values)


def paced(rounds: Iterable[Round], slow_below: dict[SeriesId, float]) -> Iterator[tuple[Round, float]]:
    """Each round, with the seconds to wait before it. A jam is played slowly, and so is its ending."""
    was_jammed = True
    for each in rounds:
        is_jammed = not slow_below or any(each[1].get(series, line) < line for series, line in slow_below.items())
        yield each, _PLAYED_ON_S if is_jammed or was_jammed else _HURRIED_S
        was_jammed = is_jammed


def _publish(session: Session, at: int, values: dict[SeriesId, float]) -> None:
    readings: dict[str, dict[str, float]] = {}
    for series, value in values.items():
        readings.setdefault(series.station, {})[series.variable] = value
    for station, reading in readings.items():
        session.publish(Topics().reading(station), json.dumps({"time": format_time(at), **reading}))


def _feed(rounds: list[Round], seconds: float, subscriber: _Subscriber, redraw: Callable[[], None]) -> None:
    started = time.monotonic()
    for number, (at, values) in enumerate(rounds, 1):
        _publish(subscriber.session, at, values)
        subscriber.listen(started + seconds * number / len(rounds), dict.fromkeys(values, at))
        if number % max(int(len(rounds) / seconds / _FRAMES_A_SECOND), 1) == 0:
            redraw()


def _is_notable(message: dict[str, object]) -> bool:
    """Where there is no live view, every sixth hour stands for the rest."""
    return message["kind"] != "forecast" or str(message["origin"])[11:16] in ("02:00", "08:00", "14:00", "20:00")
