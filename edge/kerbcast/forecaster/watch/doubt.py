"""Whether a series' readings are in doubt, when they have come back, and which are never to be learned from.

===========  =========================================  ===============================================================
State        Meaning                                    What ends it
===========  =========================================  ===============================================================
trusted      The long memory goes on learning.          A finding of the judge, or stamps that the box's clock belies.
in doubt     The long memory stands still. Forecasts    The readings come back: the episode is *disbelieved*.
             follow the readings, marked ``suspect``.   A person accepts them: the long memory starts from the episode.
===========  =========================================  ===============================================================

A fault may show at only some times of day, as with a camera that is dim at night. Its good hours prove nothing. So a
doubt ends within hours only if those same hours were wrong the day before, and otherwise after a whole ordinary day.
"""

import math
from dataclasses import InitVar, dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.bank.bank import Bank
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.watch.judge import (
    DIM,
    JUDGED_HOURS,
    LEVEL,
    ORDINARY_MISFIT,
    REPEATS,
    ROUGHEST,
    SHAPE,
    SMOOTHEST,
    TIMING,
    Finding,
    Judge,
)
from kerbcast.forecaster.watch.level import WORKING_DAY, distance, hours_until, is_towards_a_jam, quantile_of
from kerbcast.forecaster.watch.long_memory import FEWEST_HOURS, REMEMBERED_DAYS, LongMemory

_BACK_HOURS = 2  # of usual readings end a doubt; twice as many where fewer could be chance
_BACK_VEHICLES = 40  # that must be due in those hours
_BACK_WITHIN = 0.3  # each must be within this share of how far the readings were out
_PLAINLY_OUT = 0.3  # as a logarithm; an hour that was out by less than this may not have been wrong
_MARGIN = 0.7  # an ordinary day is within this share of each of the judge's limits, as a logarithm
_SURE_HOURS = 8  # at the end of an ordinary day; its earlier hours may still have been wrong
_SHIFT_IS_GONE = 1.1  # the shifted days must fit this many times worse than the days as stamped

JUDGED_EVERY_S = 6 * HOUR_S  # and every hour while something is amiss
STAMPS = "stamps"  # the test of a finding that comes from the box's own clock, and not from the judge
_REMADE_EVERY_S = 4 * DAY_S
_RELAPSE_S = 3 * DAY_S  # a doubt that begins this soon after another ended is the same fault
_KEPT_S = 400 * DAY_S  # a disbelieved stretch is remembered for longer than the log holds it
_MOST_ACCEPTANCES = 8
_PEAK_MEMORY = 0.995  # what one remaking leaves of the peak: about two thirds after a year


class Episode(NamedTuple):
    """A time of doubt."""

    since: int  # the first interval that may be wrong
    raised: int
    finding: Finding
    relapsed: bool = False  # it began soon after another had ended, so that end was a coincidence


def hours_back(judge: Judge, episode: Episode, now: int) -> int:
    """For how many hours the readings have surely been like the station's again; 0 if they have not."""
    finding = episode.finding
    if finding.test == REPEATS:
        return _BACK_HOURS if judge.share_repeated(_BACK_HOURS) < 1 / 2 else 0
    looked_like_a_jam = finding.test == LEVEL and is_towards_a_jam(finding.size, judge.variable)
    if looked_like_a_jam and not judge.variable.follows_demand and judge.shows_free_road(judge.hours.last(1)):
        return 1
    if finding.test in (LEVEL, SHAPE) and not episode.relapsed and (hours := _hours_mended(judge, episode)):
        return hours
    days = 2 if finding.test == TIMING else 1
    has_had_time = now - episode.raised >= 24 * days * HOUR_S and len(judge.days) >= days
    return _SURE_HOURS * days if has_had_time and _is_ordinary_day(judge, episode, days) else 0


def _hours_mended(judge: Judge, episode: Episode) -> int:
    """How many of the last hours read as usual, where the same hours of the day before did not; 0 unless all do."""
    variable, finding, usual = judge.variable, episode.finding, judge.memory.for_hours
    jam_could_hide_it = not variable.follows_demand and not is_towards_a_jam(finding.size, variable)
    count = _BACK_HOURS * (2 if finding.test == SHAPE or jam_could_hide_it else 1)
    today, yesterday = judge.hours.last(count), judge.hours.last(count, before=24)
    too_quiet = variable.is_count and usual(today).sum() * today.readings.shape[1] < _BACK_VEHICLES
    if today.seen < count or len(yesterday.means) < count or too_quiet:
        return 0
    was_out = np.minimum(distance(yesterday.means, usual(yesterday)), distance(yesterday.means, today.means))
    if finding.test == LEVEL:
        was_out[(yesterday.means > usual(yesterday)) != (finding.size > 1)] = 0  # out the other way, as in a jam
        # A wrong level that is under a day old has no day before, so it is taken to show at every hour.
        was_out[(yesterday.starts <= episode.since) | np.isnan(yesterday.means)] = abs(math.log(finding.size))
    is_back = distance(today.means, usual(today)) < np.minimum(_BACK_WITHIN * was_out, math.log(2))
    return count if (is_back & (was_out > _PLAINLY_OUT)).all() else 0


def _is_ordinary_day(judge: Judge, episode: Episode, days: int) -> bool:
    """Whether the last 24 hours are well within every limit, and show nothing of what was doubted."""
    day, limits, peak = judge.days[0], judge.variable.level_limits, judge.memory.peak
    doubted = episode.finding
    depends_on_the_hour = doubted.test in (SHAPE, TIMING) or episode.relapsed
    if depends_on_the_hour and (day.day_types == WORKING_DAY).sum() < FEWEST_HOURS:
        return False  # a day of rest has no rush hours, and so can hide such a fault
    is_ordinary = (
        judge.level_now() is None
        and limits.lowest**_MARGIN < judge.ratio(day) < limits.highest**_MARGIN
        and quantile_of(day.means, 0.75) <= limits.over_peak**_MARGIN * peak
        and np.nanmax(day.means) <= limits.over_peak_now * peak
        and judge.misfit(day) < ORDINARY_MISFIT
        and judge.shares_seen(day).min() > DIM**_MARGIN
        and SMOOTHEST**_MARGIN < judge.roughness(day) < ROUGHEST**_MARGIN
    )
    if is_ordinary and doubted.test == TIMING:
        by_shift = sum(map(judge.misfit_by_shift, judge.days[:days]), np.zeros(24))
        return bool(_SHIFT_IS_GONE * by_shift[0] < min(by_shift[round(doubted.size)], days * ORDINARY_MISFIT))
    if is_ordinary and doubted.test == LEVEL:
        return abs(math.log(judge.ratio(day))) < abs(math.log(doubted.size)) / 2
    return bool(is_ordinary)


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
