"""What a route costs, as a share of what its stations cost."""

import json
import time
from itertools import chain

from benchmarks import in_process
from kerbcast.box.state.journal import REPORT_WORK, SNAPSHOT_EVERY
from kerbcast.bundle import read_bundle
from kerbcast.bundle.route import Section
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.forecaster.intake.reading import Sample, parse_json
from kerbcast.forecaster.output.messages import payload_of
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.route.report import report_of
from kerbcast_tools.demo import synthetic
from kerbcast_tools.demo.synthetic import Crash, motorway
from kerbcast_tools.history import History
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model
from kerbcast_tools.train.route import route_history

STATIONS = 30
_DAYS, _LIVE_DAYS, _INTERVAL_S, _SECTION_KM = 91, 7, 300, 0.5


class _Route:
    """Each interval goes from its stations' forecast messages to the text of the route's.

    ``as_text`` has the messages come as they do from other boxes. A box's own series hand theirs over as they are.
    """

    def __init__(self, content: bytes, messages: list[list[bytes]], as_text: bool) -> None:
        self._route, self._as_text = SeriesForecaster(read_bundle(content, "benchmark")), as_text
        self._messages = messages if as_text else [list(map(json.loads, texts)) for texts in messages]
        self._snapshot_every = round(SNAPSHOT_EVERY / (1 + (len(messages[0]) - 1) * REPORT_WORK))

    def serve(self, number: int) -> None:
        for message in self._messages[number]:
            self._route.hear(report_of(parse_json(message) if self._as_text else message, time.time()))
        payload_of(self._route.writer.collect()[0])

    def settle(self, number: int) -> None:
        self._route.prepare()
        for message in self._route.writer.collect():
            payload_of(message)
        if (number + 1) % self._snapshot_every == 0:
            self._route.snapshot()


def _messages_of(live: list[History], content: bytes) -> list[list[bytes]]:
    """By interval and station. One bundle serves for them all, as only the messages' form and readings matter here."""
    by_station = []
    for history in live:
        station = SeriesForecaster(read_bundle(content, "benchmark"))
        forecasts = (station.feed(Sample(*reading))[0] for reading in history.readings())
        by_station.append([payload_of(message | history.series._asdict()) for message in forecasts])
    return list(map(list, zip(*by_station, strict=True)))


def rows() -> list[tuple[str, str]]:
    """The CPU of a route of STATIONS stations with three variables each, over that of their series in the same run."""
    names = [f"S{number}" for number in range(STATIONS)]
    cut, recipe = synthetic.START + (_DAYS - _LIVE_DAYS) * DAY_S, Recipe(synthetic.TIMEZONE, parse_model("auto"))
    road = motorway(names, _SECTION_KM, _DAYS, _INTERVAL_S, [Crash(cut + DAY_S // 2, 3000, STATIONS // 2, 0.0)])
    sections, further = [Section(name, _SECTION_KM) for name in names], road["flow"] + road["occupancy"]
    route = train_bundle(route_history("R", sections, road["speed"], recipe.timezone, further).between(0, cut), recipe)
    stations, by_variable = [], []
    for histories in road.values():
        live = [each.between(cut, LAST_TIME) for each in histories]
        stations.append(series := in_process.Kerbcast(histories[-1].between(0, cut), live[-1], recipe))
        series.fit()
        by_variable.append(_messages_of(live, series.content))
    messages = [list(chain(*zip(*of_interval, strict=True))) for of_interval in zip(*by_variable, strict=True)]
    routes = [_Route(route, messages, as_text) for as_text in (False, True)]
    results = in_process.take_turns([*routes, *stations], len(messages))
    stations_s = STATIONS * sum(each.cpu_s for each in results[len(routes) :])
    titles = ("with its stations on the same box", "hearing them from other boxes")
    return [
        (title, f"{each.cpu_s / stations_s:.1%} of its stations'") for title, each in zip(titles, results, strict=False)
    ]
