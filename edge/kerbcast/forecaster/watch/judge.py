"""Do recent readings still look like this station's: in level, daily shape, timing and noise?

The judge knows no kind of fault. Its limits are set far out, where real roads go for under a hundredth of their time.

It gives the road the benefit of the doubt. Slow traffic is what a bad day looks like, so slowed hours are no evidence
against a detector, and one that shows a free road at some time of the day has no wrong unit. A day may also be like any
type of day, since not every holiday is in the calendar.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.watch.level import (
    DAY_TYPES,
    FREE_SHARE,
    Hours,
    causes_of_level,
    is_slower,
    level_ratio,
    present,
    quantile_of,
)
from kerbcast.forecaster.watch.long_memory import FEWEST_HOURS, LongMemory, mean_misfits, misfits, roughness
from kerbcast.kernels.unusual import shares_of_least
from kerbcast.variables import OCCUPANCY, Variable

LEVEL, SHAPE, TIMING, NOISE, REPEATS = "level", "shape", "timing", "noise", "repeats"
JUDGED_HOURS = 72
ORDINARY_MISFIT = 2.5  # times the station's usual misfit: a day under this has its usual shape
SMOOTHEST, ROUGHEST = 0.15, 3.0  # times the usual roughness
_GROSS = 2  # a day that is this many times past the limit of its shape or its noise needs no second day
_ODD_MISFIT = 3.5  # times the usual misfit: two days over this have lost their shape
_STEP_COST = 1.3  # a second level fits any day somewhat better, so its misfit is multiplied by this
_USUAL_HOURS = 8  # a day with so many usual hours in a row may only have had one incident
_SLOWED = 0.95  # an hour with no reading up to this share of its usual speed may be a bad road's
_QUEUE_OCCUPANCY = 0.15  # of the time; a road at its capacity covers a detector for about this long
_FEWEST_VEHICLES = 60  # in a usual day, for a count to be judged
_SCATTERS = 8  # a low level must also be this many times the station's usual scatter, which weather can make large
_NEARLY_DEAD = 0.06  # a count is nearly dead under this share of the usual,
_DEAD_HOURS = 4  # for this long,
_DEAD_VEHICLES = 150  # where at least so many were due
DIM = 0.45  # so many hours under this share, at the same time on three days running, have lost their shape
_SHIFT_MISFIT = 1.5  # times the usual misfit: days that fit worse than this may have a wrong clock,
_SHIFT_GAIN = 0.72  # if a shift cuts their misfit to this share
_SHIFT_HARM = 1.2  # and does not make their typical hour fit this many times worse
_REPEAT_HOURS = 8  # that equal those of the day before, and have at least as many different values
_REPEATED = 0.95  # of their readings
_HOURS = np.arange(24)
_PAIRS_OF_TYPES = np.array(list(product(DAY_TYPES, repeat=2)))


class Finding(NamedTuple):
    """How the readings are unlike the station's."""

    test: str
    hours: int  # for how long they have been so, at most
    size: float  # the level, misfit or roughness as a multiple of the usual, or the shift in hours
    text: str  # with the likeliest causes


