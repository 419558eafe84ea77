"""Do recent readings still look like this station's: in level, daily shape, timing and noise?

The judge knows no kind of fault. Its limits are set far out, where real roads go for under a hundredth of their time.
A day may be like any type of day, since not every holiday is in the calendar.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.watch.causes import cause_of_ratio
from kerbcast.forecaster.watch.hours import DAY_TYPES, WORKING_DAY, Hours, quantile_of, sum_of
from kerbcast.forecaster.watch.long_memory import FEWEST_HOURS, LongMemory, mean_of, misfits, roughness
from kerbcast.variables import SPEED, Variable

LEVEL, SHAPE, TIMING, NOISE, REPEATS = "level", "shape", "timing", "noise", "repeats"
JUDGED_HOURS = 72


_FREE_FLOW = {"speed": 0.75, "travel_time": 0.25}  # the quantile that gives a level, since jams do not move it
_FEWEST_VEHICLES = 60  # in a usual day, for a count to be judged
_SCATTERS = 8  # a low level must also be this many times the station's usual scatter, which weather can make large
_NEARLY_DEAD, _DEAD_HOURS, _DEAD_VEHICLES = 0.06, 4, 150  # so small a share, for so long, of at least so many
_SHAPE_LIMIT, _GROSS_SHAPE_LIMIT, _SHAPE_IS_BACK = 3.5, 7.0, 2.5  # times the usual misfit: for two days; for one
_STEP_COST = 1.3  # a second level fits any day somewhat better
_JAM_HOURS = 6  # of a day's speeds or travel times, the worst so many are left out of its shape
_SHIFT_MISFIT, _SHIFT_GAIN = 1.5, 0.72  # days that misfit by this many times the usual, which a shift cuts to this
_SHIFT_IS_GONE = 1.1  # times the misfit with no shift
_SMOOTHEST, _ROUGHEST, _GROSSLY_ROUGH, _NOISE_IS_BACK = 0.15, 3.0, 6.0, 2.0  # times the usual roughness
_REPEAT_HOURS, _FEWEST_VALUES = 8, 8  # that equal those of a day before, and have so many different values
_REPEATED = 0.95  # of their readings
_BACK_HOURS, _BACK_VEHICLES, _BACK_WITHIN = 2, 40, 0.25  # the last: of the distance that the level was out by
_BACK_HOURS_AFTER_JAM = 4
_EDGE_HOURS = 2  # at the start of a finding's hours, which may be from before the fault
_MARGIN = 0.75  # of a level's limit, as a logarithm, within which a day must lie to end a doubt


class Finding(NamedTuple):
    """How the readings are unlike the station's."""

    test: str
    hours: int  # for how long they have been so, at most
    size: float  # the level or roughness as a multiple of the usual, or the shift in hours
    text: str  # with the likeliest cause


