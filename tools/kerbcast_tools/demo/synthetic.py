"""Synthetic stations and a synthetic motorway, for the demo, the tests and the benchmark. None of it was measured.

The motorway's counts, speeds and occupancies fit each other, and it can have crashes. It is a cell transmission model:
in each step, a cell passes on as many vehicles as it has and the next has room for. Each section is two cells, with its
station between them. The road narrows at its end, so it queues in the rush hours.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from kerbcast.arrays import Doubles, Doubles2, Doubles3, Ints
from kerbcast.clock import DAY_S, HOUR_S, Calendar
from kerbcast.series import SeriesId
from kerbcast_tools.history import History

TIMEZONE = "Europe/London"
START = 1_767_571_200  # Monday 2026-01-05, midnight in London
_BOTTLENECK = 0.8  # of a corridor, as a share of a weekday's peak demand
_QUEUE_GROWTH = 4.5  # in lengths of the corridor an hour, for each unit of demand over that
_QUEUE_KMH = 28

_FREE_KMH, _WAVE_KMH = 105.0, 16.0
_CAPACITY = 4200.0  # vehicles an hour, in two lanes
_JAM_DENSITY = _CAPACITY / _FREE_KMH + _CAPACITY / _WAVE_KMH  # vehicles a km
_JAM_OCCUPANCY = 70.0  # per cent
_PEAK_DEMAND, _NARROWS_TO = 3900.0, 3250.0  # vehicles an hour


def _wander(random: np.random.Generator, count: int, half_life: float, size: float) -> Doubles:
    keep = 0.5 ** (1 / half_life)
    return np.asarray(lfilter([size * np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=count)))


def demand_at(times: Ints, timezone: str, interval_s: int, random: np.random.Generator) -> Doubles:
    """About 1 at a weekday's peak: two rush hours whose timing and size vary, a weekend hump, and slow drift."""
    offset = Calendar(timezone, interval_s).offset
    hours, index = np.unique(times // HOUR_S, return_inverse=True)
    walls = times + np.array([offset(int(hour) * HOUR_S) for hour in hours])[index]
    day = walls // DAY_S - walls[0] // DAY_S
    hour, weekday = walls % DAY_S / HOUR_S, (walls // DAY_S + 3) % 7
    shift, morning, evening = (
        random.normal(mean, spread, day[-1] + 1)[day] for mean, spread in ((0, 0.12), (1, 0.07), (1, 0.07))
    )

    def peak(centre: float | Doubles, width: float) -> Doubles:
        return np.asarray(np.exp(-0.5 * ((hour - centre) / width) ** 2))

    daytime = 1 / (1 + np.exp(1.6 * (6.2 - hour))) / (1 + np.exp(0.8 * (hour - 20.5)))
    working = (
        0.42 * daytime
        + 0.55 * morning * peak(8 + shift, 0.9)
        + 0.5 * evening * peak(17.3 - 0.8 * (weekday == 4) + shift, 1.3)
    )
    resting = (0.18 * daytime + 0.45 * morning * peak(13.5 + 3 * shift, 3.2)) * np.where(weekday == 6, 0.85, 1)
    drift = _wander(random, len(times), 2 * HOUR_S / interval_s, 0.05) + _wander(
        random, len(times), 3 * DAY_S / interval_s, 0.05
    )
    return np.asarray((0.035 + np.where(weekday < 5, working, resting)) * np.exp(drift))


def station(
    name: str,
    variable: str = "flow",
    days: int = 56,
    interval_s: int = 900,
    peak_per_hour: float = 3600,
    seed: int = 0,
    start: int = START,
    timezone: str = TIMEZONE,
    load: float = 1.0,
) -> History:
    """Flow is a Poisson count. Speed sits at free flow and collapses when demand passes capacity.

    ``load`` scales the demand, so that a road below about 0.8 never jams.
    """
    random = np.random.default_rng(seed)
    times = start + interval_s * np.arange(days * DAY_S // interval_s)
    demand = load * demand_at(times, timezone, interval_s, random)
    if variable == "flow":
        values, unit = random.poisson(demand * peak_per_hour * interval_s / HOUR_S).astype(np.float64), "veh"
    else:
        keep = 0.5 ** (interval_s / 1200)
        queue = lfilter([1 - keep], [1, -keep], 1 / (1 + np.exp(25 * (0.88 - demand))))
        speed = np.maximum((108 - 9 * demand) * (1 - 0.7 * queue) + random.normal(0, 1.5, len(times)), 5)
        values, unit = {
            "speed": (speed, "km/h"),
            "travel_time": (18_000 / speed, "s"),
            "occupancy": (1100 * demand / speed, "%"),
        }[variable]
    return History(SeriesId(name, variable), unit, interval_s, times, np.round(values, 1))


def corridor(
    names: list[str], section_km: float, days: int = 56, interval_s: int = 900, seed: int = 0
) -> list[History]:
    """Speeds in order of travel. In each rush a queue grows back from the road's end, and then drains."""
    random = np.random.default_rng(seed)
    times = START + interval_s * np.arange(days * DAY_S // interval_s)
    demand = demand_at(times, TIMEZONE, interval_s, random)
    growth_km = np.cumsum((demand - _BOTTLENECK) * len(names) * section_km * _QUEUE_GROWTH * interval_s / HOUR_S)
    queue_km = growth_km - np.minimum.accumulate(np.minimum(growth_km, 0))
    histories = []
    for sections_after, name in zip(range(len(names) - 1, -1, -1), names, strict=True):
        queued = np.clip(queue_km / section_km - sections_after, 0, 1)
        speed = 1 / (queued / _QUEUE_KMH + (1 - queued) / (108 - 9 * demand)) + random.normal(0, 1.5, len(times))
        histories.append(History(SeriesId(name, "speed"), "km/h", interval_s, times, np.maximum(speed, 5).round(1)))
    return histories


def with_incident(history: History, start: int, length_s: int, factor: float) -> History:
    during = (history.times >= start) & (history.times < start + length_s)
    digits = 0 if history.series.variable == "flow" else 1
    return replace(history, values=np.where(during, np.round(history.values * factor, digits), history.values))


def with_dropout(history: History, start: int, length_s: int) -> History:
    kept = (history.times < start) | (history.times >= start + length_s)
    return replace(history, times=history.times[kept], values=history.values[kept])


class Crash(NamedTuple):
    """It must end well before midnight UTC, as each day starts with an empty road."""

    start: int
    length_s: int
    after: int  # the section at whose end it happens, counted from 0
    passing: float  # the share of the road's capacity that is left; 0 shuts the road


def motorway(
    names: Sequence[str],
    section_km: float,
    days: int,
    interval_s: int = 300,
    crashes: Sequence[Crash] = (),
    seed: int = 0,
) -> dict[str, list[History]]:
    """By variable, the stations' histories in order of travel. With no vehicles, a station's speed is 0."""
    random, times = np.random.default_rng(seed), START + interval_s * np.arange(days * DAY_S // interval_s)
    arrivals = random.poisson(demand_at(times, TIMEZONE, interval_s, random) * _PEAK_DEMAND * interval_s / HOUR_S)
    passed, density = (
        table.reshape(len(times), len(names))
        for table in _drive(arrivals.reshape(days, -1).astype(np.float64), len(names), section_km / 2, crashes)
    )
    noise = random.normal(1, 0.02, (3, *passed.shape))
    counts = np.round(passed * noise[2])
    speeds = np.minimum(passed * HOUR_S / interval_s / np.maximum(density, 1e-9), _FREE_KMH) * noise[0]
    tables = {
        "flow": ("veh", counts),
        "speed": ("km/h", np.where(counts > 0, np.maximum(speeds, 0.1), 0).round(1)),
        "occupancy": ("%", (_JAM_OCCUPANCY * density / _JAM_DENSITY * noise[1]).round(1)),
    }
    return {
        variable: [
            History(SeriesId(name, variable), unit, interval_s, times, values)
            for name, values in zip(names, table.T, strict=True)
        ]
        for variable, (unit, table) in tables.items()
    }


def _drive(arrivals: Doubles2, sections: int, cell_km: float, crashes: Sequence[Crash]) -> tuple[Doubles3, Doubles3]:
    """By day, interval and station: the vehicles that passed, and the mean density. All days are driven at once."""
    days, slots = arrivals.shape
    steps = math.ceil(DAY_S / slots * _FREE_KMH / HOUR_S / cell_km)  # so that no vehicle passes a whole cell in one
    step_h = 24 / slots / steps
    widths = np.append(np.full(2 * sections, _CAPACITY), _NARROWS_TO) * step_h  # at each cell's entry, and at the end
    density, waiting = np.tile(arrivals[:, :1] * slots / 24 / _FREE_KMH, 2 * sections), np.zeros(days)
    passed, densities = np.zeros((2, days, slots, sections))
    for slot in range(slots):
        for step in range(steps):
            waiting += arrivals[:, slot] / steps
            moves = np.minimum(np.column_stack([waiting, density * _FREE_KMH * step_h]), widths)
            moves[:, :-1] = np.minimum(moves[:, :-1], (_JAM_DENSITY - density) * _WAVE_KMH * step_h)
            for crash in crashes:
                if 0 <= (slot + step / steps) * DAY_S / slots - (crash.start - START) % DAY_S < crash.length_s:
                    place = (crash.start - START) // DAY_S, 2 * crash.after + 2
                    moves[place] = min(moves[place], crash.passing * _CAPACITY * step_h)
            passed[:, slot] += moves[:, 1::2]
            densities[:, slot] += density[:, ::2] / steps
            waiting -= moves[:, 0]
            density += (moves[:, :-1] - moves[:, 1:]) / cell_km
    return passed, densities
