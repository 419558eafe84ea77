"""What is kept of the vehicles that have been counted: digests of their ids, and a bin for each interval.

The digests tell a new vehicle from another report of an old one; the ids themselves never get here. A bin also knows
whether the device was watching for all of its interval.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

WINDOW_S = 600  # an id is remembered this long after its last report
_RECENT_IDS = 100  # these are remembered whatever their age, until the device goes quiet: a broker may send them again
_MOST_IDS = 20_000  # twice what the busiest road has in a window
_LONGEST_PAUSE_S = 60  # between the reports of one passing vehicle
_LONGEST_PASSAGE_S = 180  # from its first report to its last, with a wait at a signal

_UNUSUAL_GAP = 10  # times the interval's mean gap between signs
_MOMENTS = 180  # in an interval; signs within one moment are one vehicle or one platoon, and so one piece of evidence
_DEAD_EVIDENCE = 14.0  # in nats: as improbable as one interval in a million
_LEAST_SHARE = 0.1  # signs that are bunched more tightly than this share of an interval prove no more
_LATE_ONES = 3  # it takes this many late vehicles to show a lateness that should be waited for


class Report(Enum):
    """What a report with an id is."""

    NEW = auto()
    REPEAT = auto()
    RETURN = auto()  # no vehicle stays in view so long: it is parked, or the device has given its id to another


class _Seen(NamedTuple):
    first: float  # by the reports' own stamps
    last: float
    at: float  # by the device's time when it last came, which one wrong stamp does not move
    speed: float | None = None  # its part in its interval's sum: 0 while it has none, and None if it is in no interval


@dataclass
class VehicleIds:
    """The ids that were lately reported, the stalest first."""

    _seen: dict[str, _Seen] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self._seen)

    def note(self, key: str, time: float, now: float, same_within_s: float) -> Report:
        """``now`` is the device's time. After a longer pause than ``same_within_s``, a key is another vehicle's."""
        known = self._seen.pop(key, None)
        if known is None or time - known.last > min(same_within_s, WINDOW_S):
            report, self._seen[key] = Report.NEW, _Seen(time, time, now)
        elif time - known.last > _LONGEST_PAUSE_S or time - known.first > _LONGEST_PASSAGE_S:
            report, self._seen[key] = Report.RETURN, _Seen(time, time, now)
        else:
            report, self._seen[key] = Report.REPEAT, known._replace(last=max(time, known.last), at=now)
        self._expire(now, _RECENT_IDS)
        return report

    def _expire(self, now: float, spared: int) -> None:
        while len(self._seen) > spared:
            key, stalest = next(iter(self._seen.items()))
            if abs(now - stalest.at) <= WINDOW_S and len(self._seen) <= _MOST_IDS:
                return
            del self._seen[key]

    def counted(self, key: str) -> tuple[float, float] | None:
        """The time and the speed that this vehicle was counted with, if it was."""
        seen = self._seen.get(key)
        return None if seen is None or seen.speed is None else (seen.first, seen.speed)

    def note_counted(self, key: str, speed: float) -> None:
        if seen := self._seen.get(key):
            self._seen[key] = seen._replace(speed=speed)

    def revise_speeds(self, revise: Callable[[float, float], float | None]) -> None:
        """``revise`` is given the time and the speed of each vehicle that was counted."""
        for key, seen in self._seen.items():
            if seen.speed is not None:
                self._seen[key] = seen._replace(speed=revise(seen.first, seen.speed))

    def forget(self, key: str) -> None:
        """Its vehicle was not counted after all."""
        self._seen.pop(key, None)

    def forget_before(self, now: float) -> None:
        """The device has gone quiet, so no id is spared for being among the latest."""
        self._expire(now, 0)


def is_unexplained(pause_s: float, moments: int, watched_s: float) -> bool:
    """Whether chance does not make such a pause, in traffic that filled so many moments before it."""
    # By chance, each of them would have come before the pause with the probability watched / (watched + pause).
    return moments * math.log1p(pause_s / watched_s) >= _DEAD_EVIDENCE


@dataclass
class Bin:
    """Nothing is kept of a vehicle but its part in these sums."""

    vehicles: int = 0
    speeds: int = 0
    speed_sum: float = 0.0
    signs: int = 0  # of life: vehicles, heartbeats and any other message
    first: float = math.inf  # the times of its first and last sign
    last: float = -math.inf
    moments: int = 0  # with a sign in them
    dead_before: bool = False  # nothing at all was heard for a long time before its first sign,
    dead_after: bool = False  # or after its last
    dead_s: float = 0.0  # for which heartbeats were missed
    paused_s: float = 0.0  # for which traffic stopped dead, with no heartbeats to say whether the device did
    returns: int = 0  # reports of an id that should have passed long before
    lost: dict[str, int] = field(default_factory=dict)  # by cause, the vehicles that came meanwhile and were dropped
    latest_s: list[float] = field(default_factory=list)  # how late its latest few vehicles came, rising
    closed: bool = False  # its count has been given
    changed: bool = False  # since then
    inputs: int = 0  # the vehicles that have come since then

    def note_sign(self, time: float, interval_s: int) -> None:
        """The device was alive at this time."""
        self.moments += self.signs == 0 or time * _MOMENTS // interval_s > self.last * _MOMENTS // interval_s
        self.signs += 1
        self.first, self.last = min(self.first, time), max(self.last, time)

    def replace_speed(self, old: float, new: float) -> None:
        """Of one of its vehicles. A speed of 0 is none."""
        if new != old:
            self.speeds, self.speed_sum = self.speeds + (not old), self.speed_sum + new - old
            self.changed = self.closed

    def has_news(self, start: int) -> bool:
        """Whether it has a count to give. A heartbeat at its very start belongs to the interval before."""
        return self.changed if self.closed else self.last > start or self.vehicles > 0

    def note_lateness(self, late_s: float) -> None:
        """A vehicle has come this long after one with a later stamp."""
        self.latest_s = sorted([*self.latest_s, late_s])[-_LATE_ONES:]

    @property
    def usual_lateness_s(self) -> float:
        """What more than a stray vehicle or two had."""
        return self.latest_s[0] if len(self.latest_s) == _LATE_ONES else 0.0

    @property
    def is_busy(self) -> bool:
        """Whether such traffic would not leave an interval empty by chance."""
        return self.moments >= _DEAD_EVIDENCE

    def dead_at_edges_s(self, before_s: float, after_s: float, interval_s: int, is_end_of_log: bool) -> float:
        """How much of two quiet edges the device was dead for. On a quiet road, a long one is only chance.

        At either end of a log it is known that the device started or stopped, so it takes less to show where.
        """
        mean_gap_s = (self.last - self.first) / (self.signs - 1) if self.signs > 1 else math.inf
        quiet_s = sum(edge_s for edge_s in (before_s, after_s) if edge_s > _UNUSUAL_GAP * mean_gap_s)
        # Apart from the first and the last, each moment would by chance lie between them with this probability.
        share = max(1 - quiet_s / interval_s, _LEAST_SHARE)
        is_improbable = -(self.moments - 2) * math.log(share) >= _DEAD_EVIDENCE
        return quiet_s if is_improbable or is_end_of_log else 0.0
