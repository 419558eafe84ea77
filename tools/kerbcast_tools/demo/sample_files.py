"""The synthetic files that the guides use, as a user's own might look."""

import json
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from kerbcast.clock import DAY_S, HOUR_S, load_zone
from kerbcast_tools.demo import synthetic
from kerbcast_tools.history import History

_DAYS = 56  # of history, which ends on a Sunday night
_END = synthetic.START + _DAYS * DAY_S
_RUSH_S = 8 * HOUR_S  # of the Monday after that, by when a queue is growing
_ROUTE, _SECTIONS, _SECTION_KM, _SPEED_LIMIT_KMH = "north-road", ("N1", "N2", "N3", "N4", "N5"), 2.0, 100
_RADAR_FROM, _RADAR_S, _RADAR_GAP_S = _END + 6 * HOUR_S, 3 * HOUR_S + 120, 12.0
_PLACES = ("mill", "school", "bridge", "farm", "bypass")  # of those stations
_BOX_SETTINGS = """\
box = "trial"
bundles = "box-bundles"
state = "box-state"

[broker]
url = "mqtt://127.0.0.1:1883"

[[input]]
topic = "radar/mill-lane"
preset = "omnipresense"
station = "mill-lane"
"""


class SampleFile(NamedTuple):
    """One file, and a few words on what it holds."""

    name: str
    about: str
    text: str


def _table(header: str, histories: Iterable[History]) -> str:
    """In order of local time, with no offsets, as agencies mostly write them."""
    zone = load_zone(synthetic.TIMEZONE)
    rows = sorted((time, each.series.station, value) for each in histories for time, value in each.readings())
    lines = (f"{datetime.fromtimestamp(time, zone):%Y-%m-%d %H:%M},{name},{value:g}\n" for time, name, value in rows)
    return f"{header}\n{''.join(lines)}"


def _radar_reports() -> str:
    """One line for each vehicle, as an OmniPreSense radar sends it. Traffic slows to a crawl in the last half hour."""
    random = np.random.default_rng(4)
    times = np.cumsum(2 + random.exponential(_RADAR_GAP_S - 2, int(2 * _RADAR_S / _RADAR_GAP_S)))
    times = times[times < _RADAR_S]
    speeds = np.interp(times, [_RADAR_S - 2400, _RADAR_S - 900], [48, 19]) * random.normal(1, 0.1, len(times))
    reports = (
        {"time": round(_RADAR_FROM + time, 1), "unit": "kmph", "speed": round(speed, 1)}
        for time, speed in zip(times.tolist(), speeds.tolist(), strict=True)
    )
    return "".join(f"{json.dumps(report)}\n" for report in reports)


def sample_files() -> list[SampleFile]:
    counts = _table("time,station,flow", [synthetic.station("A40-east", "flow", _DAYS, seed=1)])
    corridor = synthetic.corridor(list(_SECTIONS), _SECTION_KM, _DAYS + 1, seed=3)
    speeds = _table("time,station,speed (km/h)", (each.between(0, _END) for each in corridor))
    rush = _table("time,station,speed", (each.between(_END, _END + _RUSH_S) for each in corridor))
    sections = "".join(f"{_ROUTE},{station},{_SECTION_KM:g},{_SPEED_LIMIT_KMH}\n" for station in _SECTIONS)
    stations = "".join(f"{name},North Road at the {_PLACES[i]},kerb-{i // 2 + 1}\n" for i, name in enumerate(_SECTIONS))
    return [
        SampleFile("synthetic-counts.csv", "eight weeks of counts at one station", counts),
        SampleFile("synthetic-speeds.csv", "eight weeks of speeds at five stations along a road", speeds),
        SampleFile("synthetic-monday.csv", "those stations on the next morning, until 08:00", rush),
        SampleFile("synthetic-route.csv", "that road", f"route,station,length_km,speed_limit_kmh\n{sections}"),
        SampleFile("synthetic-stations.csv", "the boxes that serve its stations", f"station,name,box\n{stations}"),
        SampleFile("synthetic-radar.jsonl", "three hours of vehicles, as a radar reports them", _radar_reports()),
        SampleFile("box.toml", "the settings of a box for that radar", _BOX_SETTINGS),
    ]
