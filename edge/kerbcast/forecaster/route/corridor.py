"""Gathering the reports of a route's stations into one travel time an interval.

Each interval has a *row*, with a cell for each station. A report opens its row. The row closes once every station has
reported that interval or a later one, or else when the grace period ends. Closed rows are kept for two days. So a
repeat is seen to be one, and a late report opens its row again, which then corrects the estimate.
"""

import math
from dataclasses import InitVar, dataclass, field
from typing import Any

from kerbcast import saving
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, format_duration, format_time
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.route.crossing import HELD_S, Crossing, Speeds, crossing_of
from kerbcast.forecaster.route.report import Report
from kerbcast.variables import VARIABLES

DEFAULT_GRACE_S = 120
"""How long a reading is waited for, unless a box is set otherwise. A replay counts it in its stamps."""
_KEPT_S = 2 * DAY_S


@dataclass
class Row:
    """What has been reported of one interval."""

    speeds_kmh: list[float | None]
    doubted: list[int] = field(default_factory=list)  # the sections whose speeds are from faulty detectors
    is_given: bool = False  # whether the series has had a travel time from it

    @property
    def sound_speeds(self) -> Speeds:
        """Without the doubted ones."""
        return [None if i in self.doubted else speed for i, speed in enumerate(self.speeds_kmh)]


