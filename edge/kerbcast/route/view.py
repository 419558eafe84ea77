"""A route's newest pictures, what it learns from each day, and the daily check of its stations against each other.

A box and the office feed a route's view in the same way.

Once a day, each station is held against those nearest to it. Three things are measured of its day: its total count,
its peak count and its free speed. Each is taken as a ratio to what that station usually reads. A holiday or a storm
moves every station's ratio alike, so the median of the nearest stations' is divided out. A station *disagrees* when
what is left is far from 1 on two days running.
"""

from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.bundle.route import Route
from kerbcast.clock import Calendar, format_time
from kerbcast.route.corridor import Row
from kerbcast.route.picture import Picture, Setting, draw
from kerbcast.route.usual import COUNT, FEWEST_DAYS, FOOTPRINT, FREE_KMH, PEAK, Day, Usual, UsualRoad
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

KEPT_PICTURES = 4
"""The newest, and those that show how its queues have been changing."""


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


@dataclass
class RoadView:
    """Call ``draw`` for each row that closes, and ``move_on`` for each interval that the route then goes on to."""

    route: InitVar[Route]
    calendar: InitVar[Calendar]
    usual_road: InitVar[UsualRoad]
    pictures: list[Picture] = field(default_factory=list)  # oldest first
    agreement: Agreement = field(default_factory=Agreement)
    date: int = 0  # the local date that is under way, as an ordinal

    def __post_init__(self, route: Route, calendar: Calendar, usual_road: UsualRoad) -> None:
        self._route, self._calendar, self.usual = route, calendar, usual_road
        self._last_usual: tuple[int, Usual] | None = None
        self.checks_stations = True
        """Off while a history is learned, as what a station reads in its history is the measure for it."""

    def usual_at(self, time: int) -> Usual:
        """What is usual in the interval at a time."""
        if self._last_usual is None or self._last_usual[0] != time:
            self._last_usual = time, self.usual.at(time)
        return self._last_usual[1]

    def picture_at(self, time: int) -> Picture | None:
        """None unless it is one of the newest."""
        return next((picture for picture in reversed(self.pictures) if picture.time == time), None)

    def draw(self, time: int, rows: Mapping[int, Row], before: Picture | None = None) -> Picture:
        """The picture of a row, which may be a late one. ``before`` is for a row that is older than all kept pictures.

        Any newer pictures are drawn again, since each rests on the one before.
        """
        setting = Setting(self._route, self._calendar.interval_s, self.usual, self.agreement.speed_ratios(self._route))
        older = [picture for picture in self.pictures if picture.time < time]
        if not older and len(self.pictures) >= KEPT_PICTURES:
            return draw(setting, time, self.usual_at(time), rows[time], before)
        newer = [picture.time for picture in self.pictures if picture.time > time and picture.time in rows]
        for each in (time, *newer):
            older.append(draw(setting, each, self.usual_at(each), rows[each], older[-1] if older else None))
        self.pictures = older[-KEPT_PICTURES:]
        return older[-1 - len(newer)]

    def move_on(self, time: int, rows: Mapping[int, Row]) -> Picture | None:
        """The picture of the route's newest interval; None if no station has reported that. The time may go back."""
        self.pictures = [picture for picture in self.pictures if picture.time <= time]
        picture = self.picture_at(time) or (self.draw(time, rows) if time in rows else None)
        if (date := self._calendar.date(time)) != self.date:
            if 0 < self.date < date:
                self._learn(self.date, rows)
            self.date = date
        return picture

    def _learn(self, date: int, rows: Mapping[int, Row]) -> None:
        """From a day that has ended, if most of it was reported."""
        calendar = self._calendar
        times = range(calendar.midnight(date), calendar.midnight(date + 1), calendar.interval_s)
        reported = [(time, rows[time]) for time in times if time in rows]
        if 2 * len(reported) > len(times):
            day = self.usual.day_of(date, reported)
            is_odd = self.agreement.check(day, self.usual, self._route)
            if not self.checks_stations:
                self.agreement.suspects, is_odd = [], (is_odd[0] & False, is_odd[1] & False)
            self.usual.learn(day, *is_odd)
            self._last_usual = None
