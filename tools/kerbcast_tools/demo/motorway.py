"""A synthetic motorway with counts, speeds and occupancies that fit each other, and crashes. None of it was measured.

It is a cell transmission model: in each step, a cell passes on as many vehicles as it has and the next has room for.
Each section is two cells, with its station between them. The road narrows at its end, so it queues in the rush hours.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles2, Doubles3
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.series import SeriesId
from kerbcast_tools.demo.synthetic import START, TIMEZONE, demand_at
from kerbcast_tools.history import History

_FREE_KMH, _WAVE_KMH = 105.0, 16.0
_CAPACITY = 4200.0  # vehicles an hour, in two lanes
_JAM_DENSITY = _CAPACITY / _FREE_KMH + _CAPACITY / _WAVE_KMH  # vehicles a km
_JAM_OCCUPANCY = 70.0  # per cent
_PEAK_DEMAND, _NARROWS_TO = 3900.0, 3250.0  # vehicles an hour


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
