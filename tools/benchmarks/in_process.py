"""Cost with no network or disk. The contenders take turns, so that a slow spell of the machine falls on each."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.box.state.journal import SNAPSHOT_EVERY
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, format_time
from kerbcast.forecaster.intake.reading import Sample, parse_reading
from kerbcast.forecaster.output.messages import payload_of
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast_tools.history import History
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe

_TURN = 48  # readings


class Timed(Protocol):
    """Something that serves live readings."""

    def serve(self, number: int) -> None:
        """From one live reading to its forecast."""

    def settle(self, number: int) -> None:
        """Whatever may wait until the forecast has gone out."""
        return


class Contender(Timed, Protocol):
    """A forecaster to be fitted, timed and scored, behind one interface."""

    def fit(self) -> int:
        """Returns the model's size in bytes."""

    def forecasts(self) -> Doubles2:
        """By live reading and horizon."""


@dataclass
class Result:
    """One contender's timings and error."""

    size: int = 0
    fits_s: list[float] = field(default_factory=list)
    latencies_s: list[float] = field(default_factory=list)
    cpu_s: float = 0.0  # for each reading

    @property
    def fit_s(self) -> float:
        return float(np.median(self.fits_s))

    @property
    def latency_s(self) -> float:
        return float(np.median(self.latencies_s))


def race(contenders: list[Contender], readings: int, fits: int) -> list[Result]:
    pairs = [(contender, Result()) for contender in contenders]
    for contender, result in pairs * fits:
        started = time.process_time()
        result.size = contender.fit()
        result.fits_s.append(time.process_time() - started)
    return take_turns(contenders, readings, [result for _, result in pairs])


def take_turns(contenders: Sequence[Timed], readings: int, results: list[Result] | None = None) -> list[Result]:
    """Time each one's readings, and add that to its result."""
    pairs = list(zip(contenders, results or [Result() for _ in contenders], strict=True))
    for first in range(0, readings, _TURN):
        for contender, result in pairs:
            cpu_s = time.process_time()
            for number in range(first, min(first + _TURN, readings)):
                started = time.perf_counter()
                contender.serve(number)
                result.latencies_s.append(time.perf_counter() - started)
                contender.settle(number)
            result.cpu_s += (time.process_time() - cpu_s) / readings
    return [result for _, result in pairs]


def alone(contender: "Kerbcast", readings: int) -> list[float]:
    """Its latencies from a new start, with no other contender's turns to empty the processor's caches."""
    contender.start()
    return take_turns([contender], readings)[0].latencies_s


def payloads(history: History) -> list[str]:
    return [json.dumps({"time": format_time(at), history.series.variable: value}) for at, value in history.readings()]


class Kerbcast(Contender):
    """Each reading goes from its JSON text to its forecast's text."""

    def __init__(self, past: History, live: History, recipe: Recipe) -> None:
        self._past, self._recipe, self._texts = past, recipe, payloads(live)
        train_bundle(past.between(0, int(past.times[0]) + 21 * DAY_S), recipe)  # so that loading kernels is not timed

    def fit(self) -> int:
        self.content = train_bundle(self._past, self._recipe)
        self.start()
        return len(self.content)

    def start(self) -> None:
        self._forecaster, self._published = SeriesForecaster(read_bundle(self.content, "benchmark")), list[bytes]()

    def serve(self, number: int) -> None:
        sample = parse_reading(self._texts[number], self._past.series.station)[0][1]
        assert isinstance(sample, Sample)
        self._forecaster.take(sample)
        self._published.append(payload_of(self._forecaster.writer.collect()[0]))

    def settle(self, number: int) -> None:
        self._forecaster.prepare()
        for message in self._forecaster.writer.collect():  # the day's curve, once an hour
            payload_of(message)
        if (number + 1) % SNAPSHOT_EVERY == 0:
            self._forecaster.snapshot()

    def forecasts(self) -> Doubles2:
        return np.array([[entry["value"] for entry in json.loads(text)["forecasts"]] for text in self._published])
