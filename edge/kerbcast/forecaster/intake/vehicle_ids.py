"""Telling a new vehicle from another report of one that has been counted. Only digests of ids ever get here."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

WINDOW_S = 600  # an id is remembered this long after its last report
_RECENT_IDS = 100  # these are remembered whatever their age, until the device goes quiet: a broker may send them again
_MOST_IDS = 20_000  # twice what the busiest road has in a window
_LONGEST_PAUSE_S = 60  # between the reports of one passing vehicle
_LONGEST_PASSAGE_S = 180  # from its first report to its last, with a wait at a signal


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
