"""Kerbcast's cost with no network or disk: building, and each reading from its JSON text to its messages' text."""

import json
import time

import numpy as np

from benchmarks.peers import Result
from kerbcast.box.keeper import SNAPSHOT_EVERY
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, format_time
from kerbcast.forecaster import SeriesMachine, encode
from kerbcast.reading import parse_reading
from kerbcast_tools.history import History
from kerbcast_tools.recipe import Recipe
from kerbcast_tools.train.assemble import train_bundle


def payloads(history: History) -> list[str]:
    pairs = zip(history.times.tolist(), history.values.tolist(), strict=True)
    return [json.dumps({"time": format_time(at), history.series.variable: value}) for at, value in pairs]


def kerbcast(past: History, live: History, recipe: Recipe) -> tuple[Result, bytes]:
    train_bundle(past.between(0, int(past.times[0]) + 21 * DAY_S), recipe)  # so that loading kernels is not timed
    started = time.process_time()
    content = train_bundle(past, recipe)
    fit_s = time.process_time() - started
    machine, texts = SeriesMachine(read_bundle(content, "benchmark")), payloads(live)
    spans, rows, cpu = [], [], time.process_time()
    for count, text in enumerate(texts, 1):
        started = time.perf_counter()
        messages = machine.take(parse_reading(text, past.series.station)[0][1])
        ready = [encode(message) for message in messages]
        spans.append(time.perf_counter() - started)
        rows.append(ready[0])
        machine.prepare()
        if count % SNAPSHOT_EVERY == 0:
            machine.snapshot()
    cpu_s = (time.process_time() - cpu) / len(texts)
    forecasts = np.array([[entry["value"] for entry in json.loads(row)["forecasts"]] for row in rows])
    return Result(fit_s, len(content), np.array(spans), cpu_s, forecasts), content
