"""A synthetic corridor of six stations, and the bundles of its stations and its route."""

import json
from functools import cache

from kerbcast.bundle.route import Section
from kerbcast.clock import LAST_TIME, format_time
from kerbcast.route.report import Report
from kerbcast_tools.demo import synthetic
from kerbcast_tools.train.route import route_history
from tests.support import series
from tests.support.series import CUT, STEP

NAMES = [f"A{number}" for number in range(1, 7)]
SECTION_KM, LIMIT_KMH = 1.5, 90.0
SECTIONS = tuple(Section(name, SECTION_KM, LIMIT_KMH, (0.02 * i, 51.0 + 0.004 * i)) for i, name in enumerate(NAMES))


@cache
def stations():
    return synthetic.corridor(NAMES, SECTION_KM, series.DAYS + 14)


@cache
def bundle(sections=SECTIONS, until=CUT):
    past = [stations()[NAMES.index(section.station)].between(0, until) for section in sections]
    return series.train(route_history("R", sections, past, synthetic.TIMEZONE))


def station_bundle(name):
    """One station's trees serve for all, as a test has no time to train six."""
    return series.renamed(series.train(stations()[3].between(0, CUT)), name)


def live(count, start=CUT):
    """For each interval: its time, and each station's speed."""
    columns = [each.between(start, LAST_TIME).values[:count].tolist() for each in stations()]
    return [(start + STEP * i, dict(zip(NAMES, row, strict=True))) for i, row in enumerate(zip(*columns, strict=True))]


def hear(route, rounds, received=None, **fields):
    """The route's forecasts, once it has been given these rounds as reports."""
    messages = []
    for time, speeds in rounds:
        for name, speed in speeds.items():
            route.hear(Report(name, time, STEP, speed, received=received, **fields))
            messages += route.messages()
    return series.of_kind(messages, "forecast")


def lines(rounds):
    """As ``replay`` takes them."""
    return "".join(
        json.dumps({"station": name, "time": format_time(time), "speed": speed}) + "\n"
        for time, speeds in rounds
        for name, speed in speeds.items()
    )


def table(path):
    """Writes the route's file."""
    rows = (f"R,{each.station},{SECTION_KM},{LIMIT_KMH},{each.position[1]},{each.position[0]}\n" for each in SECTIONS)
    path.write_text("route,station,length_km,speed_limit_kmh,latitude,longitude\n" + "".join(rows))
    return path