@dataclass
class Corridor:
    """Each list has an entry for each of the route's sections."""

    task: InitVar[Task]
    stations: list[str] = field(init=False)
    interval_s: int = field(init=False)
    rows: dict[int, Row] = field(default_factory=dict)  # by time, in the order that they were last opened
    open_times: list[int] = field(default_factory=list)  # rising
    reached: list[int] = field(init=False)  # the interval of each station's last report
    ahead_kmh: list[float | None] = field(init=False)  # each station's forecast in that report
    received: float | None = None  # when the last report arrived, by the box's clock

    def __post_init__(self, task: Task) -> None:
        assert task.route
        self.route, self._calendar, self.interval_s = task.route, task.calendar, task.calendar.interval_s
        self.stations = [section.station for section in task.route.sections]
        self.reached, self.ahead_kmh = [0] * len(self.stations), [None] * len(self.stations)
        self._section_of = {station: i for i, station in enumerate(self.stations)}
        self._last_closed: tuple[int, Crossing] | None = None

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from the saved state of a corridor that may have had other stations, under another bundle."""
        if state["interval_s"] != self.interval_s:
            return
        ours = self.stations
        saving.load(self, state)
        places = [self.stations.index(station) if station in self.stations else None for station in ours]

        def rearranged(cells: list[Any], blank: object = None) -> list[Any]:
            return [blank if place is None else cells[place] for place in places]

        self.stations, self.reached, self.ahead_kmh = ours, rearranged(self.reached, 0), rearranged(self.ahead_kmh)
        for row in self.rows.values():
            row.speeds_kmh = rearranged(row.speeds_kmh)
            row.doubted = [i for i, place in enumerate(places) if place in row.doubted]

    def take(self, report: Report, expected_time: int) -> list[Interval]:
        """The intervals that a report closes, oldest first. Raises ``ReadingError`` if it does not fit the route.

        ``expected_time`` is that of the interval which the series takes to be the next.
        """
        if (section := self._section_of.get(report.station)) is None:  # it was journalled under another bundle
            return []
        speed, ahead = self._speeds_of(report, section)
        time, before = report.time, self.reached[section]
        self.reached[section], self.ahead_kmh[section], self.received = time, ahead, report.received
        self._fill(time, section, speed, report.is_sound)
        closed: list[Interval] = []
        if report.received is None and self.open_times and self.open_times[0] <= before:
            for overdue in [each for each in self.open_times if each <= min(before, time - DEFAULT_GRACE_S)]:
                closed += self.end_grace(overdue, closed[-1].time + self.interval_s if closed else expected_time)
        if self.open_times and self.open_times[0] <= (reached_by_all := min(self.reached)):
            closed += self._close_until(reached_by_all)
        return closed

    def _speeds_of(self, report: Report, index: int) -> tuple[float | None, float | None]:
        """Its reading and its forecast, in km/h."""
        section = self.route.sections[index]
        if report.interval_s != self.interval_s or self._calendar.floor(report.time) != report.time:
            theirs = f"{format_duration(max(report.interval_s, 1))} intervals from {format_time(report.time)}"
            raise ReadingError(
                f"{section.series} has {theirs}, which are not the route's {format_duration(self.interval_s)} ones; "
                "build the route and its stations together",
                "interval",
            )
        if (unit := report.unit or section.unit) not in VARIABLES[section.variable].units:
            raise ReadingError(f"{section.series} is in {brief(unit)}, which is not a known unit", "value")
        value, ahead = report.value, report.ahead if report.is_sound and report.value is not None else None
        return (
            None if value is None else section.speed_kmh(value, unit),
            None if ahead is None else section.speed_kmh(ahead, unit),
        )

    def _fill(self, time: int, section: int, speed: float | None, is_sound: bool) -> None:
        row = self.rows.get(time)
        if row and (speed is None or speed == row.speeds_kmh[section]):  # a repeat, or no news
            return
        # Another value for a closed interval means that the station's clock has gone back. The interval is gathered
        # afresh, and the series' timeline then decides what to believe.
        if row is None or (row.speeds_kmh[section] is not None and time not in self.open_times):
            self.rows.pop(time, None)
            row = self.rows[time] = Row([None] * len(self.stations))
            self._forget_old_rows()
        row.speeds_kmh[section] = speed
        if row.doubted or not is_sound:
            row.doubted = sorted({*row.doubted} - {section} | ({section} if speed and not is_sound else set()))
        if time not in self.open_times:
            self.open_times = sorted([*self.open_times, time])

    def _forget_old_rows(self) -> None:
        """By how long ago they were opened, so that a wrong stamp cannot flush the others. An open row stays."""
        while len(self.rows) - len(self.open_times) > _KEPT_S // self.interval_s:
            del self.rows[next(time for time in self.rows if time not in self.open_times)]

    def end_grace(self, time: int, expected_time: int) -> list[Interval]:
        """Stop waiting for the stations that have not reported an interval.

        A few stations alone do not move the route on by more than one interval, as their clocks may be wrong.
        """
        if time not in self.open_times:
            return []
        if time > expected_time and math.isnan(self._crossing(time).seconds):
            self.open_times.remove(time)
            return []
        return self._close_until(time)

    def _close_until(self, last: int) -> list[Interval]:
        closing = [time for time in self.open_times if time <= last]
        self.open_times, intervals = self.open_times[len(closing) :], []
        for time in closing:
            row, crossing = self.rows[time], self._crossing(time)
            self._last_closed, corrects = (time, crossing), row.is_given
            row.is_given |= not math.isnan(crossing.seconds)
            seconds = round(crossing.seconds, 1)
            intervals.append(Interval(time, seconds, crossing.is_known, corrects=corrects, recounts=corrects, inputs=1))
        return intervals

    def _crossing(self, time: int) -> Crossing:
        row = self.rows[time]
        is_whole = not row.doubted and None not in row.speeds_kmh
        before = () if is_whole else range(time - self.interval_s, time - HELD_S - 1, -self.interval_s)
        earlier = [self.rows[each].sound_speeds for each in before if each in self.rows]
        return crossing_of(self.route, row.speeds_kmh, row.doubted, earlier)

    def crossing_at(self, time: int) -> Crossing | None:
        """What the stations have shown of an interval; None if none of them has reported it."""
        if self._last_closed and self._last_closed[0] == time:
            return self._last_closed[1]
        return self._crossing(time) if time in self.rows else None

    def forget_after(self, time: int) -> None:
        """The series has been reset to this interval."""
        self.rows = {each: row for each, row in self.rows.items() if each <= time}
        self.open_times, self._last_closed = [each for each in self.open_times if each <= time], None
        self.reached = [min(each, time) for each in self.reached]
