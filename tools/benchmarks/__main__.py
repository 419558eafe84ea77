"""Kerbcast beside LightGBM, mlforecast and River, in one run, on one core unless it says otherwise. Linux only."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import in_process, mosquitto, peers, route, service, week_ahead
from kerbcast.arrays import Doubles2
from kerbcast.bank.bank import KEEP_DAYS
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.compiler import extension
from kerbcast.errors import KerbcastError
from kerbcast_tools import terminal
from kerbcast_tools.commands import flags
from kerbcast_tools.demo import synthetic
from kerbcast_tools.history import History
from kerbcast_tools.ingest.reader import HistoryReader
from kerbcast_tools.interface.options import ReadOptions, RecipeOptions
from kerbcast_tools.train.assemble import make_task
from kerbcast_tools.train.recipe import Recipe

_LIVE_DAYS = 14
_PEERS: dict[str, Callable[[History, History, Task], in_process.Contender]] = {
    "LightGBM with a band": peers.DirectLightgbm,
    "mlforecast": peers.Mlforecast,
    "River": peers.Snarimax,
}


def _own_history(arguments: argparse.Namespace) -> History:
    if not arguments.timezone:
        raise KerbcastError("a history file needs --timezone")
    with HistoryReader(arguments.history, flags.options_of(arguments).hints(), flags.say) as reader:
        for history in reader.histories():
            return history
    raise KerbcastError("no series could be read")


def _halves(history: History) -> tuple[History, History]:
    """The past and the live readings. Two peers take no gaps, so for all the last reading is carried over them."""
    times = np.arange(history.times[0], history.times[-1] + 1, history.interval_s)
    unbroken = replace(history, times=times, values=history.values[np.searchsorted(history.times, times, "right") - 1])
    cut = int(times[-1]) + history.interval_s - _LIVE_DAYS * DAY_S
    if times[0] > cut - _LIVE_DAYS * DAY_S:
        raise KerbcastError(f"{history.series} is too short: the benchmark needs {2 * _LIVE_DAYS} days")
    return unbroken.between(0, cut), unbroken.between(cut, LAST_TIME)


def _cost_row(name: str, contender: in_process.Contender, result: in_process.Result, actual: Doubles2) -> list[str]:
    spans = (f"{1000 * s:.3f}" for s in (*np.quantile(result.latencies_s, [0.5, 0.99]), result.cpu_s))
    mae = np.nanmean(np.abs(contender.forecasts() - actual))
    return [name, f"{mae:.2f}", *spans, f"{result.fit_s:.1f}", f"{result.size / 1000:,.0f}"]


def _race(history: History, recipe: Recipe, fits: int) -> bytes:
    """Prints the costs in process, and returns the bundle."""
    past, live = _halves(history)
    task, kerbcast, console = make_task(past, recipe), in_process.Kerbcast(past, live, recipe), terminal.console(False)
    contenders = [kerbcast, *(peer(past, live, task) for peer in _PEERS.values())]
    ours, *theirs = results = in_process.race(contenders, len(live.times), fits)
    actual = history.at(live.times[:, None] + np.array(task.horizons_s))
    costs = [_cost_row(*entry, actual) for entry in zip(("Kerbcast", *_PEERS), contenders, results, strict=True)]
    console.print(terminal.table((str(history.series), "MAE", "median ms", "99th ms", "CPU ms", "fit s", "kB"), costs))
    measures = {"reading to message": "latency_s", "all CPU a reading": "cpu_s", "building": "fit_s"}
    ratios = [
        [name, *(f"{getattr(ours, field) / getattr(peer, field):.3g}" for peer in theirs)]
        for name, field in measures.items()
    ]
    console.print(terminal.table(("Kerbcast as a multiple of", *_PEERS), ratios))
    for name, spans in (("taking turns", ours.latencies_s), ("alone", in_process.alone(kerbcast, len(live.times)))):
        console.print(f"99th percentile over the median, {name}: {np.quantile(spans, 0.99) / np.median(spans):.1f}")
    console.print()
    return kerbcast.content


def _measure(arguments: argparse.Namespace, folder: Path) -> None:
    command = [sys.executable, "-m", "kerbcast", "compile"]
    if subprocess.run([*command, "--check"], capture_output=True, check=False).returncode:
        subprocess.run(command, stdout=subprocess.DEVNULL, check=False)
    flags.say(f"{platform.machine()}, Python {platform.python_version()}, {extension.backend()} kernels")
    fits = 3 if arguments.long else 1
    if arguments.history:
        _race(_own_history(arguments), flags.options_of(arguments).recipe("auto"), fits)
    arguments.timezone, arguments.holidays = synthetic.TIMEZONE, ""
    history = synthetic.station("synthetic", days=KEEP_DAYS + _LIVE_DAYS)  # so that the bank evicts once, as on a box
    content, (past, live) = _race(history, flags.options_of(arguments).recipe("auto"), fits), _halves(history)
    rows = list(week_ahead.rows(folder, past, content, live, peers.import_cost()[0], arguments.cores))
    terminal.console(False).print(terminal.table(("from a file to a week's forecast", ""), rows), "")
    terminal.console(False).print(
        terminal.table((f"CPU of a route of {route.STATIONS} stations", ""), route.rows()), ""
    )
    if not mosquitto.PROGRAM or extension.backend() != "compiled":
        flags.say("the service is measured only where there are Mosquitto and a C compiler")
    elif not arguments.quick:
        flags.say("measuring the service over Mosquitto")
        rows = [("importing mlforecast and LightGBM alone", "{:.2f} s, {:.0f} MB".format(*peers.import_cost()))]
        rows += [
            *service.one_series(folder, content, live, arguments.long),
            *service.many_series(folder, arguments.series),
        ]
        rows += service.over_time(folder, content, past, live) if arguments.long else ()
        terminal.console(False).print(terminal.table(("the service", ""), rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", nargs="*", metavar="FILE", help="its first series is run beside a synthetic year")
    parser.add_argument("--series", type=flags.positive, default=100, help="for the many-series runs (default: 100)")
    parser.add_argument("--quick", action="store_true", help="leave out the service over MQTT")
    parser.add_argument("--long", action="store_true", help="add the JIT's memory, and a year of readings")
    flags.add_options(parser, RecipeOptions)
    flags.add_options(parser, ReadOptions)
    arguments = parser.parse_args()
    arguments.cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(arguments.cores)})  # inherited by the service, the broker and the peers
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "compiled").mkdir()
        for path in extension.compiled_path().parent.glob(f"{extension.COMPILED_NAME}.*"):  # it may spare compiling
            shutil.copy(path, Path(name) / "compiled")
        os.environ |= {"KERBCAST_COMPILED": f"{name}/compiled", "KERBCAST_CACHE": f"{name}/cache"}
        os.environ |= {"PYTHONPYCACHEPREFIX": f"{name}/bytecode", "PYTHONDONTWRITEBYTECODE": ""}  # as if installed
        _measure(arguments, Path(name))


if __name__ == "__main__":
    try:
        main()
    except KerbcastError as error:
        sys.exit(str(error))
