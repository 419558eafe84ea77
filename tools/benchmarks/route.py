"""What a route costs beyond its stations' own, in series."""

import json
import time

from benchmarks import in_process
from kerbcast.box.state.journal import QUICK_WORK, SNAPSHOT_EVERY
from kerbcast.bundle import read_bundle
from kerbcast.bundle.route import Section
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.forecaster.intake.reading import Sample, parse_json
from kerbcast.forecaster.output.messages import payload_of
from kerbcast.forecaster.route.report import report_of
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast_tools.demo import synthetic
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
        self._snapshot_every = round(SNAPSHOT_EVERY / (1 + (STATIONS - 1) * QUICK_WORK))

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
    """The CPU of a route of STATIONS stations, over that of one station's series in the same run."""
    stations = synthetic.corridor([f"S{i}" for i in range(STATIONS)], _SECTION_KM, _DAYS, _INTERVAL_S)
    cut, recipe = synthetic.START + (_DAYS - _LIVE_DAYS) * DAY_S, Recipe(synthetic.TIMEZONE, parse_model("auto"))
    sections = [Section(each.series.station, _SECTION_KM) for each in stations]
    route = train_bundle(route_history("route", sections, stations, recipe.timezone).between(0, cut), recipe)
    live = [each.between(cut, LAST_TIME) for each in stations]
    series = in_process.Kerbcast(stations[-1].between(0, cut), live[-1], recipe)
    series.fit()
    messages = _messages_of(live, series.content)
    contenders: list[in_process.Timed] = [
        series,
        _Route(route, messages, as_text=False),
        _Route(route, messages, as_text=True),
    ]
    one, *routes = in_process.take_turns(contenders, len(messages))
    titles = ("with its stations on the same box", "hearing them from other boxes")
    return [(title, f"{each.cpu_s / one.cpu_s:.1f} series") for title, each in zip(titles, routes, strict=True)]
