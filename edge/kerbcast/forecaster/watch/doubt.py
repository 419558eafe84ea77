"""Whether a series' readings are in doubt, and which stretches of them are never to be learned from.

===========  =========================================  ===============================================================
State        Meaning                                    What ends it
===========  =========================================  ===============================================================
trusted      The long memory goes on learning.          A finding of the judge, or stamps that the box's clock belies.
in doubt     The long memory stands still. Forecasts    The readings come back: the episode is *disbelieved*.
             follow the readings, marked ``suspect``.   A person accepts them: the long memory starts from the episode.
===========  =========================================  ===============================================================
"""

from dataclasses import InitVar, dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.bank.bank import Bank
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.watch.hours import hours_until
from kerbcast.forecaster.watch.judge import JUDGED_HOURS, LEVEL, SHAPE, TIMING, Finding, Judge
from kerbcast.forecaster.watch.long_memory import REMEMBERED_DAYS, LongMemory
from kerbcast.forecaster.watch.recovery import Episode, hours_back

JUDGED_EVERY_S = 6 * HOUR_S  # and every hour while something is amiss
STAMPS = "stamps"  # the test of a finding that comes from the box's own clock, and not from the judge
_REMADE_EVERY_S = 4 * DAY_S
_RELAPSE_S = 3 * DAY_S  # a doubt that begins this soon after another ended is the same fault
_KEPT_S = 400 * DAY_S  # a disbelieved stretch is remembered for longer than the log holds it
_MOST_ACCEPTANCES = 8
_PEAK_MEMORY = 0.995  # what one remaking leaves of the peak: about two thirds after a year


class Stretch(NamedTuple):
    """From one time to another, both included."""

    first: int
    last: int


@dataclass
class Doubt:
    """One series' state of doubt. It reads the bank, and leaves it to its owner to change that."""

    bank: InitVar[Bank]
    episode: Episode | None = None
    disbelieved: list[Stretch] = field(default_factory=list)
    accepted: list[Stretch] = field(default_factory=list)
    """Episodes up to the time at which a person said that the road is now like this. They outlive a bundle."""
    _memory: LongMemory | None = None
    _next_memory_at: int = 0

    def __post_init__(self, bank: Bank) -> None:
        self._bank, self._variable = bank, bank.variable

    def is_disbelieved(self, times: Ints) -> NDArray[np.bool_]:
        """For each time."""
        found = np.zeros(len(times), bool)
        for first, last in self.disbelieved:
            found |= (times >= first) & (times <= last)
        return found

    def review(self, position: int, kept_out: dict[int, float], has_lasted: bool) -> Stretch | None:
        """Judge the bank as it stood at a position. Returns the stretch to forget, if the readings have come back.

        ``has_lasted`` says that a change of regime has just been found.
        """
        now = self._bank.time_of(position)
        if self.episode is None and not now < self._next_memory_at <= now + _REMADE_EVERY_S:
            self._remake_memory(position, now)
        if self._memory is None or (self.episode and self.episode.finding.test == STAMPS):
            return None
        hours = hours_until(self._bank, position, JUDGED_HOURS, kept_out)
        judge, end = Judge(hours, self._memory, self._variable), int(hours.starts[-1]) + HOUR_S
        episode = self.episode
        if episode and (back := hours_back(judge, episode, now)):
            return self.end(end - back * HOUR_S - 1)
        if finding := judge.finding(has_lasted):
            self.begin(end - finding.hours * HOUR_S, now, finding)
        return None

    def _remake_memory(self, position: int, now: int) -> None:
        """From before the hours that are being judged, and from after the last change that was accepted."""
        bank, begins = self._bank, max((each.first for each in self.accepted if each.last <= now), default=0)
        last = position - JUDGED_HOURS * bank.slots // 24
        count = min(24 * REMEMBERED_DAYS, (last - bank.last_position_until(begins)) * 24 // bank.slots)
        made = LongMemory.of(hours_until(bank, last, count), self._variable) if count > 0 else None
        if made and self._memory:  # one quiet season does not make the last one's peak absurd
            made.peak = max(made.peak, self._memory.peak * _PEAK_MEMORY)
        self._memory = made or self._memory
        self._next_memory_at = now + (_REMADE_EVERY_S if made else DAY_S)

    def begin(self, since: int, now: int, finding: Finding) -> Episode:
        """If there is already an episode it goes on, and takes the finding if that says more than its own."""
        if self.episode is None:
            settled = max((each.last for each in (*self.disbelieved, *self.accepted) if each.last <= now), default=0)
            relapsed = bool(self.disbelieved) and now - self.disbelieved[-1].last < _RELAPSE_S
            self.episode = Episode(max(since, settled + 1), now, finding, relapsed)
        elif finding.test == LEVEL or (finding.test == TIMING and self.episode.finding.test == SHAPE):
            self.episode = self.episode._replace(finding=finding)
        return self.episode

    def end(self, last: int) -> Stretch:
        """The readings were wrong up to this time, and have come back."""
        assert self.episode is not None
        stretch, self.episode = Stretch(self.episode.since, max(last, self.episode.since)), None
        self.disbelieved = [*(each for each in self.disbelieved if each.last > last - _KEPT_S), stretch]
        return stretch

    def accept(self, stretch: Stretch) -> None:
        """The station is now as it read in this stretch. It is judged again once there is a week of that."""
        self.accepted = sorted({*self.accepted, stretch})[-_MOST_ACCEPTANCES:]
        self.episode, self._memory, self._next_memory_at = None, None, 0

    def rewind(self, time: int) -> None:
        """Forget what was concluded after a time."""
        if self.episode and self.episode.raised > time:
            self.episode = None
        self.disbelieved = [Stretch(first, min(last, time)) for first, last in self.disbelieved if first <= time]
        self.accepted = [Stretch(first, min(last, time)) for first, last in self.accepted if first <= time]

    def accepted_by(self, history_end: int) -> list[Stretch]:
        """For the next bundle. To rebuild one on a day or more of doubted readings is to accept them."""
        episode = self.episode
        was_rebuilt_on = episode and history_end >= max(episode.since + DAY_S, episode.raised)
        return [*self.accepted, Stretch(episode.since, history_end)] if episode and was_rebuilt_on else self.accepted
