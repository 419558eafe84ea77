"""Stations check each other: once a day, each is held against the stations nearest to it on its route.

Three things are measured of a station's day: its total count, its peak count and its free speed. Each is taken as a
ratio to what that station usually reads. A holiday or a storm moves every station's ratio alike, so the median of the
nearest stations' is divided out. A station *disagrees* when what is left is far from 1 on two days running.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.bundle.route import Route
from kerbcast.clock import format_time
from kerbcast.route.usual import COUNT, FEWEST_DAYS, FOOTPRINT, FREE_KMH, PEAK, Day, UsualRoad
from kerbcast.variables import FLOW, SPEED

_TOTAL, _PEAK, _SPEED = range(3)  # the measures
_WIDEST_GAPS = np.log([[1.15], [1.15], [1.12]])  # that sound stations have, for each measure
_TIMES_USUAL_GAP = 4.0  # a station beside a ramp differs more from day to day, so its gap must also be this unusual
_GAP_MEMORY_DAYS = 14
_NEAREST = 5  # stations, with the one that is being checked
_FEWEST_STATIONS = 3  # with two, nobody can say which is wrong
_DAYS_RUNNING = 2
_FEWEST_VEHICLES = 200  # in a usual day, for chance alone to stay well within the widest gap
_LOWEST_CORRECTED = 0.55  # mph in place of km/h is 0.62; a road that is slower still is taken to be really jammed


@dataclass
class Disagreement:
    """One station's run of days on which one variable was out."""

    station: str
    variable: str
    since: int
    ratio: float  # of its readings to what its neighbours imply, on the last of those days
    days: int = 1


@dataclass
class Agreement:
    """The stations that are out now, and how far each usually is from its neighbours."""

    suspects: list[Disagreement] = field(default_factory=list)
    usual_gaps: list[list[float]] = field(default_factory=list)  # by measure and section, as logarithms

    @property
    def disagreeing(self) -> list[Disagreement]:
        """Those of the suspects that have been out for long enough to be named."""
        return [each for each in self.suspects if each.days >= _DAYS_RUNNING]

    def as_field(self) -> list[dict[str, Any]]:
        """For a forecast message."""
        return [
            {"station": each.station, "variable": each.variable, "since": format_time(each.since), "ratio": each.ratio}
            for each in self.disagreeing
        ]

    def keep_on(self, stations: list[str]) -> None:
        """The route now has these stations."""
        self.suspects, self.usual_gaps = [each for each in self.suspects if each.station in stations], []

    def speed_ratios(self, route: Route) -> dict[int, float]:
        """By section: what its speeds must be divided by, so that they do not mislead the sign."""
        ratios = {}
        for each in self.disagreeing:
            for number, section in enumerate(route.sections):
                if section.series == (each.station, each.variable):
                    ratios[number] = each.ratio if each.variable == SPEED.name else 1 / each.ratio
        return {number: ratio for number, ratio in ratios.items() if ratio >= _LOWEST_CORRECTED}

    def check(self, day: Day, usual: UsualRoad, route: Route) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Judge a day that has yet to be learned. Returns the sections whose counts, and whose speeds, were out."""
        gaps = _gaps(day, usual)
        usual_gaps = np.array(self.usual_gaps) if self.usual_gaps else np.zeros(gaps.shape)
        is_out = np.abs(gaps) > np.maximum(_WIDEST_GAPS, _TIMES_USUAL_GAP * usual_gaps)
        steps = np.nan_to_num(np.minimum(np.abs(gaps), _WIDEST_GAPS) - usual_gaps) / _GAP_MEMORY_DAYS
        self.usual_gaps = (usual_gaps + np.where(is_out, 0, steps)).round(4).tolist()
        count_gaps = np.where(is_out[_PEAK] & ~is_out[_TOTAL], gaps[_PEAK], gaps[_TOTAL])
        odd_counts, earlier, self.suspects = is_out[_TOTAL] | is_out[_PEAK], self.suspects, []
        for number, section in enumerate(route.sections):
            speed_gap = gaps[_SPEED, number] if section.variable == SPEED.name else -gaps[_SPEED, number]
            for variable, gap, is_odd in (
                (FLOW.name, count_gaps[number], odd_counts[number]),
                (section.variable, speed_gap, is_out[_SPEED, number]),
            ):
                run = next(
                    (each for each in earlier if (each.station, each.variable) == (section.station, variable)), None
                )
                if run and np.isnan(gap):  # a day that could not be judged changes nothing
                    self.suspects.append(run)
                elif is_odd:
                    found = Disagreement(section.station, variable, day.start, round(float(np.exp(gap)), 2))
                    if run and (run.ratio > 1) == (found.ratio > 1):
                        found.since, found.days = run.since, run.days + 1
                    self.suspects.append(found)
        return odd_counts, is_out[_SPEED]


def _gaps(day: Day, usual: UsualRoad) -> Doubles2:
    """By measure and section: the logarithm of the station's ratio over its neighbours'; NaN where there is none."""
    if usual.days[day.sort] < FEWEST_DAYS:
        return np.full((3, day.counts.shape[1]), np.nan)
    levels, known = day.levels(), usual.daily[:, day.sort].astype(np.float64)
    due = usual.hourly[COUNT, day.sort, day.hours]
    is_compared = ~np.isnan(day.counts + due)
    counted, expected = (np.where(is_compared, each, 0).sum(axis=0) for each in (day.counts, due))
    is_judged = (2 * is_compared.sum(axis=0) >= len(due)) & (expected >= _FEWEST_VEHICLES)
    totals, peaks = (
        np.where(is_judged, np.log((ours + 1) / (theirs + 1)), np.nan)
        for ours, theirs in ((counted, expected), (levels[PEAK], known[PEAK]))
    )
    speeds, footprints = (np.log(levels[each] / np.maximum(known[each], 1e-9)) for each in (FREE_KMH, FOOTPRINT))
    gaps = np.array([_against_neighbours(each) for each in (totals, peaks, speeds)])
    # Traffic that is really slower covers the detector for longer. A wrong speed changes the footprint instead.
    is_borne_out = np.abs(footprints) < np.abs(gaps[_SPEED]) / 3
    gaps[_SPEED, is_borne_out] = 0
    return gaps


def _against_neighbours(ratios: Doubles) -> Doubles:
    gaps, known = np.full(len(ratios), np.nan), np.flatnonzero(~np.isnan(ratios))
    if len(known) >= _FEWEST_STATIONS:
        size = min(_NEAREST, len(known))
        firsts = (np.arange(len(known)) - size // 2).clip(0, len(known) - size)
        gaps[known] = ratios[known] - np.median(ratios[known][firsts[:, None] + np.arange(size)], axis=1)
    return gaps
