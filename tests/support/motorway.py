"""A synthetic motorway of eight stations with three variables each, and a rig that plays it as a box would."""

import json
from functools import cache

from kerbcast.box.faults import Refusals
from kerbcast.box.routing import serve
from kerbcast.bundle.route import Section
from kerbcast.clock import DAY_S, HOUR_S, format_time, parse_time
from kerbcast.forecaster.intake.reading import parse_reading
from kerbcast.route.report import report_of
from kerbcast.series import SeriesId
from kerbcast_tools.demo import synthetic
from kerbcast_tools.demo.synthetic import motorway
from kerbcast_tools.train.route import route_history
from tests.support import series

NAMES = [f"M{number}" for number in range(1, 9)]
VARIABLES = ("flow", "speed", "occupancy")
SECTION_KM, STEP, DAYS = 0.8, 300, 21
SECTIONS = tuple(Section(name, SECTION_KM) for name in NAMES)
CUT = synthetic.START + DAYS * DAY_S  # a Monday's midnight
NOON = CUT + 12 * HOUR_S
FREE_MINUTES = 4


@cache
def histories(crashes=()):
    return motorway(NAMES, SECTION_KM, DAYS + 8, STEP, crashes)


@cache
def bundle(variables=VARIABLES, sections=SECTIONS, first=0, until=CUT):
    """The route's."""
    names = [section.station for section in sections]
    past = {
        variable: [histories()[variable][NAMES.index(name)].between(first, until) for name in names]
        for variable in variables
    }
    further = [each for variable in variables if variable != "speed" for each in past[variable]]
    return series.train(route_history("R", sections, past["speed"], synthetic.TIMEZONE, further))


@cache
def station_bundle(name, variable):
    """One station's models serve for all, as a test has no time to train eight."""
    return series.renamed(series.train(histories()[variable][5].between(0, CUT)), name)


def readings(first, stop, crashes=(), variables=VARIABLES):
    """Each station's reading of each interval, in order of time."""
    road = {variable: [each.between(first, stop) for each in histories(crashes)[variable]] for variable in variables}
    return [
        {"station": name, "time": time} | {variable: road[variable][i].values[row].item() for variable in variables}
        for row, time in enumerate(range(first, stop, STEP))
        for i, name in enumerate(NAMES)
    ]


def failing(sent, stations, since, change, until=2**40):
    """``change`` is the fields that those stations send instead, or a function of the true reading that gives them."""
    return [
        each | (change(each) if callable(change) else change)
        if each["station"] in stations and since <= each["time"] < until
        else each
        for each in sent
    ]


def as_json(reading):
    return json.dumps(reading | {"time": format_time(reading["time"])})


class Rig:
    """The stations' forecasters and the route's, joined as in ``replay``."""

    def __init__(self, variables=VARIABLES, content=None):
        self.route, self.messages, self.of_stations = series.machine(content or bundle(variables)), [], []
        self.stations = {
            SeriesId(name, variable): series.machine(station_bundle(name, variable))
            for name in NAMES
            for variable in variables
        }

    def play(self, sent):
        """Returns all of the route's forecasts so far, by origin."""
        for reading in sent:
            for station, *_ in serve(self.stations, parse_reading(as_json(reading)), "test", Refusals()):
                self.of_stations += (written := station.messages())
                for message in series.of_kind(written, "forecast"):
                    self.route.hear(report_of(message))
                    self.messages += self.route.messages()
        return {parse_time(each["origin"]): each for each in series.of_kind(self.messages, "forecast")}

    def hand_over(self, content):
        """A restart if that is the running bundle, or else an update."""
        successor = series.machine(content)
        series.hand_over(self.route, successor)
        self.route = successor

    def events(self, name):
        return [each for each in self.messages if each.get("event") == name]


def play(sent, variables=VARIABLES):
    return Rig(variables).play(sent)


def ids_in(forecasts):
    return {incident["id"] for message in forecasts.values() for incident in message["incidents"]}
