"""Telling a road that has stopped from a detector that has failed.

A station is *halted* while it counts no vehicles. Its detector is then either covered or clear. A shut road has covered
detectors behind the blockage, and clear ones beyond it. A failed loop reads in just those two ways, so the verdict
comes from the stations around. Halted stations in a row are judged together, and a verdict lasts until they count.

========  =============================================================================================================
Verdict   When
========  =============================================================================================================
QUIET     The detectors are clear, and few vehicles were due. The road is empty.
REAL      Traffic has stopped over one detector after another, or the counts beyond have collapsed.
FAILED    Traffic goes on passing the next station, or more has entered than the road between could hold.
UNPROVEN  Neither, so far. Nothing is announced, but the sign is blank.
========  =============================================================================================================
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from kerbcast.bundle.route import Route
from kerbcast.clock import HOUR_S
from kerbcast.route.corridor import Cells

FREE, QUEUED, STOPPED, EMPTY, UNKNOWN = ("free", "queued", "stopped", "empty", "unknown")
"""The states of a section, and what a detector can show of one."""
QUIET, REAL, FAILED, UNPROVEN = ("quiet", "real", "failed", "unproven")
JAM_KMH = 14.0
"""A road's capacity over the most vehicles that a km of it holds: 2,000 an hour over 140, for one lane."""
_USUAL_CAPACITY = 6000  # vehicles an hour, for a road whose own is not known yet
_STORAGE_MARGIN = 2.0  # some vehicles leave by a ramp, and the blockage may lie well past the detector
_SURPRISING_VEHICLES = 8  # were due, where none came; chance does that once in 3,000 times
_PASSING_SHARE = 0.7  # of the vehicles due at the next station; a ramp alone seldom brings so many
_FEWEST_PASSING = 5
_TRICKLE_SHARE = 0.1  # of them is enough for a queue at the next station to be moving
_STANDING_SHARE = 0.15  # a queue that passes less of them has all but stopped; one open lane passes more
_COLLAPSED_SHARE = 0.5  # of the vehicles due at the next station,
_FALLEN_SHARE, _FALLEN_STATIONS = 0.8, 3  # while the next few are all under this share
_CHANCE_SPREADS = 2.5  # a fall must be this many times the square root of the count that was due
_DRAINS_WITHIN_S = 900  # once traffic passes the next station again, a real standstill moves within this long
_SHORTEST_S = 240  # a queue can stand for less than this at a signal, or in stop-and-go traffic
_BACKS_UP_WITHIN_S = HOUR_S  # with no counts, a standstill is no longer proven after this much free road behind it,
_DEAD_AFTER_S = 4 * HOUR_S  # and the detector is taken for dead after this much


@dataclass
class Halt:
    """One station's run of intervals with no vehicles. The sums are of the run of stations that it is in."""

    since: int
    is_covered: bool
    verdict: str = QUIET
    is_shut: bool = False  # it is real, and nothing gets through just now
    entered: float = 0.0  # vehicles that have passed the station behind
    passed: float = 0.0  # and the next one
    due: float = 0.0  # that would have passed the next one
    passing_s: int = 0  # for how long traffic has been passing the next station
    free_behind_s: int = 0  # for how long the station behind has shown a free road

    def is_long(self, time: int, interval_s: int) -> bool:
        """Whether it has lasted longer than a moving queue ever stands."""
        return time + interval_s - self.since >= _SHORTEST_S


class Evidence(NamedTuple):
    """What a route's stations show of one interval. Each list has an entry for each section."""

    time: int
    interval_s: int
    shows: list[str]
    counts: Cells
    due: Cells  # the count if nothing had changed; None where that is not known
    peaks: list[float]  # the count of a busy interval; NaN where that is not known
    often_nothing: set[int]  # those of the halted stations that often count nothing at this time of day
    fell_silent: set[int]  # the stations that have only just stopped giving speeds


