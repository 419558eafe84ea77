"""Counting single vehicles into intervals. The office and the box both use this, so they count alike.

An empty interval is 0 only where the device is known to have been alive: it gave some sign within the interval, or a
heartbeat vouched for it. Nothing is kept of a vehicle but its part in a count and a sum of speeds, and for a few
minutes a digest of its id.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from kerbcast.clock import HOUR_S, Calendar
from kerbcast.errors import ReadingError
from kerbcast.series import physical_limit

LATE_S = 30  # an interval waits this long for late vehicles, unless a heartbeat closes it
WINDOW_S = 600  # an id is remembered this long after its last report, and a later vehicle still corrects the bank
_RECENT_IDS = 100  # these are remembered whatever their age, until the device goes quiet: a broker may send them again
_MISSED_BEATS = 3
_MOST_DEAD = 0.2  # of an interval, for its count to stand
_UNUSUAL_GAP = 10  # times the interval's mean gap between signs
_PROOFS = 3  # old vehicles in a row that show that the clock has gone back
_KEPT_BINS = 16


class Count(NamedTuple):
    """One interval's result."""

    start: int
    vehicles: float  # NaN if the device was dead for too much of it
    speed: float  # their mean; NaN if none had one
    corrects: bool = False  # it replaces an earlier result


@dataclass
class _Bin:
    vehicles: int = 0
    speeds: int = 0
    speed_sum: float = 0.0
    signs: int = 0
    first: float = math.inf  # the times of its first and last sign of life
    last: float = -math.inf
    dead_before: bool = False  # nothing at all was heard in the interval before it
    dead_s: float = 0.0  # for which heartbeats were missed
    closed: bool = False


