"""One picture of the road: each section's state and speed in one interval.

A route's travel time, queues, incidents and sign are all read from its picture, so they cannot disagree. A picture is
drawn from one row of readings and from the picture before it. A silent detector says nothing about the road, so only
evidence may make a section faster.

A section's *slowdown* is the logarithm of its free speed over its speed. A queue slows neighbouring sections alike, so
a station that has been missing for a while is estimated from the slowdowns of the nearest known ones on either side.
"""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from kerbcast.bundle.route import CRAWL_KMH, Route
from kerbcast.clock import HOUR_S
from kerbcast.route.corridor import Cells, Row
from kerbcast.route.halts import (
    EMPTY,
    FAILED,
    FREE,
    QUEUED,
    QUIET,
    REAL,
    STOPPED,
    UNKNOWN,
    Evidence,
    Halt,
    judge_halts,
)
from kerbcast.route.speeds import Speeds
from kerbcast.route.usual import Usual, UsualRoad
from kerbcast.standstill import COVERED_PER_CENT
from kerbcast.variables import SPEED

HELD_S = 900
"""A station's last reading stands in for it for this long."""
SLOW_STATES = (QUEUED, STOPPED)
CHOKED_SHARE = 0.8
"""A count under this share of what was due, at or beyond a queue, is being held back by that queue."""
DEEP_SHARE = 0.4
"""A queue is deep under this share of its free speed."""
_BLIND_HOLD_S = HOUR_S  # a lost station's queue is kept for this long, where no other station shows that it has gone
_MOST_UNKNOWN_SHARE = 1 / 3  # of the route's length, for the whole to count as known,
_LONGEST_UNKNOWN_KM = 3.0  # and the longest run of road with no station, which could hide a whole queue
_LEAST_READ_SHARE = 1 / 3  # with readings for less of the road than this, there is no travel time at all
_DUE_HALF_LIFE_S = 900  # the count that is due follows the counts at this pace
_ALL_BUT_STOPPED_KMH = 6.0
_SLOWER_FIRST = 0.75  # of a section's speed, for the road behind it to have slowed before it did
_CUT_OFF_SHARE = 0.2  # of the last interval's count: so few may be the last to have passed before a closure,
_FEWEST_CUT_OFF = 30  # if that count was high enough for the fall not to be chance
_SHORT_TRIP = 2.0  # times the free one
_CLEAR_PER_CENT = 1.0  # with more occupancy than this and a speed, a count of 0 is the count's own fault


@dataclass
class Picture:
    """Each list has an entry for each section, but for ``estimated`` and ``shut_after``, which list sections."""

    time: int
    states: list[str]
    speeds_kmh: list[float]  # an empty section has its free speed, and a stopped one CRAWL_KMH
    estimated: list[int]  # those whose speeds are not their stations' own readings
    seconds: float | None  # the sum of the sections' times; None if too little of the road was read
    is_known: bool  # whether enough of it was, to tell drivers
    shut_after: list[int]  # those past whose stations nothing gets through
    counts: Cells  # without those of failed detectors
    due: Cells  # the count if no queue were holding traffic back
    # What the next picture needs:
    lately: Cells  # the higher of the last two counts from before any halt
    usual_counts: Cells
    last_kmh: Cells  # the last speed that was read of moving traffic,
    last_read: list[int]  # and when
    halts: dict[int, Halt]

    def queues(self) -> list[range]:
        """Each run of slow sections, from its tail to its head."""
        return runs_of([state in SLOW_STATES for state in self.states])


def runs_of(is_slow: list[bool]) -> list[range]:
    """The runs of sections for which something holds."""
    if not any(is_slow):
        return []
    runs = (list(run) for holds, run in groupby(range(len(is_slow)), is_slow.__getitem__) if holds)
    return [range(run[0], run[-1] + 1) for run in runs]


class Setting(NamedTuple):
    """What is known of a road apart from its readings."""

    route: Route
    interval_s: int
    usual: UsualRoad
    speed_ratios: dict[int, float]  # by section, for the stations whose speeds disagree with their neighbours'


def draw(setting: Setting, time: int, now: Usual, row: Row, before: Picture | None) -> Picture:
    """``now`` is what is usual at this time. ``before`` is the last picture, however old it is."""
    return _Drawing(setting, time, now, row, before or _blank(setting.route)).finish()


def _blank(route: Route) -> Picture:
    count = len(route.sections)
    nothing: Cells = [None] * count
    states, never = [UNKNOWN] * count, [0] * count
    return Picture(
        0, states, route.free_kmh, [], None, False, [], nothing, nothing, nothing, nothing, nothing, never, {}
    )


