"""What the service costs: each measure that ``over_mqtt.py`` can take, as the rows of a table."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import over_mqtt
from kerbcast.bank.stored import MAX_DAYS
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, LAST_TIME, format_duration
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast_tools.demo import synthetic
from kerbcast_tools.history import History
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model

Row = tuple[str, str]
_YEAR_DAYS = 371
_ROUNDS = 12


def one_series(folder: Path, content: bytes, live: History, jit: bool) -> Iterator[Row]:
    compiled = folder / "compiled"
    with over_mqtt.box(folder / "start", content, compiled) as box:
        yield "start to first forecast", f"{over_mqtt.start_to_first_forecast(box, live):.2f} s"
    with over_mqtt.box(folder / "one", content, compiled) as box:
        spans, resident = over_mqtt.serve(box, live, 300)
    yield "published to received: median, 99th", "{:.2f}, {:.2f} ms".format(*1000 * np.quantile(spans, [0.5, 0.99]))
    yield "memory with one series, compiled ahead", f"{resident:.1f} MB"
    with over_mqtt.box(folder / "tls", content, compiled, tls=True) as box:
        yield "the same with an uplink over TLS", f"{over_mqtt.serve(box, live, 300)[1]:.1f} MB"
    with over_mqtt.box(folder / "onnxruntime", content, compiled) as box:
        box.environment["KERBCAST_TREES"] = "onnxruntime"
        yield "the same with the trees in onnxruntime", f"{over_mqtt.serve(box, live, 300)[1]:.0f} MB"
    for name in ("on its first start", "from its cache") if jit else ():
        with over_mqtt.box(folder / name, content, folder / "nothing") as box:
            yield f"the same with the JIT, {name}", f"{over_mqtt.serve(box, live, 300)[1]:.0f} MB"


def many_series(folder: Path, count: int) -> Iterator[Row]:
    """Each holds a full synthetic year, and trees of its own."""
    for interval_s in (900, 300, 60):
        history = synthetic.station("synthetic", days=MAX_DAYS, interval_s=interval_s)
        cut, name = synthetic.START + _YEAR_DAYS * DAY_S, format_duration(interval_s)
        content = train_bundle(history.between(0, cut), Recipe(synthetic.TIMEZONE, parse_model("auto")))
        live, resident = history.between(cut, LAST_TIME), []
        for size in (1, count):
            with over_mqtt.box(folder / f"{size} at {name}", content, folder / "compiled", size) as box:
                rounds, megabytes = over_mqtt.serve(box, live, _ROUNDS, size / 200)
            resident.append(megabytes)
        yield f"each further series at {name}", f"{np.diff(resident)[0] / max(count - 1, 1):.2f} MB"
        served = f"{np.median(rounds):.2f}, {rounds.max():.2f} s"
        yield f"{count} at {name}: memory; all served, median and worst", f"{resident[1]:.0f} MB; {served}"
        steps = 1000 * np.array(_eviction_steps(content, live))
        yield f"an eviction at {name}: in all, longest step", f"{steps.sum():.0f}, {steps.max():.0f} ms"


def _eviction_steps(content: bytes, live: History) -> list[float]:
    """The seconds of each step in which a series drops its oldest days. Other series are served between steps."""
    forecaster = SeriesForecaster(read_bundle(content, "benchmark"))
    for reading in live.readings():
        forecaster.feed(Sample(*reading))
        marks = [time.perf_counter()]
        while forecaster.prepare_a_little():
            marks.append(time.perf_counter())
        if forecaster.model.bank.dropped:
            return list(np.diff([*marks, time.perf_counter()]))
    raise RuntimeError("the series never dropped a day")


def over_time(folder: Path, content: bytes, past: History, live: History) -> Iterator[Row]:
    with over_mqtt.box(folder / "year", content, folder / "compiled") as box:
        resident, state, cpu = np.array(over_mqtt.a_year(box, past, live)).T
    yield "a year: memory in months 2 and 13", f"{resident[1]:.1f}, {resident[-1]:.1f} MB"
    yield "a year: state, least and most", f"{state.min():.1f}, {state.max():.1f} MB"
    yield "a year: CPU a reading in months 2 and 13", f"{1000 * cpu[1]:.2f}, {1000 * cpu[-1]:.2f} ms"
