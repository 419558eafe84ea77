"""Kerbcast beside mlforecast with LightGBM and River's SNARIMAX, in one run, on one core. Linux only."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import in_process, mosquitto, over_mqtt, peers
from kerbcast.arrays import Doubles2
from kerbcast.clock import DAY_S, LAST_TIME, default_horizons
from kerbcast.compiler import extension
from kerbcast.errors import KerbcastError
from kerbcast_tools import terminal
from kerbcast_tools.backtest.baselines import look_up
from kerbcast_tools.commands import flags
from kerbcast_tools.demo import synthetic
from kerbcast_tools.history import History
from kerbcast_tools.ingest.reader import HistoryReader

_LIVE_DAYS = 14
_NAMES = ("kerbcast", "mlforecast + LightGBM", "River SNARIMAX")
_Row = tuple[str, str, str, str]


def _history(arguments: argparse.Namespace) -> History:
    if not arguments.history:
        arguments.timezone = synthetic.TIMEZONE
        return synthetic.station("synthetic", days=364 + _LIVE_DAYS)
    if not arguments.timezone:
        raise KerbcastError("a history file needs --timezone")
    with HistoryReader(arguments.history, flags.read_hints(arguments), flags.say) as reader:
        for history in reader.histories():
            return history
    raise KerbcastError("no series could be read")


def _versus(name: str, ours: float, theirs: float, unit: str) -> _Row:
    ratio = f"{theirs / ours:.1f} times less" if ours < theirs else f"{ours / theirs:.1f} times more"
    return name, f"{ours:.3g} {unit}", f"{theirs:.3g} {unit}", ratio


def _unbroken(history: History) -> History:
    """Neither peer takes gaps, so for all three the last reading is carried over them."""
    times = np.arange(history.times[0], history.times[-1] + 1, history.interval_s)
    return replace(history, times=times, values=history.values[np.searchsorted(history.times, times, "right") - 1])


def _cost_row(name: str, contender: in_process.Contender, result: in_process.Result, actual: Doubles2) -> list[str]:
    spans = (*np.quantile(result.latencies_s, [0.5, 0.99]), result.cpu_s)
    mae = np.nanmean(np.abs(contender.forecasts() - actual))
    return [
        name,
        f"{mae:.2f}",
        *(f"{1000 * s:.3f}" for s in spans),
        f"{result.fit_s:.1f}",
        f"{result.size / 1000:,.0f}",
    ]


def _service_rows(folder: Path, content: bytes, past: History, live: History, peer_s: float, many: int) -> list[_Row]:
    compiled, (import_s, import_mb) = folder / "compiled", peers.import_cost()
    flags.say("measuring the service over Mosquitto")
    with over_mqtt.box(folder / "start", content, compiled) as box:
        start_s = over_mqtt.start_to_first_forecast(box, live)
    with over_mqtt.box(folder / "one", content, compiled) as box:
        spans, one_mb = over_mqtt.serve(box, live, 500)
    jit_mb = []
    for name in ("cold", "warm"):
        with over_mqtt.box(folder / name, content, folder / "nothing") as box:
            jit_mb.append(over_mqtt.serve(box, live, 500)[1])
    with over_mqtt.box(folder / "many", content, compiled, many) as box:
        rounds, many_mb = over_mqtt.serve(box, live, DAY_S // live.interval_s + 4, many / 200)
    with over_mqtt.box(folder / "writes", content, compiled) as box:
        written = over_mqtt.bytes_a_day(box, live)
    with over_mqtt.box(folder / "year", content, compiled) as box:
        resident, state, cpu = np.array(over_mqtt.a_year(box, past, live)).T
    return [
        _versus("published to received, median", 1000 * float(np.median(spans)), 1000 * peer_s, "ms"),
        ("published to received, 99th percentile", f"{1000 * np.quantile(spans, 0.99):.3g} ms", "", ""),
        _versus("start to first forecast (peer: import alone)", start_s, import_s, "s"),
        _versus("memory, compiled ahead (peer: import alone)", one_mb, import_mb, "MB"),
        _versus("memory, JIT on its first start", jit_mb[0], import_mb, "MB"),
        _versus("memory, JIT from its cache", jit_mb[1], import_mb, "MB"),
        (f"each further series, at {many}", f"{(many_mb - one_mb) / max(many - 1, 1):.2f} MB", "", ""),
        (f"all {many} served: median, worst", f"{np.median(rounds):.2f} s, {rounds.max():.2f} s", "", ""),
        ("written a day, one series", f"{written / 1e6:.2f} MB", "", ""),
        ("a year: memory in months 2 and 13", f"{resident[1]:.1f}, {resident[-1]:.1f} MB", "", ""),
        ("a year: state, least and most", f"{state.min():.1f}, {state.max():.1f} MB", "", ""),
        ("a year: CPU a reading in months 2 and 13", f"{1000 * cpu[1]:.2f}, {1000 * cpu[-1]:.2f} ms", "", ""),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "history", nargs="*", metavar="FILE", help="its first series is used (default: a synthetic year)"
    )
    parser.add_argument("--series", type=flags.positive, default=200, help="for the many-series run (default: 200)")
    parser.add_argument("--quick", action="store_true", help="leave out the service over MQTT")
    flags.add_recipe_flags(parser)
    flags.add_reading_flags(parser, zone_required=False)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # inherited by the service, the broker and the peers
    with tempfile.TemporaryDirectory() as name:
        os.environ |= {"KERBCAST_COMPILED": f"{name}/compiled", "KERBCAST_CACHE": f"{name}/cache"}
        _measure(_history(arguments), arguments, Path(name))


def _measure(history: History, arguments: argparse.Namespace, folder: Path) -> None:
    recipe, cut = flags.read_recipe(arguments, "auto"), int(history.times[-1]) + history.interval_s - _LIVE_DAYS * DAY_S
    if history.times[0] > cut - _LIVE_DAYS * DAY_S:
        raise KerbcastError(f"{history.series} is too short: the benchmark needs {2 * _LIVE_DAYS} days")
    subprocess.run([sys.executable, "-m", "kerbcast", "compile"], stdout=subprocess.DEVNULL, check=False)
    unbroken = _unbroken(history)
    past, live = unbroken.between(0, cut), unbroken.between(cut, LAST_TIME)
    steps = [horizon // history.interval_s for horizon in recipe.horizons_s or default_horizons(history.interval_s)]
    flags.say(f"{history.series}: {len(past.times):,} readings of history, {len(live.times):,} live")
    flags.say(f"{platform.machine()}, Python {platform.python_version()}, {extension.backend()} kernels")
    kerbcast = in_process.Kerbcast(past, live, recipe)
    contenders = [kerbcast, peers.Mlforecast(past, live, steps), peers.Snarimax(past, live, steps)]
    ours, peer, _ = results = in_process.race(contenders, len(live.times))
    actual = look_up(history.times, history.values, live.times[:, None] + live.interval_s * np.array(steps))
    costs = [_cost_row(*entry, actual) for entry in zip(_NAMES, contenders, results, strict=True)]
    console, headings = (
        terminal.console(False),
        ("MAE", "median ms", "99th ms", "CPU ms a reading", "fit s", "model kB"),
    )
    console.print(terminal.table(("in process", *headings), costs), "")
    rows = [
        _versus("reading in to message ready, median", 1000 * ours.latency_s, 1000 * peer.latency_s, "ms"),
        _versus("all CPU a reading", 1000 * ours.cpu_s, 1000 * peer.cpu_s, "ms"),
        _versus("building one series", ours.fit_s, peer.fit_s, "s"),
    ]
    if not mosquitto.PROGRAM or extension.backend() != "compiled":
        flags.say("the service is measured only where there are Mosquitto and a C compiler")
    elif not arguments.quick:
        rows += _service_rows(folder, kerbcast.content, past, live, peer.latency_s, arguments.series)
    console.print(terminal.table(("", *_NAMES[:2], "ratio"), rows))


if __name__ == "__main__":
    try:
        main()
    except KerbcastError as error:
        sys.exit(str(error))
