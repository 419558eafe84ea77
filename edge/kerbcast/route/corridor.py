"""Gathering the reports of a route's stations into one row an interval, whatever one station's clock may say.

Each series that the route hears is a *feed*, and has a cell in each row. A row closes once every feed has reported its
interval or a later one, or else when the grace period ends. Closed rows are kept for two days. So a repeat is seen to
be one, and a late reading opens its row again, which then corrects the estimate.

The route's time is the *consensus*: the newest interval that over half of the stations have reached. A row's grace
period starts only once the consensus has reached it, so a station that is early hurries nobody. A feed that is more
than an interval past the consensus has a *lead*. That may only mean that the others are catching up. But if they go on
through the intervals that it skipped, or if it keeps its lead in real time, its clock is ahead. Its readings are then
thrown away, until its stamps come back.
"""

from dataclasses import InitVar, dataclass, field
from typing import Any

from kerbcast import saving
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, LAST_TIME, format_duration, format_time
from kerbcast.errors import ReadingError, brief
from kerbcast.route.report import Report
from kerbcast.series import SeriesId
from kerbcast.standstill import COVERED_PER_CENT
from kerbcast.variables import FLOW, OCCUPANCY, TRAVEL_TIME, VARIABLES

DEFAULT_GRACE_S = 120
"""How long a reading is waited for, unless a box is set otherwise. A replay counts it in its stamps."""
_KEPT_S = 2 * DAY_S
_NOT_AWAITED = LAST_TIME  # stands in ``reached`` for a count or an occupancy that has stopped coming
_MOST_MISSED_TURNS = 2  # a station that has missed more has no say in the consensus
_LASTING_LEAD = 2  # intervals of real time; stations that are catching up close a gap far sooner

Cells = list[float | None]
"""One for each section; None where its station gave no reading."""


@dataclass
class Row:
    """What has been reported of one interval."""

    speeds_kmh: Cells  # 0 is a standstill
    doubted: list[int] = field(default_factory=list)  # the sections whose speeds are from faulty detectors
    is_given: bool = False  # whether the series has had a travel time from it
    counts: Cells = field(default_factory=list)  # empty if the route hears none
    occupancies: Cells = field(default_factory=list)  # in per cent; empty if the route hears none
    ahead_kmh: Cells = field(default_factory=list)  # the stations' forecasts; emptied once the row is old
    given_s: float | None = None  # the travel time that the series last had from it

    def cells_of(self, variable: str) -> Cells:
        """Those that a variable's readings go in. A link's travel time goes in as a speed."""
        if variable == FLOW.name:
            return self.counts
        return self.occupancies if variable == OCCUPANCY.name else self.speeds_kmh


def is_telling_when_doubted(variable: str, value: Any) -> Any:
    """Whether a route takes a count or an occupancy, or each of an array of them, from a detector that seems faulty.

    A closed road looks like dead loops beyond it and stuck ones behind it, and only the route can tell which it is.
    """
    return value == 0 if variable == FLOW.name else (value == 0) | (value >= COVERED_PER_CENT)


@dataclass
class Lead:
    """A feed whose stamps are past the consensus."""

    consensus: int  # when the lead began
    received: float | None  # the box's clock at that moment
    jumped_to: int = 0  # the stamp at which it last skipped some intervals; 0 if it has skipped none
    is_wrong: bool = False  # its clock is known to be ahead