class _Drawing:
    """The steps, in order: what each detector shows, which halts are real, and then the sections with no reading."""

    def __init__(self, setting: Setting, time: int, now: Usual, row: Row, before: Picture) -> None:
        self._setting, self._route, self._time, self._now = setting, setting.route, time, now
        self._row, self._before = row, before
        speeds = Speeds(setting.route, setting.interval_s, row, setting.speed_ratios, now.footprints)
        self._read, self._corrected, self._is_slow = speeds.kmh, speeds.corrected, speeds.is_slow
        self._counts = row.counts[:] or [None] * len(row.speeds_kmh)
        self._usual_counts, self._due, self._lately = before.usual_counts, before.due, before.lately
        if row.counts:
            self._move_counts_on()
        self._states = [
            UNKNOWN if speed is None else QUEUED if speed < slow_below else FREE
            for speed, slow_below in zip(self._read, self._route.slow_below_kmh, strict=True)
        ]
        is_any_halted = before.halts or 0 in self._counts or 0 in self._read
        self._halts = self._find_halts() if is_any_halted else {}

    def _move_counts_on(self) -> None:
        """The counts that are due rise and fall with the time of day, as the usual ones do."""
        before = self._before
        self._usual_counts = [None if math.isnan(usual) else usual + 1 for usual in self._now.counts]
        pairs = zip(self._usual_counts, before.usual_counts, strict=True)
        changes = [usual / earlier if usual and earlier else 1.0 for usual, earlier in pairs]
        self._lately = [count and count * change for count, change in zip(before.lately, changes, strict=True)]
        self._due = [
            usual if due is None else due * change
            for due, change, usual in zip(before.due, changes, self._usual_counts, strict=True)
        ]

    def _shown_with_no_vehicles(self, section: int) -> str:
        """By a station that counted none. The speed that some feeds make up for such an interval is a free one."""
        speed, occupancy = self._read[section], self._row.occupancies[section] if self._row.occupancies else None
        is_covered = occupancy is not None and occupancy >= COVERED_PER_CENT
        if speed and (self._is_slow(section) or (not is_covered and (occupancy or 0) > _CLEAR_PER_CENT)):
            self._counts[section] = None
            return self._states[section]
        if occupancy is None:
            was_slow = speed == 0 or (speed is None and self._before.states[section] in SLOW_STATES)
            is_covered = was_slow and not self._has_drained(section)
        return STOPPED if is_covered else EMPTY

    def _has_drained(self, section: int) -> bool:
        """Whether a queue that no longer passes a station has run dry, and not stopped. Ask only with no occupancy.

        A standstill spreads back up the road. So if the road behind has all but stopped, and was the first to slow or
        has empty road in front of it, the blockage is there.
        """
        if halt := self._before.halts.get(section):
            return not halt.is_covered
        earlier_kmh = self._before.speeds_kmh
        return any(
            earlier_kmh[behind] < _SLOWER_FIRST * earlier_kmh[section] or EMPTY in self._states[behind + 1 : section]
            for behind, speed in enumerate(self._read[:section])
            if speed is not None and speed < _ALL_BUT_STOPPED_KMH
        )

    def _find_halts(self) -> dict[int, Halt]:
        before, shows, time = self._before, self._states, self._time
        for section, (count, speed) in enumerate(zip(self._counts, self._read, strict=True)):
            halt = before.halts.get(section)
            if count == 0:
                shows[section] = self._shown_with_no_vehicles(section)
            elif count is None and speed == 0:
                shows[section] = EMPTY if self._has_drained(section) else STOPPED
            elif count is None and speed is None and halt and halt.verdict != QUIET:  # it has gone silent since
                shows[section] = STOPPED if halt.is_covered else EMPTY
        clear = (section for section, shown in enumerate(shows) if shown == EMPTY)
        often_nothing = {section for section in clear if self._setting.usual.often_counts_nothing(section, self._now)}
        silent = (section for section, shown in enumerate(shows) if shown == UNKNOWN)
        fell_silent = {section for section in silent if time - before.last_read[section] <= self._held_s}
        due = [
            min(each, lately or each) if each else None for each, lately in zip(self._due, self._lately, strict=True)
        ]
        seen = Evidence(
            time, self._setting.interval_s, shows, self._counts, due, self._now.peaks, often_nothing, fell_silent
        )
        halts = judge_halts(self._route, seen, before.halts)
        for section, halt in halts.items():
            self._apply(section, halt)
        return halts

    @property
    def _held_s(self) -> int:
        return max(HELD_S, self._setting.interval_s)

    def _apply(self, section: int, halt: Halt) -> None:
        """Give a halted section its state and its speed."""
        if halt.verdict == FAILED:
            self._states[section], self._read[section], self._counts[section] = UNKNOWN, None, None
        elif halt.is_covered:
            self._states[section] = STOPPED if halt.is_long(self._time, self._setting.interval_s) else QUEUED
            self._read[section] = CRAWL_KMH
        else:
            self._read[section] = self._read[section] or self._route.free_kmh[section]

    def finish(self) -> Picture:
        route, before, states, halts = self._route, self._before, self._states, self._halts
        last_kmh, last_read = self._read[:], [self._time] * len(states)
        unread = [section for section, speed in enumerate(self._read) if speed is None] if UNKNOWN in states else []
        for section in (*unread, *halts):
            last_kmh[section], last_read[section] = before.last_kmh[section], before.last_read[section]
        stand_ins = {section: self._stand_in(section) for section in unread}
        speeds = [max(stand_ins[i] if speed is None else speed, CRAWL_KMH) for i, speed in enumerate(self._read)]
        for section in (section for section in unread if speeds[section] < route.slow_below_kmh[section]):
            states[section] = QUEUED
        shut_after = self._blockages() if halts else []
        for section in shut_after:
            states[section], speeds[section] = STOPPED, CRAWL_KMH
        read_km = route.length_km - sum(route.lengths_km[section] for section in unread)
        has_time = read_km >= _LEAST_READ_SHARE * route.length_km - 1e-9 or STOPPED in states
        may_be_shut = self._has_doubtful_halt() or any(self._is_dry_past_a_queue(i, speeds) for i in unread)
        is_known = not (may_be_shut or self._hides_a_closure(speeds)) and _is_enough_read(route, unread)
        due, lately = self._counts_due_next() if self._row.counts else (self._due, self._lately)
        return Picture(
            self._time,
            states,
            speeds,
            sorted({*unread, *self._corrected} - {i for i, halt in halts.items() if halt.verdict != FAILED}),
            route.seconds_at(speeds) if has_time else None,
            is_known,
            shut_after,
            self._counts,
            due,
            lately,
            self._usual_counts,
            last_kmh,
            last_read,
            halts,
        )

    def _blockages(self) -> list[int]:
        """Each lies past the last covered detector of its run.

        Before the queue has reached one, it is past the station behind the clear ones. But clear ones that a blockage
        further back had emptied show no new blockage. The road has opened, and its first vehicles are on their way.
        """
        before, halts, found = self._before, self._halts, list[int]()
        read = [section for section, speed in enumerate(self._read) if speed is not None]
        for run in runs_of([section in halts and halts[section].is_shut for section in read]):
            first, behind = read[run[0]], read[run[0] - 1] if run[0] else 0
            was_emptied = first in before.halts and before.halts[first].is_shut
            if covered := [read[i] for i in run if halts[read[i]].is_covered]:
                found.append(covered[-1])
            elif found and set(self._states[found[-1] + 1 : first]) <= {UNKNOWN, EMPTY}:
                continue  # it is the same blockage
            elif first and (not was_emptied or any(behind <= place <= first for place in before.shut_after)):
                found.append(first - 1)
        return found

    def _is_dry_past_a_queue(self, section: int, speeds: list[float]) -> bool:
        """Whether a station with no speed and no count may lie beyond a closure, where nothing comes to be timed.

        It has fallen silent just as a queue formed behind it, or else the station behind was lost in a deep queue.
        """
        before, behind = self._before, section - 1
        if behind < 0 or self._counts[section] is not None or self._states[section] != UNKNOWN:
            return False
        if self._read[behind] is None:
            return speeds[behind] < DEEP_SHARE * self._route.free_kmh[behind]
        is_new_queue = self._is_slow(behind) and before.states[behind] == FREE
        return is_new_queue and self._time - before.last_read[section] <= self._held_s

    def _hides_a_closure(self, speeds: list[float]) -> bool:
        """Whether a count has all but ceased, and one of the next two has fallen, while traffic still comes.

        The first interval of a closure looks so. That matters only while the speeds still add up to a short trip.
        """
        earlier = self._before.counts
        for section, (count, last) in enumerate(zip(self._counts, earlier, strict=True)):
            if count and last and last >= _FEWEST_CUT_OFF and count < _CUT_OFF_SHARE * last:
                pairs = enumerate(zip(self._counts, earlier, strict=True))
                has_fallen = {i: now < CHOKED_SHARE * then for i, (now, then) in pairs if now is not None and then}
                is_coming = not all(fell for i, fell in has_fallen.items() if i < section)
                if is_coming and any([fell for i, fell in has_fallen.items() if i > section][:2]):
                    return self._route.seconds_at(speeds) < _SHORT_TRIP * self._route.free_s
        return False

    def _has_doubtful_halt(self) -> bool:
        """Whether a halt casts doubt on the road, without being either a blockage or a queue that is moving off."""
        return any(
            halt.verdict not in (QUIET, FAILED)
            and halt.is_long(self._time, self._setting.interval_s)
            and (halt.verdict != REAL or not (halt.is_covered or STOPPED in self._states[:section]))
            for section, halt in self._halts.items()
        )

    def _nearest_read(self, section: int, step: int) -> int | None:
        """The next section either way that has a speed."""
        others = range(section + step, len(self._read) if step > 0 else -1, step)
        return next((other for other in others if self._read[other] is not None), None)

    def _stand_in(self, section: int) -> float:
        """The speed of a section with no reading."""
        before, (behind, beyond) = self._before, (self._nearest_read(section, step) for step in (-1, 1))
        last, age_s = before.last_kmh[section], self._time - before.last_read[section]
        estimate = self._from_neighbours(section, [each for each in (behind, beyond) if each is not None])
        if last is None:
            return estimate
        if behind is not None and beyond is not None and self._is_slow(behind) and self._is_slow(beyond):
            return min(last, estimate) if age_s <= HELD_S else estimate
        was_lost_in_a_queue = before.states[section] in SLOW_STATES and last < self._route.slow_below_kmh[section]
        if was_lost_in_a_queue and behind is not None and self._is_slow(behind):
            behind_kmh = self._read[behind] or 0
            is_moving_off = behind_kmh > before.speeds_kmh[behind]  # it can only do so through this section
            return min(max(last, behind_kmh), math.inf if is_moving_off else before.speeds_kmh[section])
        if was_lost_in_a_queue and self._queue_may_remain(section, behind, beyond):
            return last
        is_cut_off = behind in self._halts and self._halts[behind].is_shut  # so it has no vehicles to time
        return last if age_s <= HELD_S else before.speeds_kmh[section] if is_cut_off else estimate

    def _queue_may_remain(self, section: int, behind: int | None, beyond: int | None) -> bool:
        """Whether a queue may still stand at a station that was lost in it, though it shows at no station behind."""
        shares = [
            count / due if other is not None and (count := self._counts[other]) and (due := self._due[other]) else None
            for other in (behind, beyond)
        ]
        if shares[1] is not None:  # fewer vehicles leave than come
            return shares[1] < CHOKED_SHARE * min(shares[0] or 1, 1)
        before = self._before
        has_left_behind = behind is not None and before.states[behind] in SLOW_STATES
        is_deep = (before.last_kmh[section] or 0) < DEEP_SHARE * self._route.free_kmh[section]
        is_recent = self._time - before.last_read[section] <= _BLIND_HOLD_S
        return is_recent and (behind is None or (is_deep and not has_left_behind))

    def _from_neighbours(self, section: int, neighbours: list[int]) -> float:
        free_kmh = self._route.free_kmh
        slowdowns = [math.log(free_kmh[i] / max(self._read[i] or 0, CRAWL_KMH)) for i in neighbours] or [0.0]
        constant, before, after = self._route.stand_ins[section]
        return min(free_kmh[section] * math.exp(-constant - before * slowdowns[0] - after * slowdowns[-1]), SPEED.most)

    def _counts_due_next(self) -> tuple[Cells, Cells]:
        """``due`` and ``lately``, once they have taken this interval in. Neither follows a count that is held back."""
        states, halts = self._states, self._halts
        first_halt = min((i for i, halt in halts.items() if halt.verdict not in (QUIET, FAILED)), default=len(states))
        first_queue = min([first_halt, *(states.index(state) for state in SLOW_STATES if state in states)])
        pace, due, lately = 1 - 0.5 ** (self._setting.interval_s / _DUE_HALF_LIFE_S), self._due[:], self._lately[:]
        for section, (count, expected, last) in enumerate(zip(self._counts, due, self._before.counts, strict=True)):
            if count is None:
                continue
            if expected is None:
                due[section] = count
            elif section < first_queue or count >= CHOKED_SHARE * expected:
                due[section] = expected + pace * (count - expected)
            if section < first_halt:
                lately[section] = last if last and last > count else count
        return due, lately


def _is_enough_read(route: Route, unread: list[int]) -> bool:
    unknown_km = run_km = 0.0
    for before, section in zip([-2, *unread], unread, strict=False):
        length_km = route.lengths_km[section]
        unknown_km, run_km = unknown_km + length_km, length_km + (run_km if section == before + 1 else 0.0)
        if run_km > _LONGEST_UNKNOWN_KM:
            return False
    return unknown_km <= _MOST_UNKNOWN_SHARE * route.length_km + 1e-9