class VehicleCounter:
    """Each method takes one event, and returns the intervals that it closes or corrects, oldest first."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar, self._interval_s = calendar, calendar.interval_s
        self._bins: dict[int, _Bin] = {}
        self._ids: dict[str, float] = {}  # when each was last reported, the oldest first
        self.newest = 0.0
        self._last_beat = 0.0
        self._beat_gaps: list[float] = []
        self._too_late: list[tuple[float, float]] = []

    @property
    def holds_ids(self) -> bool:
        return bool(self._ids)

    def vehicle(self, time: float, speed: float, key: str = "", same_within_s: float = math.inf) -> list[Count]:
        """A ``key`` counts once. With ``same_within_s``, it is another vehicle after a longer pause than that."""
        known = self._ids.pop(key, None) if key else None
        if key:
            self._ids[key] = max(time, known or 0)
            while len(self._ids) > _RECENT_IDS and next(iter(self._ids.values())) < self.newest - WINDOW_S:
                del self._ids[next(iter(self._ids))]
        if known is not None and time - known <= min(same_within_s, WINDOW_S):
            return self.sign_of_life(time)
        if time < self.newest - WINDOW_S:
            return self._take_old(time, speed)
        start = self._calendar.floor(int(time))
        if (limit := physical_limit("flow", self._interval_s)) <= self._bins.get(start, _Bin()).vehicles:
            self._ids.pop(key, None)
            raise ReadingError(f"more than {limit:,.0f} vehicles in one interval, which is the limit", "rate")
        counts, own = self.sign_of_life(time), self._bins[start]
        own.vehicles += 1
        if 0 < speed <= physical_limit("speed", 0):
            own.speeds, own.speed_sum = own.speeds + 1, own.speed_sum + speed
        return [*counts, self._result(start)] if own.closed else counts

    def _take_old(self, time: float, speed: float) -> list[Count]:
        """A few old vehicles are too late. If nothing else comes, it was the newer stamps that were wrong."""
        carries_on = not self._too_late or 0 < time - self._too_late[-1][0] <= HOUR_S
        self._too_late = [*self._too_late * carries_on, (time, speed)]
        if len(self._too_late) < _PROOFS:
            return []
        old, self._too_late = self._too_late, []
        start = self._calendar.floor(int(old[0][0]))
        self._bins = {at: each for at, each in self._bins.items() if at <= start}
        self.newest, self._last_beat = min(self._bins[start].last, old[0][0]) if start in self._bins else 0.0, 0.0
        if start in self._bins:
            self._bins[start].closed = False
        return [count._replace(corrects=True) for each in old for count in self.vehicle(*each)]

    def heartbeat(self, time: float) -> list[Count]:
        """The device was counting up to this time. After missed beats, that is not taken to cover their gap."""
        if time <= self._last_beat or time < self.newest - WINDOW_S:
            return []
        if self.newest and not self._beats_were_missed(time) and time - self.newest <= HOUR_S:
            for start in range(self._calendar.floor(int(self.newest)), int(time), self._interval_s):
                self._note(start, max(self.newest, start))
                self._note(start, min(time, start + self._interval_s))
        counts = self.sign_of_life(time, wait_s=0)
        if self._last_beat:
            self._beat_gaps = [*self._beat_gaps[-4:], time - self._last_beat]
        self._last_beat = time
        return counts

    def _beats_were_missed(self, time: float) -> bool:
        return (
            bool(self._beat_gaps)
            and time - self.newest > _MISSED_BEATS * sorted(self._beat_gaps)[len(self._beat_gaps) // 2] + 5
        )

    def sign_of_life(self, time: float, wait_s: float = LATE_S) -> list[Count]:
        """Any event of the device that is not a vehicle to count."""
        if time < self.newest - WINDOW_S:
            return []
        start = self._calendar.floor(int(time))
        self._note(start, time)
        if time > self.newest:
            if self._beats_were_missed(time):
                for at, each in self._bins.items():
                    each.dead_s += max(min(time, at + self._interval_s) - max(self.newest, at), 0) * (not each.closed)
            self.newest, self._too_late = time, []
        return self._close(time - wait_s)

    def _note(self, start: int, time: float) -> None:
        if (own := self._bins.get(start)) is None:
            own = self._bins[start] = _Bin(dead_before=start - self._interval_s not in self._bins)
        own.signs += 1
        own.first, own.last = min(own.first, time), max(own.last, time)

    def flush(self) -> list[Count]:
        """The log has ended, or the device is overdue."""
        self._ids = {
            key: time for key, time in self._ids.items() if time >= self.newest - WINDOW_S and not self._all_closed()
        }
        return self._close(math.inf)

    def _all_closed(self) -> bool:
        return all(each.closed for each in self._bins.values())

    def _close(self, until: float) -> list[Count]:
        due = [start for start, each in self._bins.items() if not each.closed and start + self._interval_s <= until]
        if not due:
            return []
        counts = [self._result(start) for start in sorted(due)]
        for start in due:
            self._bins[start].closed = True
        self._bins = dict(sorted(self._bins.items())[-_KEPT_BINS:])
        return counts

    def _result(self, start: int) -> Count:
        own, end = self._bins[start], start + self._interval_s
        # Beside an interval with no sign of life at all, a long quiet edge is when the device started or stopped.
        edges = (own.first - start) * own.dead_before, (end - own.last) * (end not in self._bins)
        usual_s = _UNUSUAL_GAP * (own.last - own.first) / (own.signs - 1) if own.signs > 1 else math.inf
        dead_s = max(own.dead_s, sum(edge for edge in edges if edge > usual_s))
        vehicles = own.vehicles if dead_s <= _MOST_DEAD * self._interval_s else math.nan
        speed = own.speed_sum / own.speeds if own.speeds and vehicles == vehicles else math.nan
        return Count(start, float(vehicles), speed, own.closed)

    def save(self) -> dict[str, Any]:
        bins = [[start, asdict(each)] for start, each in self._bins.items()]
        return {
            "bins": bins,
            "ids": self._ids,
            "marks": [self.newest, self._last_beat, self._beat_gaps, self._too_late],
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._bins, self._ids = {start: _Bin(**each) for start, each in saved["bins"]}, saved["ids"]
        self.newest, self._last_beat, self._beat_gaps, self._too_late = saved["marks"]