@dataclass
class Corridor:
    """The first feeds are the sections' own speeds or travel times, in order of travel."""

    task: InitVar[Task]
    stations: list[str] = field(init=False)
    further_feeds: list[str] = field(default_factory=list)  # the path of each count and occupancy
    interval_s: int = field(init=False)
    rows: dict[int, Row] = field(default_factory=dict)  # by time, in the order that they were made
    open_times: list[int] = field(default_factory=list)  # rising
    reached: list[int] = field(init=False)  # for each feed, the interval of its last report
    leads: dict[int, Lead] = field(default_factory=dict)  # by feed
    turn: int = 0  # a turn ends when a station reports for the second time in it
    last_turns: list[int] = field(init=False)  # for each station, the turn of its last report
    received: float | None = None  # when the last report arrived, by the box's clock

    def __post_init__(self, task: Task) -> None:
        assert task.route
        self.route, self._calendar, self.interval_s = task.route, task.calendar, task.calendar.interval_s
        self.stations, self._feeds = [section.station for section in task.route.sections], task.route.heard
        self.further_feeds = [series.path for series in self._feeds[len(self.stations) :]]
        self.reached, self.last_turns = [0] * len(self._feeds), [0] * len(self.stations)
        self._section_of = [self.stations.index(series.station) for series in self._feeds]
        self._feed_of: dict[tuple[str, str], int] = {series: feed for feed, series in enumerate(self._feeds)}
        self._feed_of |= {(station, ""): feed for feed, station in enumerate(self.stations)}
        self._variables = {series.variable for series in self._feeds}

    def resume(self, state: dict[str, Any], is_same_road: bool) -> None:
        """Go on from the saved state of a corridor that may have had other feeds, under another bundle."""
        if state["interval_s"] != self.interval_s:
            return
        stations, further_feeds = self.stations, self.further_feeds
        saving.load(self, {"further_feeds": [], "last_turns": [0] * len(state["stations"])} | state)
        sections = _places(stations, self.stations)
        feeds = _places([*stations, *further_feeds], [*self.stations, *self.further_feeds])
        self.stations, self.further_feeds = stations, further_feeds
        self.reached = [0 if old is None else self.reached[old] for old in feeds]
        self.last_turns = [self.turn if old is None else self.last_turns[old] for old in sections]
        self.leads = {feed: self.leads[old] for feed, old in enumerate(feeds) if old is not None and old in self.leads}

        def rearranged(cells: Cells) -> Cells:
            return [cells[old] if cells and old is not None else None for old in sections]

        kept = {time: row for time, row in self.rows.items() if is_same_road or time in self.open_times}
        for row in kept.values():
            row.speeds_kmh, row.ahead_kmh = rearranged(row.speeds_kmh), row.ahead_kmh and rearranged(row.ahead_kmh)
            row.counts = rearranged(row.counts) if FLOW.name in self._variables else []
            row.occupancies = rearranged(row.occupancies) if OCCUPANCY.name in self._variables else []
            row.doubted = [section for section, old in enumerate(sections) if old in row.doubted]
        self.rows = kept

    @property
    def consensus(self) -> int:
        """The newest interval that over half of the stations which are still reporting have reached."""
        oldest_turn, leads = self.turn - _MOST_MISSED_TURNS, self.leads
        times = sorted(
            self.reached[feed]
            for feed, turn in enumerate(self.last_turns)
            if turn >= oldest_turn and not (feed in leads and leads[feed].is_wrong)
        )
        return times[(len(times) - 1) // 2] if times else 0

    def awaited_times(self) -> list[int]:
        """The open rows whose grace period has begun."""
        consensus = self.consensus if self.open_times else 0
        return [time for time in self.open_times if time <= consensus]

    def unheard_since(self, time: int) -> list[SeriesId]:
        """The feeds that have not reported any interval after a time."""
        pairs = zip(self._feeds, self.reached, strict=True)
        return [series for series, reached in pairs if reached <= time or reached == _NOT_AWAITED]

    def with_clocks_ahead(self) -> list[SeriesId]:
        """The feeds whose readings are being thrown away for their stamps."""
        return [self._feeds[feed] for feed, lead in sorted(self.leads.items()) if lead.is_wrong]

    def take(self, report: Report, expected_time: int) -> list[int]:
        """The times of the rows that a report closes, oldest first. Raises ``ReadingError`` if it does not fit.

        ``expected_time`` is that of the interval which the series takes to be the next.
        """
        if (feed := self._feed_of.get((report.station, report.variable))) is None:  # journalled under another bundle
            return []
        time, self.received = report.time, report.received
        if report.interval_s != self.interval_s or time not in self.rows:
            self._check_grid(report, feed)
        value, is_repeat = self._cell_for(feed, report.value, report), False
        if time <= self.reached[feed] != _NOT_AWAITED and (row := self.rows.get(time)):
            is_repeat = value in (None, row.cells_of(self._feeds[feed].variable)[self._section_of[feed]])
        if not is_repeat:
            self._follow_clock(feed, report, expected_time)
        if not (feed in self.leads and self.leads[feed].is_wrong):
            if report.earlier:
                self._take_earlier(feed, report, expected_time)
            if not is_repeat:
                self._take_newest(feed, report, value)
        return self._close_what_is_due(report)

    def _check_grid(self, report: Report, feed: int) -> None:
        times = [report.time, *(time for time, _ in report.earlier)]
        if report.interval_s != self.interval_s or any(self._calendar.floor(time) != time for time in times):
            theirs = f"{format_duration(max(report.interval_s, 1))} intervals from {format_time(report.time)}"
            raise ReadingError(
                f"{self._feeds[feed]} has {theirs}, which are not the route's {format_duration(self.interval_s)} "
                "ones; build the route and its stations together",
                "interval",
            )

    def _cell_for(self, feed: int, value: float | None, report: Report) -> float | None:
        """One of a report's values, in the terms that a row has it in."""
        variable, section = self._feeds[feed].variable, self.route.sections[self._section_of[feed]]
        if value is None or variable == FLOW.name:
            return value if value is None or report.is_sound or is_telling_when_doubted(variable, value) else None
        unit = report.unit or (section.occupancy_unit if variable == OCCUPANCY.name else section.unit)
        if (factor := VARIABLES[variable].units.get(unit)) is None:
            raise ReadingError(f"{self._feeds[feed]} is in {brief(unit)}, which is not a known unit", "value")
        if variable == OCCUPANCY.name:
            return value * factor if report.is_sound or is_telling_when_doubted(variable, value * factor) else None
        return None if value == 0 and variable == TRAVEL_TIME.name else section.speed_kmh(value, unit)

    def _follow_clock(self, feed: int, report: Report, expected_time: int) -> None:
        """Note how far a feed has come, and whether that is further than the route."""
        time, before = report.time, self.reached[feed]
        self.reached[feed] = time
        if feed < len(self.stations):
            if self.last_turns[feed] == self.turn:
                self.turn += 1
            self.last_turns[feed] = self.turn
        if time <= expected_time and feed not in self.leads:
            return
        front, received = max(self.consensus, expected_time - self.interval_s), report.received
        if time < before:
            self._erase_after(feed, max(time, front))
        age_s = (received or 0) - time - self.interval_s  # since the interval ended, by the box's clock
        is_on_time = -self.interval_s / 2 <= age_s <= self.interval_s + DEFAULT_GRACE_S  # so it is the rest that lag
        if time <= front + self.interval_s or is_on_time:
            self.leads.pop(feed, None)
            return
        lead = self.leads.setdefault(feed, Lead(front, received))
        if time > before + self.interval_s:
            lead.jumped_to = time
        has_lasted = received and lead.received and received - lead.received >= _LASTING_LEAD * self.interval_s
        if has_lasted and front > lead.consensus:
            self._give_up_on(feed, front)

    def _give_up_on(self, feed: int, true_time: int) -> None:
        """Its clock is ahead."""
        if not self.leads[feed].is_wrong:
            self.leads[feed].is_wrong = True
            self._erase_after(feed, true_time)

    def _erase_after(self, feed: int, time: int) -> None:
        """Take a feed's readings out of the open rows after a time. A row that is left empty goes too."""
        variable, section = self._feeds[feed].variable, self._section_of[feed]
        for later in [each for each in self.open_times if each > time and not self.rows[each].is_given]:
            row = self.rows[later]
            row.cells_of(variable)[section] = None
            if later not in self.reached and {*row.speeds_kmh, *row.counts, *row.occupancies} == {None}:
                self.open_times.remove(later)
                del self.rows[later]

    def _take_newest(self, feed: int, report: Report, value: float | None) -> None:
        time, row = report.time, self.rows.get(report.time)
        if row and time not in self.open_times:
            if value is None:
                return
            if row.cells_of(self._feeds[feed].variable)[self._section_of[feed]] is not None:
                # Another value for a closed interval means that the station's clock has gone back. If most have, the
                # interval is gathered afresh, and the series' timeline then decides what to believe.
                if self.consensus > time:
                    return
                del self.rows[time]
        row = self._fill(time, feed, value, report.is_sound)
        if report.ahead is not None and report.is_sound and value is not None and row.ahead_kmh:
            row.ahead_kmh[self._section_of[feed]] = self._cell_for(feed, report.ahead, report)

    def _take_earlier(self, feed: int, report: Report, expected_time: int) -> None:
        """Readings that came late replace what their rows had, as far back as rows are kept."""
        oldest = max(report.time, expected_time) - _KEPT_S
        for time, reading in report.earlier:
            if oldest < time <= report.time and self._calendar.floor(time) == time:
                self._fill(time, feed, self._cell_for(feed, reading, report), report.is_sound)

    def _fill(self, time: int, feed: int, value: float | None, is_sound: bool) -> Row:
        """Put a value in its row, which is made or opened again as need be."""
        if (row := self.rows.get(time)) is None:
            blank: Cells = [None] * len(self.stations)
            counts, occupancies = (blank[:] if each.name in self._variables else [] for each in (FLOW, OCCUPANCY))
            row = self.rows[time] = Row(blank[:], [], False, counts, occupancies, blank)
            self._forget_old_rows()
        row.cells_of(self._feeds[feed].variable)[self._section_of[feed]] = value
        if feed < len(self.stations) and (row.doubted or not is_sound):
            is_doubted = value is not None and not is_sound
            row.doubted = sorted({*row.doubted, feed} if is_doubted else {*row.doubted} - {feed})
        if time not in self.open_times:
            self.open_times = sorted([*self.open_times, time])
        return row

    def _forget_old_rows(self) -> None:
        """By how long ago they were made, so that a wrong stamp cannot flush the others. An open row stays."""
        while len(self.rows) - len(self.open_times) > _KEPT_S // self.interval_s + 1:
            del self.rows[next(time for time in self.rows if time not in self.open_times)]

    def _close_what_is_due(self, report: Report) -> list[int]:
        if not self.open_times:
            return []
        oldest = self.open_times[0]
        if oldest <= (reached_by_all := min(self.reached)):
            return self._close_until(min(reached_by_all, self.consensus))
        is_replay = report.received is None
        if is_replay and oldest < report.time and oldest <= (overdue := self.consensus - DEFAULT_GRACE_S):
            return self._close_until(overdue)
        return []

    def end_grace(self, time: int, expected_time: int) -> list[int]:
        """Stop waiting for the stations that have not reported an interval. Returns the times of the rows that close.

        A few stations alone do not move the route past ``expected_time``, as their clocks may be wrong.
        """
        is_due = time in self.open_times and time <= max(self.consensus, expected_time)
        return self._close_until(time) if is_due else []

    def _close_until(self, last: int) -> list[int]:
        closing = [time for time in self.open_times if time <= last]
        if not closing:
            return []
        self.open_times, newest = self.open_times[len(closing) :], closing[-1]
        for feed, lead in self.leads.items():
            if lead.consensus < newest < lead.jumped_to:
                self._give_up_on(feed, newest)
        if min(self.reached) < newest - self.interval_s:  # as when a broker lets only the speeds through
            for feed in range(len(self.stations), len(self.reached)):
                if self.reached[feed] < newest - self.interval_s:
                    self.reached[feed] = _NOT_AWAITED
        return closing

    def forget_after(self, time: int) -> None:
        """The series has been reset to this interval."""
        self.rows = {each: row for each, row in self.rows.items() if each <= time}
        self.open_times = [each for each in self.open_times if each <= time]
        self.reached, self.leads = [min(each, time) for each in self.reached], {}


def _places(wanted: list[str], names: list[str]) -> list[int | None]:
    """Where each of ``wanted`` is among ``names``; None for one that is not there."""
    place_of = {name: place for place, name in enumerate(names)}
    return [place_of.get(name) for name in wanted]
