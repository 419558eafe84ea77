"""The demo: build bundles, start a broker and the real runtime, and feed it the days that were held back."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

from kerbcast.box.endpoint import Endpoint
from kerbcast.box.topics import Topics
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, format_time
from kerbcast.errors import KerbcastError
from kerbcast_tools import synthetic, terminal
from kerbcast_tools.board import Board
from kerbcast_tools.embedded_broker import embedded_broker, free_port
from kerbcast_tools.fleet import build_fleet
from kerbcast_tools.history import History
from kerbcast_tools.recipe import Recipe
from kerbcast_tools.session import Session

_HISTORY_DAYS = 60
_PATIENCE_S = 300  # the first start compiles kernels


def synthetic_stations(live_days: int) -> list[History]:
    """The held-back days start on a Friday, and hold an incident and a dropout."""
    days, live = _HISTORY_DAYS + live_days, synthetic.START + _HISTORY_DAYS * DAY_S
    incident = (live + 11 * HOUR_S, 2 * HOUR_S)
    return [
        synthetic.with_incident(synthetic.station("synthetic-motorway", "flow", days, seed=1), *incident, 0.45),
        synthetic.with_incident(synthetic.station("synthetic-motorway", "speed", days, seed=1), *incident, 0.35),
        synthetic.with_dropout(
            synthetic.station("synthetic-high-street", "flow", days, peak_per_hour=900, seed=2),
            live + 14 * HOUR_S,
            3 * HOUR_S,
        ),
        synthetic.station("synthetic-cycle-path", "flow", days, peak_per_hour=240, seed=3),
    ]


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


def _build(
    histories: list[History], recipe: Recipe, live_days: int, folder: Path, say: Callable[[str], None]
) -> list[History]:
    """Returns the held-back part of each series that was built."""
    cuts = {h.series: int(h.times[-1]) + h.interval_s - live_days * DAY_S for h in histories}
    say(f"Building {len(histories)} bundles. The first run also compiles the numba kernels, for half a minute or so.")
    built = set()
    with terminal.progress_bar() as bar:
        outcomes = build_fleet((h.between(0, cuts[h.series]) for h in histories), recipe, folder, 1)
        for series, row, note in bar.track(outcomes, len(histories), description="building"):
            say(
                f"  {series}: "
                + (
                    f"{row['days']:.0f} days in {row['bytes'] / 1000:.0f} kB"
                    if row
                    else f"without its last {live_days} days it is {note}"
                )
            )
            built |= {series} if row else set()
    if not built:
        raise KerbcastError("no series could be built")
    return [h.between(cuts[h.series], LAST_TIME) for h in histories if h.series in built]


def run_demo(
    histories: list[History], recipe: Recipe, title: str, days: int, seconds: float, say: Callable[[str], None]
) -> None:
    endpoint, topics, console, board = (
        Endpoint("127.0.0.1", free_port(), protocol="3.1.1"),
        Topics(),
        terminal.console(False),
        Board(title),
    )
    filters = [topics.output(None, "forecast"), topics.output(None, "detector"), topics.status(None)]
    with tempfile.TemporaryDirectory(prefix="kerbcast-demo-") as name:
        live_parts = _build(histories, recipe, days, Path(name) / "bundles", say)
        readings = sorted(
            (at, h.series, value)
            for h in live_parts
            for at, value in zip(h.times.tolist(), h.values.tolist(), strict=True)
        )
        rounds = [list(group) for _, group in groupby(readings, key=lambda reading: reading[0])]
        board.footer = f"to see the messages: mosquitto_sub -p {endpoint.port} -t 'kerbcast/#'"
        say(f"Starting a broker on {endpoint} and `kerbcast run`, then feeding it {days} days of readings.")
        with (
            embedded_broker(endpoint.port),
            Session(endpoint, filters) as session,
            _runtime(Path(name), endpoint) as check,
        ):

            def listen_until(done: Callable[[], bool]) -> None:
                deadline = time.monotonic() + _PATIENCE_S
                while not done():
                    check()
                    if time.monotonic() > deadline:
                        raise KerbcastError("the runtime stopped answering")
                    if (
                        (found := session.receive(0.01))
                        and (line := board.take(found[1]))
                        and not console.is_terminal
                        and _is_notable(found[1])
                    ):
                        print(line, flush=True)

            listen_until(lambda: bool(board.boxes))
            with board.shown(console) as live:
                started = time.monotonic()
                for number, group in enumerate(rounds, 1):
                    for at, series, value in group:
                        session.publish(
                            topics.reading(series.station),
                            json.dumps({"time": format_time(at), series.variable: value}),
                        )
                    due = started + seconds * number / len(rounds)
                    listen_until(
                        lambda: (
                            time.monotonic() >= due
                            and all(s in board.tracks and board.tracks[s].origin >= at for at, s, _ in group)
                        )
                    )
                    if live and number % max(int(len(rounds) / seconds / 15), 1) == 0:
                        live.refresh()
    console.print(board.scores())


def _is_notable(message: dict[str, object]) -> bool:
    """Where there is no live view, every sixth hour stands for the rest."""
    return message["kind"] != "forecast" or str(message["origin"])[11:16] in ("02:00", "08:00", "14:00", "20:00")
