"""The road that a route's bundle is for: its stations in order of travel, and what was learned of each."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from kerbcast.bundle.archive import Part
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.series import SeriesId
from kerbcast.variables import FLOW, JAM_SHARE, OCCUPANCY, SPEED, TRAVEL_TIME, VARIABLES

MAX_SECTIONS = 200
SHORTEST_KM, LONGEST_KM = 0.001, 500.0  # of a section
CRAWL_KMH = 3.0
"""A slower speed counts as this. Even a standstill moves in the end, and a speed of 0 would take for ever."""


class Section(NamedTuple):
    """The part of a route that one station stands for."""

    station: str
    length_km: float
    limit_kmh: float = 0.0  # the speed limit; 0 if none was given
    position: tuple[float, float] | None = None  # longitude and latitude
    variable: str = SPEED.name  # or the travel time over the whole section
    unit: str = ""  # of that variable, for a message that states none
    has_counts: bool = False  # whether the route hears its station's flow too
    occupancy_unit: str = ""  # empty unless the route hears its station's occupancy too

    @property
    def series(self) -> SeriesId:
        """The one that measures it."""
        return SeriesId(self.station, self.variable)

    @property
    def further_series(self) -> list[SeriesId]:
        """Its station's flow and occupancy, as far as the route hears them."""
        is_heard = {FLOW.name: self.has_counts, OCCUPANCY.name: bool(self.occupancy_unit)}
        return [SeriesId(self.station, variable) for variable in is_heard if is_heard[variable]]

    def speed_kmh(self, reading: float, unit: str) -> float:
        """What a reading of its station comes to. It is 0 for a standstill."""
        in_first_unit = reading * VARIABLES[self.variable].units[unit]
        speed = in_first_unit if self.variable == SPEED.name else self.length_km * HOUR_S / max(in_first_unit, 1e-9)
        return min(speed, SPEED.most)

    def reading_at(self, speed_kmh: float) -> float:
        """What its station reads at a speed, in its own unit."""
        in_first_unit = speed_kmh if self.variable == SPEED.name else self.length_km * HOUR_S / speed_kmh
        return in_first_unit / VARIABLES[self.variable].units[self.unit]


@dataclass(frozen=True)
class Route:
    """Each list has an entry for each section."""

    sections: tuple[Section, ...]
    free_kmh: list[float]  # its speed when it flows freely
    stand_ins: list[list[float]]
    """Its slowdown, as a constant and the weights of the slowdowns before and after it. See ``route/picture.py``."""

    @cached_property
    def lengths_km(self) -> list[float]:
        return [section.length_km for section in self.sections]

    @cached_property
    def length_km(self) -> float:
        return sum(self.lengths_km)

    @cached_property
    def edges_km(self) -> list[float]:
        """Where each section begins, from the start of the route, and then where the last one ends."""
        return [0.0, *accumulate(self.lengths_km)]

    @cached_property
    def heard(self) -> list[SeriesId]:
        """Every series that feeds it: first each section's own, and then the counts and occupancies."""
        further = (series for section in self.sections for series in section.further_series)
        return [*(section.series for section in self.sections), *further]

    @cached_property
    def slow_below_kmh(self) -> list[float]:
        """The speed under which each section is in a queue."""
        return [JAM_SHARE * free_kmh for free_kmh in self.free_kmh]

    @cached_property
    def free_s(self) -> float:
        """The travel time when the whole road flows freely."""
        return self.seconds_at(self.free_kmh)

    @cached_property
    def lawful_s(self) -> list[float]:
        """The time that each section takes at its speed limit; 0 where none was given."""
        return [each.length_km * HOUR_S / each.limit_kmh if each.limit_kmh else 0.0 for each in self.sections]

    @cached_property
    def speed_unit(self) -> str:
        """That in which speeds are published: the stations' own, or km/h if they measure travel times."""
        return next((each.unit for each in self.sections if each.variable == SPEED.name), "km/h")

    def seconds_at(self, speeds_kmh: list[float]) -> float:
        """The sum of each length over its speed."""
        return min(HOUR_S * sum(map(float.__truediv__, self.lengths_km, speeds_kmh)), DAY_S)

    def save(self) -> Part:
        stations, lengths, limits, positions, variables, units, has_counts, occupancy_units = zip(
            *self.sections, strict=True
        )
        arrays = {"lengths_km": lengths, "limits_kmh": limits, "free_kmh": self.free_kmh, "stand_ins": self.stand_ins}
        arrays["positions"] = [position or (np.nan, np.nan) for position in positions]
        settings = {"stations": stations, "variables": variables, "units": units, "occupancy_units": occupancy_units}
        arrays["has_counts"] = has_counts
        return Part(settings, {name: np.array(values, np.float64) for name, values in arrays.items()})

    @classmethod
    def read(cls, part: Part) -> "Route":
        """Raises ``BundleError`` if the part is not a sound route."""
        lengths = part.array("lengths_km", np.float64, (range(1, MAX_SECTIONS + 1),), SHORTEST_KM, LONGEST_KM).tolist()
        count = len(lengths)
        stations, variables, units = (_texts(part, key, count) for key in ("stations", "variables", "units"))
        if len(set(stations)) < count:
            raise part.fault("stations", "has one twice")
        for variable, unit in zip(variables, units, strict=True):
            if variable not in (SPEED.name, TRAVEL_TIME.name) or unit not in VARIABLES[variable].units:
                raise part.fault("units", "must each be of a speed or a travel time")
        limits = part.array("limits_kmh", np.float64, (count,), 0, SPEED.most).tolist()
        rows = part.array("positions", np.float64, (count, 2), -180, 180, gaps=True)
        positions = [None if np.isnan(row).any() else (row.item(0), row.item(1)) for row in rows]
        has_counts, occupancy_units = [False] * count, [""] * count
        if "has_counts" in part.arrays:  # a bundle from before release 0.6 hears speeds alone
            has_counts = part.array("has_counts", np.float64, (count,), 0, 1).astype(bool).tolist()
            occupancy_units = _texts(part, "occupancy_units", count)
        if not set(occupancy_units) <= {"", *OCCUPANCY.units}:
            raise part.fault("occupancy_units", "must each be of an occupancy, or empty")
        return cls(
            tuple(map(Section, stations, lengths, limits, positions, variables, units, has_counts, occupancy_units)),
            part.array("free_kmh", np.float64, (count,), CRAWL_KMH, SPEED.most).tolist(),
            part.array("stand_ins", np.float64, (count, 3), -10, 10).tolist(),
        )


def _texts(part: Part, key: str, count: int) -> list[str]:
    found = part.settings.get(key)
    if not isinstance(found, list | tuple) or len(found) != count or not all(isinstance(each, str) for each in found):
        raise part.fault(key, "must have a text for each section")
    return list(found)