def judge_halts(route: Route, seen: Evidence, before: dict[int, Halt]) -> dict[int, Halt]:
    """By section. ``before`` is what this gave for the last interval, and is not changed."""
    halts: dict[int, Halt] = {}
    for run in _runs(seen.shows):
        own = {section: _carried_on(before.get(section), section, seen) for section in run}
        suspects = [section for section in run if own[section].verdict != FAILED]
        covered = [section for section in run if own[section].is_covered and not _is_hung(section, own, seen)]
        starts = {own[section].since for section in covered if own[section].is_long(seen.time, seen.interval_s)}
        # Two loops in one cabinet can fail together, but they do not fail one after the other as a queue grows.
        has_spread = len(starts) > 1 or (len(covered) > 1 and not any(seen.counts))
        if has_spread:
            suspects = sorted({*suspects, *covered})
        if suspects:
            # As a standstill shuffles up, the station at its head may count a few while the one behind takes its place.
            earlier = [each for i in range(run[0], run[-1] + 2) if (each := before.get(i)) and each.verdict != FAILED]
            oldest = min(earlier, key=lambda each: (each.verdict != REAL, each.since), default=own[suspects[0]])
            judged = _Run(route, seen, suspects, own).judge(replace(oldest), has_spread)
            own |= {i: replace(judged, since=own[i].since, is_covered=own[i].is_covered) for i in suspects}
        halts |= own
    return halts


def _is_hung(section: int, halts: dict[int, Halt], seen: Evidence) -> bool:
    """Whether a covered detector had failed, and has empty road behind it. No queue can then vouch for it."""
    return halts[section].verdict == FAILED and section > 0 and seen.shows[section - 1] == EMPTY


def _runs(shows: list[str]) -> Iterator[list[int]]:
    """The halted sections, in groups that have no moving traffic between them."""
    run: list[int] = []
    for section, shown in enumerate([*shows, FREE]):
        if shown in (STOPPED, EMPTY):
            run.append(section)
        elif shown != UNKNOWN and run:
            yield run
            run = []


def _carried_on(halt: Halt | None, section: int, seen: Evidence) -> Halt:
    """A clear detector that becomes covered is alive, so it is judged anew; unless no vehicle could have reached it."""
    is_covered = seen.shows[section] == STOPPED
    if halt is None:
        return Halt(seen.time, is_covered)
    if is_covered and not halt.is_covered:
        is_cut_off = halt.is_shut and seen.shows[:section][-2:] == [EMPTY, EMPTY]
        return Halt(seen.time, is_covered, FAILED if is_cut_off else QUIET)
    return replace(halt, is_covered=is_covered)


