"""The numbered periods that both protocols give, and finding when each began and how long it really was.

What a device states as its period may be wrong, so the length is timed. Each close is known to lie within a *bracket*:
the device's own stamp, or the two polls on either side of it.

=========  ==================================================  ===============================================
State      A new period                                        What ends the state
=========  ==================================================  ===============================================
timing     is held.                                            Only one length that divides the hour fits the
                                                               closes. Two closes will do if it is as stated.
running    is placed a whole number of lengths after the last  A close that does not fit, as when the device
           one.                                                restarts, or a clock or its period is changed.
=========  ==================================================  ===============================================

A held period is given out only if both its own close and the one before it fit the length that was found. So one that
was cut short, or stretched, is lost rather than miscounted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from kerbcast.clock import HOUR_S

LENGTHS_S = tuple(length for length in range(1, HOUR_S + 1) if HOUR_S % length == 0)
_STAMP_SLACK_S = 1.0  # a device's stamps are in whole seconds, and may be taken a moment late
_DRIFT = 0.01  # of a period, by which it may differ from the next
_NARROW_S = 8.0  # a wider bracket means that the device was out of sight, unless its link is as slow as that
_MOST_HELD = 20


class Measured(NamedTuple):
    """One detector over one period. None is missing."""

    flow: int | None = None
    occupancy: float | None = None  # in per cent
    speed: float | None = None  # in km/h
    fault: str = ""  # why it has no count, with a remedy


class Period(NamedTuple):
    """A period that has closed."""

    sequence: int
    local_end: int | None  # by the device's clock, as if that were UTC; None if it gives none
    detectors: dict[int, Measured]

    @property
    def has_counted(self) -> bool:
        return any(each.flow for each in self.detectors.values())


class Source(Protocol):
    """One run of sequence numbers: a signal controller's, or that of one zone of a sensor."""

    name: str  # within its device; empty if that has no other
    sequence_oid: str  # of the number of its newest period
    modulus: int  # at which its numbers wrap
    period_object: str  # the setting that turns its periods on

    async def why_no_sequence(self) -> str:
        """Why the device lacks ``sequence_oid``, with a remedy. This and the others raise ``DeviceError``."""

    async def stated_length_s(self) -> int | None:
        """Which may be wrong. 0 is off."""

    async def periods(self, most: int) -> Sequence[Period]:
        """The newest few, oldest first, as far as it keeps them.

        The newest one's number is asked for last. If it is the number that was seen before, none closed meanwhile.
        """


class Close(NamedTuple):
    """When a period ended, at the earliest and at the latest."""

    number: int  # the period's, which unlike its sequence number does not wrap
    earliest: float
    latest: float


class Held(NamedTuple):
    """A period that has yet to be placed."""

    number: int
    detectors: dict[int, Measured]
    before: Close  # the last that was seen before it,
    after: Close  # and the first that was seen at or after it


class Placed(NamedTuple):
    """A period that is ready to be published."""

    start: int
    length_s: int
    is_local: bool  # the start is by the device's clock, as if that were UTC
    detectors: dict[int, Measured]