class Judge:
    """Holds the last JUDGED_HOURS against a long memory. ``doubt.py`` uses its measures to end a doubt."""

    def __init__(self, hours: Hours, memory: LongMemory, variable: Variable) -> None:
        self.hours, self.memory, self.variable = hours, memory, variable
        self._limits, self._per_hour = variable.level_limits, hours.readings.shape[1]
        self.days: list[Hours] = []
        """The last 24 hours, the 24 before those, and so on while there is enough of them."""
        for before in range(0, JUDGED_HOURS, 24):
            if len((day := hours.last(24, before)).means) < 24 or day.seen < FEWEST_HOURS:
                break
            self.days.append(day)

    def finding(self, has_lasted: bool = False) -> Finding | None:
        """None if the readings look like the station's, or there are too few to tell.

        If it is known that a change ``has_lasted``, one day of it is enough to judge its level by.
        """
        if self._is_nearly_empty():
            return None
        found = self.level_now()
        if found or not self.days:
            return found
        misfit_today = self._misfit_as_stamped(self.days[0])
        fits_well = misfit_today <= _SHIFT_MISFIT
        return (
            self._level_of_days(1 if has_lasted else 2)
            or self._repeats()
            or (None if fits_well else self._timing(misfit_today))
            or self._noise()
            or (None if fits_well and self.variable.is_count else self._shape())
            or self._dim_hours()
        )

    def _is_nearly_empty(self) -> bool:
        """Whether so little passes, usually and lately, that chance alone makes one day unlike another."""
        usual, lately = self.memory.usual, self.hours.means[-24:]
        if not self.variable.is_count:
            return bool(not np.median(usual) and 2 * np.count_nonzero(lately > 0) < len(lately))
        usual_day, last_day = self._per_hour * max(map(sum, usual.tolist())), self._per_hour * sum(present(lately))
        return bool(usual_day < _FEWEST_VEHICLES and last_day < self._limits.highest * _FEWEST_VEHICLES)

    def ratio(self, hours: Hours) -> float:
        """Their level over the usual."""
        return level_ratio(hours.means, self.memory.for_hours(hours), self.variable)

    def shows_free_road(self, hours: Hours) -> bool:
        """Whether traffic flowed freely in any of these hours. For an occupancy, that is no denser than usual."""
        variable, memory = self.variable, self.memory
        if variable.follows_demand:
            free: Doubles | float = memory.for_hours(hours)
        else:
            free = quantile_of(memory.usual.ravel(), variable.free_quantile)
        return bool((~np.isnan(hours.means) & ~is_slower(hours.means, free, FREE_SHARE, variable)).any())

    def _is_queue_over_the_detector(self, hours: Hours) -> bool:
        """Whether an occupancy reads as a queue does in all these hours, however far that is above its own peak.

        A wrong scale does not: it still falls to little at night, or else it passes what is possible.
        """
        if self.variable != OCCUPANCY:
            return False
        shares = hours.means[~np.isnan(hours.means)] / (1 if self.memory.peak <= 1 else OCCUPANCY.most)
        return bool(((shares >= _QUEUE_OCCUPANCY) & (shares <= 1)).all())

    def level_now(self) -> Finding | None:
        """A level that a few hours are enough to show: far above the peak, or nearly dead."""
        limits, memory = self._limits, self.memory
        means = present(self.hours.means[-limits.hours_now :])
        if len(means) == limits.hours_now and min(means) > limits.over_peak_now * memory.peak:
            recent = self.hours.last(limits.hours_now)
            if not self._is_queue_over_the_detector(recent):
                return self._level_finding(recent, self._hours_beyond(limits.over_peak, limits.hours_now))
        recent = self.hours.last(_DEAD_HOURS)
        if self.variable.is_count and len(means := present(recent.means)) >= _DEAD_HOURS - 1:
            quietest = min(map(sum, memory.usual.take(recent.of_day[~np.isnan(recent.means)], axis=1).tolist()))
            is_nearly_dead = sum(means) < _NEARLY_DEAD * quietest
            if is_nearly_dead and quietest * self._per_hour >= _DEAD_VEHICLES:
                return self._level_finding(recent, self._hours_beyond(1 / 2, _DEAD_HOURS))
        return None

    def _level_of_days(self, days: int) -> Finding | None:
        limits, today = self._limits, self.ratio(self.days[0])
        lowest = min(limits.lowest, math.exp(-_SCATTERS * self.memory.scatter))
        ratios = [] if lowest <= today <= limits.highest else [self.ratio(each) for each in self.days[:days]]
        is_above_peak = quantile_of(self.days[0].means, 0.75) > limits.over_peak * self.memory.peak
        if is_above_peak and not self._is_queue_over_the_detector(self.days[0]):
            judged, lasted, is_high = self.days[0], self._hours_beyond(limits.over_peak, 24), True
        elif len(ratios) == days and (min(ratios) > limits.highest or max(ratios) < lowest):
            judged, lasted, is_high = self.hours.last(24 * days), JUDGED_HOURS, today > 1
        else:
            return None
        is_a_jam = self.variable.jam_side == (1 if is_high else -1) and self.shows_free_road(judged)
        return None if is_a_jam else self._level_finding(judged, lasted)

    def _hours_beyond(self, ratio: float, least: int) -> int:
        """Since the last hour that was on the usual side of this multiple of the usual, and with that one too."""
        over = self.hours.means - ratio * self.memory.for_hours(self.hours)
        ordinary = np.flatnonzero(over <= 0 if ratio > 1 else over > 0)
        return max(len(over) - int(ordinary[-1]) if len(ordinary) else len(over), least + 1)

    def _level_finding(self, judged: Hours, lasted: int) -> Finding:
        all_of_it = self.hours.last(min(lasted - 2, 24))  # its first two hours may be partly from before the fault
        ratio = self.ratio(max(judged, all_of_it, key=lambda each: len(each.means)))
        causes = causes_of_level(self.variable, HOUR_S // self._per_hour, ratio)
        return Finding(LEVEL, lasted, ratio, f"reads {ratio:.3g} times its history: {causes}?")

    def share_repeated(self, hours: int) -> float:
        """Of the last hours' readings, those that equal the one of a day before; NaN if too many are missing."""
        readings = self.hours.readings
        if len(readings) < 24 + hours:
            return math.nan
        differences = present((readings[-hours:] - readings[-24 - hours : -24]).ravel())
        return differences.count(0) / len(differences) if 2 * len(differences) > hours * self._per_hour else math.nan

    def _repeats(self) -> Finding | None:
        if not self.share_repeated(_REPEAT_HOURS) >= _REPEATED:
            return None
        readings = self.hours.last(_REPEAT_HOURS).readings
        if len(set(readings[~np.isnan(readings)].tolist())) < _REPEAT_HOURS:
            return None
        return Finding(REPEATS, 25, 1.0, "repeats the day before, value for value: a gateway that replays old data?")

    def _slowed_hours(self, day: Hours) -> NDArray[np.bool_]:
        """Whether each hour is one of two or more in a row that were slower than usual throughout.

        Noise is not like that, as some of its readings are fast.
        """
        if not self.variable.jam_side:
            return np.zeros(len(day.means), bool)
        slower = is_slower(day.readings, self.memory.for_hours(day)[:, None], _SLOWED, self.variable)
        slowed = (slower | np.isnan(day.readings)).all(axis=1) & ~np.isnan(day.means)
        return np.asarray(slowed & (slowed[_HOURS - 1] | slowed[(_HOURS + 1) % 24]))

    def _usual_days(self, day: Hours) -> Doubles2:
        """For each choice of types for the two dates that a day spans (rows), what its hours would usually read."""
        is_later_date = day.of_day < day.of_day[0]
        found: Doubles2 = self.memory.usual[_PAIRS_OF_TYPES[:, is_later_date.astype(np.int64)], day.of_day]
        return found

    def _in_usual_misfits(self, misfit: float) -> float:
        return misfit / max(self.memory.misfit, 1e-6)

    def misfit(self, day: Hours, may_step: bool = False) -> float:
        """How far a day is from its usual shape, in times the usual misfit.

        A day on which works begin or end has its usual shape at two levels, which ``may_step`` allows for. A speed or a
        travel time has no shape but that of its jams, so it always fits.
        """
        if not self.variable.follows_demand:
            return 0.0
        usual, means = self._usual_days(day), np.where(self._slowed_hours(day), np.nan, day.means)
        plain = self._in_usual_misfits(min(mean_misfits(means, usual).tolist()))
        if plain < ORDINARY_MISFIT or not may_step:
            return plain
        is_before_step = _HOURS[1:, None] > _HOURS  # by step and hour
        before, after = (misfits(np.where(side, means, np.nan), usual) for side in (is_before_step, ~is_before_step))
        return min(plain, _STEP_COST * self._in_usual_misfits(float((before + after).min()) / len(present(means))))

    def _was_usual_for_hours(self, day: Hours) -> bool:
        """Whether _USUAL_HOURS in a row read as usual. They may wrap round, from the day's end to its start."""
        gaps = np.abs(np.sqrt(day.means) - np.sqrt(self.memory.for_hours(day)))
        stretches = map(present, gaps[(_HOURS[:, None] + np.arange(_USUAL_HOURS)) % 24])
        return self._in_usual_misfits(min(sum(each) / max(len(each), 1) for each in stretches)) < _ODD_MISFIT

    def shares_seen(self, day: Hours) -> Doubles:
        """For each stretch of _DEAD_HOURS in a day, its count over the least that any type of day has then.

        The day's own level is allowed for, as bad weather lowers every hour. It is 1 where too few vehicles were due.
        """
        if not self.variable.is_count:
            return np.ones(1)
        level = min(quantile_of(day.means / np.maximum(self.memory.for_hours(day), 1e-9), 0.75), 1.0)
        usual, shares = self.memory.usual.take(day.of_day, axis=1), np.empty_like(day.means)
        shares_of_least(day.means, usual, level, _DEAD_HOURS, _DEAD_VEHICLES / self._per_hour, shares)
        return shares

    def _dim_hours(self) -> Finding | None:
        """A fault at quiet hours barely moves a day's misfit, but it comes back at the same time."""
        if len(self.days) < JUDGED_HOURS // 24 or self.shares_seen(self.days[0]).min() >= DIM:
            return None
        shares = np.max([self.shares_seen(day) for day in self.days], axis=0)
        if shares.min() >= DIM:
            return None
        hour = self.days[0].of_day[shares.argmin()]
        causes = "road works at that time, or else a camera that is blinded by the dark or the sun"
        return Finding(
            SHAPE, JUDGED_HOURS, float(shares.min()), f"counts too few from about {hour:02}:00 each day: {causes}?"
        )

    def _shape(self) -> Finding | None:
        if (today := self.misfit(self.days[0], may_step=True)) <= _ODD_MISFIT:
            return None
        if today > _GROSS * _ODD_MISFIT and not self._was_usual_for_hours(self.days[0]):
            lasted = 36
        elif len(self.days) > 1 and self.misfit(self.days[1], may_step=True) > _ODD_MISFIT:
            lasted = JUDGED_HOURS
        else:
            return None
        causes = "road works or an event, or else a failing sensor or another lane's readings"
        return Finding(SHAPE, lasted, today, f"its day has lost its usual shape: {causes}?")

    def _misfit_as_stamped(self, day: Hours) -> float:
        return self._in_usual_misfits(min(mean_misfits(day.means, self._usual_days(day)).tolist()))

    def misfit_by_shift(self, day: Hours) -> Doubles:
        """For stamps that are 0 to 23 hours ahead. The index wraps, so that -1 is an hour behind."""
        of_day = (day.of_day - _HOURS[:, None]) % 24
        return mean_misfits(day.means, self.memory.usual[day.day_types, of_day]) / max(self.memory.misfit, 1e-6)

    def _typical_gap(self, days: int, shift: int) -> float:
        """How far the last days' median hour lies from the usual, if their stamps are so many hours ahead.

        A mean is ruled by the jams, and a road that jams in the evening instead of the morning looks like a clock that
        is nine hours out. A median is ruled by the other hours, which a wrong clock would have moved too.
        """
        hours = self.hours.last(24 * days)
        gaps = np.sqrt(hours.means) - np.sqrt(self.memory.usual[hours.day_types, (hours.of_day - shift) % 24])
        return quantile_of(np.abs(gaps - quantile_of(gaps, 0.5)), 0.5)

    def _timing(self, misfit_today: float) -> Finding | None:
        """The same shift must help on each day. Two days will do if it helps each by much, and else three."""
        as_stamped = [misfit_today]
        for count in range(2, len(self.days) + 1):
            as_stamped.append(self._misfit_as_stamped(self.days[count - 1]))
            no_shift_can_help = as_stamped[-1] == 0  # as on a day of zeros
            if no_shift_can_help or sum(as_stamped) <= _SHIFT_MISFIT * count:
                return None
            by_shift = np.array([self.misfit_by_shift(day) for day in self.days[:count]])
            shift = int(by_shift.sum(axis=0).argmin())
            gains = by_shift[:, shift] / as_stamped
            fits_once_shifted = by_shift[:, shift].mean() < ORDINARY_MISFIT
            is_proven = gains.max() < _SHIFT_GAIN if count == 2 else gains.mean() < _SHIFT_GAIN and gains.max() < 1
            if shift and fits_once_shifted and is_proven:
                if self._typical_gap(count, shift) > _SHIFT_HARM * self._typical_gap(count, 0):
                    return None
                shift -= 24 * (shift > 12)
                way = f"{abs(shift)} h {'later' if shift > 0 else 'earlier'}"
                text = f"its day runs {way} than its history: a wrong clock, time zone or summer time?"
                return Finding(TIMING, 24 * count + 24, shift, text)
        return None

    def roughness(self, day: Hours) -> float:
        """Over the usual; 1 where that is too little to measure. Stop-and-go hours are taken to be of the usual."""
        if not (usual := self.memory.roughness) > 1e-6:
            return 1.0
        is_slowed = self._slowed_hours(day).repeat(self._per_hour) if self.variable.jam_side else None
        found = roughness(day.readings.ravel(), self.variable, is_slowed, usual) / usual
        return 1.0 if math.isnan(found) else found

    def _noise(self) -> Finding | None:
        today = self.roughness(self.days[0])
        if today < SMOOTHEST:
            return Finding(NOISE, 36, today, "is far smoother than real traffic: made-up values, or a frozen sensor?")
        yesterday_too = today > ROUGHEST and len(self.days) > 1 and self.roughness(self.days[1]) > ROUGHEST
        if today > _GROSS * ROUGHEST or yesterday_too:
            text = f"is {today:.1f} times as noisy as its history: a chattering sensor, or a loose connection?"
            return Finding(NOISE, JUDGED_HOURS if yesterday_too else 36, today, text)
        return None