class Judge:
    """Holds the last JUDGED_HOURS against a long memory."""

    def __init__(self, hours: Hours, memory: LongMemory, variable: Variable) -> None:
        self._hours, self._memory, self._variable = hours, memory, variable
        self._limits, self._per_hour = variable.level_limits, hours.readings.shape[1]
        self._days = []  # the last 24 hours, the 24 before those, and so on while there is enough of them
        for before in range(0, JUDGED_HOURS, 24):
            if len((day := hours.last(24, before)).means) < 24 or day.seen < FEWEST_HOURS:
                break
            self._days.append(day)

    def finding(self, has_lasted: bool = False) -> Finding | None:
        """None if they look like the station's, or there are too few to tell.

        If it is known that a change ``has_lasted``, one day of it is enough to judge its level by.
        """
        if self._is_nearly_empty():
            return None
        found = self._level_now()
        if found or not self._days:
            return found
        return (
            self._level_of_days(1 if has_lasted else 2)
            or self._repeats()
            or self._timing()
            or self._noise()
            or self._shape()
        )

    def _is_nearly_empty(self) -> bool:
        """Whether so little passes, usually and lately, that chance alone makes one day unlike another."""
        usual, lately = self._memory.usual, self._hours.last(24).means
        if not self._variable.is_count:
            return bool(not np.median(usual) and 2 * np.count_nonzero(lately > 0) < len(lately))
        usual_day, last_day = self._per_hour * usual.sum(axis=1).max(), self._per_hour * sum_of(lately)
        return bool(usual_day < _FEWEST_VEHICLES and last_day < self._limits.highest * _FEWEST_VEHICLES)

    def hours_back(self, doubted: Finding, doubted_hours: float, relapsed: bool) -> int:
        """For how many hours the readings have surely been like the station's again; 0 if they have not.

        A level is back within hours, unless it has seemed so before and has ``relapsed``. The rest takes a day or two.
        """
        if doubted.test == LEVEL and not relapsed and (hours := self._hours_at_level(doubted.size)):
            return hours
        if doubted.test == REPEATS:
            return _BACK_HOURS if self._share_repeated(_BACK_HOURS) < 1 / 2 else 0
        needed = 2 if doubted.test == TIMING else 1
        if doubted_hours < 24 * needed or len(self._days) < needed or self._level_now():
            return 0
        # A day of rest has no rush hours, so it shows little of timing, or of the shape of a speed.
        needs_rush_hours = doubted.test == TIMING or (doubted.test == SHAPE and not self._variable.is_count)
        if needs_rush_hours and (self._hours.last(24).day_types != WORKING_DAY).sum() > 24 - FEWEST_HOURS:
            return 0
        day, limits = self._days[0], self._limits
        is_ordinary = (
            limits.lowest**_MARGIN < self._ratio(day) < limits.highest**_MARGIN
            and self._upper_quartile(day) <= limits.over_peak**_MARGIN * self._memory.peak
            and self._shape_misfit(day) < _SHAPE_IS_BACK
            and 2 * _SMOOTHEST < self._roughness(day) < _NOISE_IS_BACK
        )
        if is_ordinary and doubted.test == TIMING:
            by_shift = sum(map(self._misfit_by_shift, self._days[:needed]), np.zeros(24))
            is_ordinary = by_shift[round(doubted.size)] > _SHIFT_IS_GONE * by_shift[0]
        if is_ordinary and doubted.test == LEVEL:
            is_ordinary = abs(math.log(self._ratio(day))) < abs(math.log(doubted.size)) / 2
        return 12 * needed if is_ordinary else 0

    def _ratio(self, hours: Hours) -> float:
        """Their level over the usual."""
        usual = np.where(hours.means == hours.means, self._memory.for_hours(hours), np.nan)
        if share := _FREE_FLOW.get(self._variable.name):
            ours, theirs = (float(quantile_of(each, share)) for each in (hours.means, usual))
        else:
            ours, theirs = float(sum_of(hours.means)), float(sum_of(usual))
        return (ours + 1e-3) / (theirs + 1e-3)

    def _upper_quartile(self, day: Hours) -> float:
        return float(quantile_of(day.means, 0.75))

    def _level_finding(self, hours: Hours, lasted: int) -> Finding:
        all_of_it = self._hours.last(min(lasted - _EDGE_HOURS, 24))
        ratio = self._ratio(max(hours, all_of_it, key=lambda each: len(each.means)))
        cause = cause_of_ratio(self._variable, HOUR_S // self._per_hour, ratio)
        if not cause and self._variable.is_count:
            cause = "a cut loop, or a closed road" if ratio < 2 * _NEARLY_DEAD else "another unit, or other lanes"
        return Finding(LEVEL, lasted, ratio, f"reads {ratio:.3g} times its history: {cause or 'another unit'}?")

    def _level_now(self) -> Finding | None:
        """What a few hours are enough to show."""
        limits, memory = self._limits, self._memory
        recent = self._hours.last(limits.hours_now)
        if recent.seen == limits.hours_now and recent.means.min() > limits.over_peak_now * memory.peak:
            return self._level_finding(recent, self._hours_beyond(limits.over_peak, limits.hours_now))
        recent = self._hours.last(_DEAD_HOURS)
        if self._variable.is_count and recent.seen >= _DEAD_HOURS - 1:
            quietest = memory.usual[:, recent.of_day[recent.means == recent.means]].sum(axis=1).min()
            is_nearly_dead = sum_of(recent.means) < _NEARLY_DEAD * quietest
            if is_nearly_dead and quietest * self._per_hour >= _DEAD_VEHICLES:
                return self._level_finding(recent, self._hours_beyond(1 / 2, _DEAD_HOURS))
        return None

    def _hours_beyond(self, ratio: float, least: int) -> int:
        """Since the last hour that was on the usual side of this multiple of the usual, and with that one too."""
        over = self._hours.means - ratio * self._memory.for_hours(self._hours)
        ordinary = np.flatnonzero(over <= 0 if ratio > 1 else over > 0)
        return max(len(over) - int(ordinary[-1]) if len(ordinary) else len(over), least + 1)

    def _level_of_days(self, days: int) -> Finding | None:
        limits, day = self._limits, self._days[0]
        if self._upper_quartile(day) > limits.over_peak * self._memory.peak:
            return self._level_finding(day, self._hours_beyond(limits.over_peak, 24))
        ratios = [self._ratio(each) for each in self._days[:days]]
        lowest = min(limits.lowest, math.exp(-_SCATTERS * self._memory.scatter))
        if len(ratios) == days and (min(ratios) > limits.highest or max(ratios) < lowest):
            return self._level_finding(self._hours.last(24 * days), JUDGED_HOURS)
        return None

    def _hours_at_level(self, doubted_ratio: float) -> int:
        """So many hours are all back at the usual level, or else 0. A jam can look like that for a while."""
        could_be_a_jam = self._variable == SPEED and doubted_ratio > 1
        recent = self._hours.last(count := _BACK_HOURS_AFTER_JAM if could_be_a_jam else _BACK_HOURS)
        usual = self._memory.for_hours(recent)
        if recent.seen < count or (self._variable.is_count and usual.sum() * self._per_hour < _BACK_VEHICLES):
            return 0
        distances = np.abs(np.log((recent.means + 1e-3) / (usual + 1e-3)))
        return count if distances.max() < min(_BACK_WITHIN * abs(math.log(doubted_ratio)), math.log(2)) else 0

    def _share_repeated(self, hours: int) -> float:
        """Of the last hours' readings, those that equal the one of a day before; NaN if too many are missing."""
        today, yesterday = (self._hours.last(hours, before).readings.ravel() for before in (0, 24))
        both = np.isfinite(today + yesterday) if len(today) == len(yesterday) else np.zeros(0, bool)
        return float((today == yesterday)[both].mean()) if 2 * both.sum() > len(today) else math.nan

    def _repeats(self) -> Finding | None:
        if not self._share_repeated(_REPEAT_HOURS) >= _REPEATED:
            return None
        readings = self._hours.last(_REPEAT_HOURS).readings
        if len(set(readings[readings == readings].tolist())) < _FEWEST_VALUES:
            return None
        return Finding(REPEATS, 25, 1.0, "repeats the day before, value for value: a gateway that replays old data?")

    def _usual_days(self, day: Hours) -> Doubles2:
        """For each choice of types for the two dates that a day spans (rows), what its hours would usually read."""
        is_later_date = day.of_day < day.of_day[0]
        choices = [np.where(is_later_date, later, earlier) for earlier, later in product(DAY_TYPES, repeat=2)]
        found: Doubles2 = self._memory.usual[np.array(choices), day.of_day]
        return found

    def _best(self, by_choice: Doubles2) -> Doubles:
        """The misfits, by hour, of the row that fits best, in times the usual misfit."""
        found: Doubles = by_choice[mean_of(by_choice).argmin()] / max(self._memory.misfit, 1e-6)
        return found

    def _shape_misfit(self, day: Hours) -> float:
        """A day on which works begin or end has its usual shape at two levels, so one step is allowed for."""
        usual, means = self._usual_days(day), self._without_jams(day)
        if (plain := float(mean_of(self._best(misfits(means, usual))))) < _SHAPE_IS_BACK:
            return plain
        stepped = [
            np.hstack([misfits(means[:step], usual[:, :step]), misfits(means[step:], usual[:, step:])])
            for step in range(1, 24)
        ]
        return min(plain, _STEP_COST * float(mean_of(self._best(np.vstack(stepped)))))

    def _without_jams(self, day: Hours) -> Doubles:
        """Its means, with NaN for the least usual hours. They go before its level is fitted, which a jam would skew."""
        if self._variable.is_count:
            return day.means
        ratios = np.log((day.means + 1e-3) / (self._memory.for_hours(day) + 1e-3))
        oddness = np.nan_to_num(np.abs(ratios - quantile_of(ratios, 0.5)), nan=-1.0)
        means = day.means.copy()
        means[np.argsort(oddness, kind="stable")[-_JAM_HOURS:]] = np.nan
        return means

    def _shape(self) -> Finding | None:
        today = self._shape_misfit(self._days[0])
        if today <= _SHAPE_LIMIT or (today <= _GROSS_SHAPE_LIMIT and not self._misfit_yesterday_too()):
            return None
        text = "its day has lost its usual shape: another lane's or station's readings, or a failing sensor?"
        return Finding(SHAPE, 36 if today > _GROSS_SHAPE_LIMIT else JUDGED_HOURS, today, text)

    def _misfit_yesterday_too(self) -> bool:
        return len(self._days) > 1 and self._shape_misfit(self._days[1]) > _SHAPE_LIMIT

    def _misfit_by_shift(self, day: Hours) -> Doubles:
        """For stamps that are 0 to 23 hours ahead. The index wraps, so that -1 is an hour behind."""
        of_day = (day.of_day - np.arange(24)[:, None]) % 24
        return mean_of(misfits(day.means, self._memory.usual[day.day_types, of_day])) / max(self._memory.misfit, 1e-6)

    def _timing(self) -> Finding | None:
        """The same shift must help on each day. Two days will do if it helps each by much, and else three."""
        as_stamped, by_shift = [], []
        for day in self._days:
            as_stamped.append(float(mean_of(self._best(misfits(day.means, self._usual_days(day)))[None])[0]))
            no_shift_can_help = as_stamped[-1] == 0  # as on a day of zeros
            if no_shift_can_help or sum(as_stamped) <= _SHIFT_MISFIT * len(as_stamped):
                return None
            by_shift.append(self._misfit_by_shift(day))
            shift = int(np.sum(by_shift, axis=0).argmin())
            gains = np.array(by_shift)[:, shift] / as_stamped
            fits_once_shifted = np.mean(by_shift, axis=0)[shift] < _SHAPE_IS_BACK
            is_proven = gains.max() < _SHIFT_GAIN if len(gains) == 2 else gains.mean() < _SHIFT_GAIN and gains.max() < 1
            if shift and len(gains) > 1 and fits_once_shifted and is_proven:
                shift -= 24 * (shift > 12)
                way = f"{abs(shift)} h {'later' if shift > 0 else 'earlier'}"
                text = f"its day runs {way} than its history: a wrong clock, time zone or summer time?"
                return Finding(TIMING, 24 * len(gains) + 24, shift, text)
        return None

    def _roughness(self, day: Hours) -> float:
        """Over the usual; 1 where that is too little to measure, as on a road that is mostly empty."""
        if not self._memory.roughness > 1e-6:
            return 1.0
        found = float(roughness(day.readings.ravel(), self._variable)) / self._memory.roughness
        return found if found == found else 1.0

    def _noise(self) -> Finding | None:
        today = self._roughness(self._days[0])
        if today < _SMOOTHEST:
            return Finding(NOISE, 36, today, "is far smoother than real traffic: made-up values, or a frozen sensor?")
        yesterday_too = today > _ROUGHEST and len(self._days) > 1 and self._roughness(self._days[1]) > _ROUGHEST
        if today > _GROSSLY_ROUGH or yesterday_too:
            text = f"is {today:.1f} times as noisy as its history: a chattering sensor, or a loose connection?"
            return Finding(NOISE, JUDGED_HOURS if yesterday_too else 36, today, text)
        return None