@dataclass
class Timekeeper:
    """Follows one run of sequence numbers."""

    last: Close  # of the newest period seen
    sequence: int  # that period's
    is_local: bool  # whether closes are by the device's clock, or by the box's
    length_s: int = 0  # 0 while timing
    end: int = 0  # while running: where the newest period's end was placed
    leeway_s: Sequence[float] = (0.0, 0.0)  # while running: from ``end`` to the earliest and latest that it can be
    first: Close | None = None  # while timing: the close that it times from
    held: list[Held] = field(default_factory=list)
    misfits: int = 0  # in a row: timings that no length fitted
    lost: int = 0  # periods that were never read, or could not be placed
    pace_s: float = 0.0  # the widest bracket that the slowness of the link explains

    @classmethod
    def starting_at(cls, period: Period, local_end: int | None, now: float) -> "Timekeeper":
        """The period that is found at the start may be a part of one, and is passed over.

        If it has counted nothing, the device may only just have begun, and the next may be a part of one too.
        """
        if local_end is None:
            return cls(Close(0, 0.0 if period.has_counted else now, now), period.sequence, False)
        return cls(close := Close(0, local_end, local_end), period.sequence, True, first=close)

    def take(
        self, periods: Sequence[Period], modulus: int, bracket: tuple[float, float], stated_s: int | None
    ) -> list[Placed]:
        """The newest of ``periods`` closed within the bracket. Returns what can now be published, oldest first."""
        newest = periods[-1].sequence
        steps = (newest - self.sequence) % modulus
        before, close = self.last, Close(self.last.number + steps, *bracket)
        fresh = {back: each for each in periods if (back := (newest - each.sequence) % modulus) < steps}
        if newest == 0 and not periods[-1].has_counted and (steps > 1 or not self._is_narrow(close)):
            self._note_restart(close)
            return []
        self.held += [Held(close.number - back, each.detectors, before, close) for back, each in fresh.items()]
        self.last, self.sequence, is_running = close, newest, self.length_s > 0
        if is_running and (placed := self._run_on(steps, close)) is not None:
            self.lost += steps - len(fresh)
            return placed
        self.lost += steps - len(fresh) if steps <= _MOST_HELD else 1  # far more is a restart of its numbers
        if is_running:
            self.length_s, self.first = 0, None
        return self._time(close, stated_s)

    def _is_narrow(self, close: Close) -> bool:
        return close.latest - close.earliest <= max(_NARROW_S, self.pace_s)

    def _note_restart(self, close: Close) -> None:
        """A device restarts with a blank period, and nothing tells when it began to count the next."""
        self.last, self.sequence, self.length_s, self.first = close._replace(earliest=0.0), 0, 0, None
        self.lost, self.held = self.lost + len(self.held) + 1, []

    def _slack_s(self, length_s: int) -> float:
        return min(_STAMP_SLACK_S + _DRIFT * length_s, 0.4 * length_s)

    def _run_on(self, steps: int, close: Close) -> list[Placed] | None:
        """None if the close does not fit."""
        end, length_s = self.end + steps * self.length_s, self.length_s
        close = close._replace(earliest=max(close.earliest, close.latest - length_s))  # or another would have followed
        for clock_change_s in (0, HOUR_S, -HOUR_S) if self.is_local else (0,):
            expected, slack_s = end + clock_change_s, self._slack_s(length_s)
            earliest = max(close.earliest, expected + self.leeway_s[0] - slack_s)
            latest = min(close.latest, expected + self.leeway_s[1] + slack_s)
            if earliest <= latest:
                placed, self.held = [self._place(each, end) for each in self.held], []
                self._follow(Close(close.number, earliest, latest), expected)
                return placed
        return None

    def _follow(self, close: Close, expected: int) -> None:
        """Ends the newest period at the nearest whole second that the close allows, so that a drift is followed."""
        self.end = min(max(expected, math.floor(close.earliest)), math.ceil(close.latest))
        self.leeway_s = close.earliest - self.end, close.latest - self.end

    def _place(self, period: Held, newest_end: int) -> Placed:
        start = newest_end - (self.last.number - period.number + 1) * self.length_s
        return Placed(start, self.length_s, self.is_local, period.detectors)

    def _time(self, close: Close, stated_s: int | None) -> list[Placed]:
        self.lost += len(self.held[:-_MOST_HELD])
        self.held = self.held[-_MOST_HELD:]
        if (first := self.first) is None or not self._is_narrow(close):
            self.first = close if self._is_narrow(close) else None
            return []
        closes = [first, *(period.after for period in self.held if first.number < period.after.number < close.number)]
        lengths = [length for length in LENGTHS_S if all(self._could_be_apart(each, close, length) for each in closes)]
        # One period of another length than the stated one proves nothing: a clock may have been set
        # within it, or the device restarted.
        if len(lengths) == 1 and (stated_s in lengths or close.number - first.number > 1):
            return self._start_running(close, lengths[0])
        if not lengths:
            self.first, self.misfits = close, self.misfits + 1
        return []

    def _could_be_apart(self, first: Close, second: Close, length_s: int) -> bool:
        """Whether two closes fit periods of this length."""
        apart_s, slack_s = (second.number - first.number) * length_s, self._slack_s(length_s)
        return second.earliest - first.latest - slack_s <= apart_s <= second.latest - first.earliest + slack_s

    def _start_running(self, close: Close, length_s: int) -> list[Placed]:
        on_the_grid = round((close.earliest + close.latest) / 2 / length_s) * length_s
        self.length_s, self.first, self.misfits = length_s, None, 0
        self._follow(close, on_the_grid)
        held, self.held = self.held, []
        sound = [period for period in held if self._is_whole(period, close)]
        self.lost += len(held) - len(sound)
        return [self._place(period, self.end) for period in sound]

    def _is_whole(self, period: Held, newest: Close) -> bool:
        """Whether a period that was held is known to have had the length that has now been found."""
        was_watched = self._is_narrow(period.after) and (self._is_narrow(period.before) or period.before.number == 0)
        closes = period.before, period.after
        return was_watched and all(self._could_be_apart(each, newest, self.length_s) for each in closes)

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "Timekeeper":
        """From its ``vars``, after they have been JSON."""
        held = [
            Held(number, {int(n): Measured(*each) for n, each in detectors.items()}, Close(*before), Close(*after))
            for number, detectors, before, after in saved["held"]
        ]
        first = Close(*saved["first"]) if saved["first"] else None
        whole: dict[str, Any] = saved | {"last": Close(*saved["last"]), "first": first, "held": held}
        return cls(**whole)
