"""When doubted readings have come back.

A fault may show at only some times of day, as with a camera that is dim at night. Its good hours prove nothing. So a
doubt ends within hours only if those same hours were wrong the day before, and otherwise after a whole ordinary day.
"""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.clock import HOUR_S
from kerbcast.forecaster.watch.hours import WORKING_DAY, quantile_of
from kerbcast.forecaster.watch.judge import (
    DIM,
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
from kerbcast.forecaster.watch.level import distance, is_towards_a_jam
from kerbcast.forecaster.watch.long_memory import FEWEST_HOURS

_BACK_HOURS = 2  # of usual readings end a doubt; twice as many where fewer could be chance
_BACK_VEHICLES = 40  # that must be due in those hours
_BACK_WITHIN = 0.3  # each must be within this share of how far the readings were out
_PLAINLY_OUT = 0.3  # as a logarithm; an hour that was out by less than this may not have been wrong
_MARGIN = 0.7  # an ordinary day is within this share of each of the judge's limits, as a logarithm
_SURE_HOURS = 8  # at the end of an ordinary day; its earlier hours may still have been wrong
_SHIFT_IS_GONE = 1.1  # the shifted days must fit this many times worse than the days as stamped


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