class _Run:
    """Some halted stations in a row, and the working ones on either side."""

    def __init__(self, route: Route, seen: Evidence, sections: list[int], halts: dict[int, Halt]) -> None:
        self._route, self._seen, self._sections, self._halts = route, seen, sections, halts
        moving = [section for section, shown in enumerate(seen.shows) if shown in (FREE, QUEUED)]
        self._behind = max((section for section in moving if section < sections[0]), default=None)
        self._next = min((section for section in moving if section > sections[-1]), default=None)
        self._covered = [section for section in sections if halts[section].is_covered]
        self._is_free_behind = self._behind is not None and seen.shows[self._behind] == FREE
        demand = 1.0  # if less traffic is coming, less is due beyond
        if self._behind is not None and self._is_free_behind and (share := self._share(self._behind)) is not None:
            demand = min(share, 1.0)
        self._beyond = [
            (count, due * demand)
            for section in moving
            if section > sections[-1] and (count := seen.counts[section]) and (due := seen.due[section])
        ][:_FALLEN_STATIONS]
        """What the next stations have counted, and what was due at each."""

    def _share(self, section: int) -> float | None:
        count, due = self._seen.counts[section], self._seen.due[section]
        return count / due if count is not None and due else None

    def judge(self, halt: Halt, has_spread: bool) -> Halt:
        """Add this interval to a halt's sums, and give it its verdict."""
        seen, was_real = self._seen, halt.verdict == REAL
        count, due = self._beyond[0] if self._beyond else (0.0, 0.0)
        is_passing = count >= max(_PASSING_SHARE * due, _FEWEST_PASSING)
        if not (self._covered or was_real or any(map(self._is_surprising, self._sections))):
            return Halt(halt.since, halt.is_covered)
        halt.passed, halt.due = halt.passed + count, halt.due + due
        halt.entered += 0 if self._behind is None else seen.counts[self._behind] or 0
        halt.passing_s = halt.passing_s + seen.interval_s if is_passing else 0
        halt.free_behind_s = halt.free_behind_s + seen.interval_s if self._is_free_behind else 0
        halt.verdict = self._verdict(halt, was_real, has_spread)
        is_queue_beyond = self._next is not None and seen.shows[self._next] == QUEUED
        is_moving_off = is_queue_beyond and count >= max(_TRICKLE_SHARE * due, _FEWEST_PASSING)
        is_long = any(self._halts[section].is_long(seen.time, seen.interval_s) for section in self._sections)
        halt.is_shut = halt.verdict == REAL and is_long and not is_moving_off and (has_spread or not is_passing)
        return halt

    def _verdict(self, halt: Halt, was_real: bool, has_spread: bool) -> str:
        has_counts = self._seen.counts[self._sections[0]] is not None or bool(self._beyond)
        if not has_counts and halt.free_behind_s > _BACKS_UP_WITHIN_S:
            return FAILED if halt.free_behind_s > _DEAD_AFTER_S else UNPROVEN
        if has_spread:
            return REAL
        if not has_counts and self._next == self._sections[-1] + 1:  # something reaches the next station
            return UNPROVEN
        if was_real and self._beyond:
            return FAILED if halt.passing_s >= _DRAINS_WITHIN_S and not self._is_queue_behind() else REAL
        if halt.passed >= max(_PASSING_SHARE * halt.due, _FEWEST_PASSING):
            return FAILED
        if self._is_dry_beyond() or self._has_collapsed(halt) or self._is_standing_behind():
            return REAL
        if halt.entered > self._storage():
            return FAILED
        return REAL if was_real else UNPROVEN

    def _is_queue_behind(self) -> bool:
        """Whether traffic is still held up behind the run, whatever a ramp brings to the next station."""
        return self._behind is not None and (self._share(self._behind) or 1) < _COLLAPSED_SHARE

    def _is_standing_behind(self) -> bool:
        """Whether the queue at the station behind has all but stopped, with nothing seen to move anywhere beyond."""
        if self._behind is None or self._is_free_behind or self._next is not None:
            return False
        return (self._share(self._behind) or 1) < _STANDING_SHARE

    def _is_surprising(self, section: int) -> bool:
        """Whether a clear detector should have counted something by now."""
        seen = self._seen
        intervals = (seen.time - self._halts[section].since) // seen.interval_s + 1
        return section not in seen.often_nothing and intervals * (seen.due[section] or 0) >= _SURPRISING_VEHICLES

    def _is_dry_beyond(self) -> bool:
        """Whether the station after a covered one has run out of vehicles."""
        if not self._covered:
            return False
        after = self._covered[-1] + 1
        has_no_counts = not any(self._seen.counts)
        is_empty = after in self._sections and self._is_surprising(after)
        return is_empty or (has_no_counts and after in self._seen.fell_silent)

    def _has_collapsed(self, halt: Halt) -> bool:
        is_beyond_chance = halt.due - halt.passed >= _CHANCE_SPREADS * math.sqrt(halt.due)
        have_all_fallen = all(count < _FALLEN_SHARE * due for count, due in self._beyond)
        return (
            bool(self._beyond) and is_beyond_chance and have_all_fallen and halt.passed <= _COLLAPSED_SHARE * halt.due
        )

    def _storage(self) -> float:
        """How many vehicles could stand between the station behind and the run; endless with no such station."""
        if self._behind is None:
            return math.inf
        edges_km, first, peak = self._route.edges_km, self._sections[0], self._seen.peaks[self._behind]
        apart_km = (edges_km[first] + edges_km[first + 1] - edges_km[self._behind] - edges_km[self._behind + 1]) / 2
        capacity = _USUAL_CAPACITY if math.isnan(peak) else peak * HOUR_S / self._seen.interval_s
        return _STORAGE_MARGIN * apart_km * capacity / JAM_KMH
