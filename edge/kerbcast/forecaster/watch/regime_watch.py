"""Noticing that a road has changed for good, such as during road works, and carrying its past over to the new level.

The last few days are cut into *windows* of 14 observed hours. A window's *deviation* is how far its readings lie from
the profile, as the logarithm of their ratio. The road has changed if:

- three windows in a row deviate to the same side, by more than this station's windows usually do. A station that
  weather moves a lot must show five, and a stretch with a holiday in it must deviate further;
- and the change has lasted through a working day, which weekend works do not.

A *map* then converts readings between the old regime and the new. It is fitted so that the quantiles of the readings
since the change match those of similar days before it, and is fitted again as more readings come.

After a change, the earlier regime is scored beside the new one. It takes over again once it has fitted far better for
90 minutes, so that a forecast recovers soon after the works end.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bank.regimes import IDENTITY, MAX_ERAS, Era, Regimes, from_base, to_base
from kerbcast.clock import DAY_S, HOLIDAY, HOUR_S, LAST_TIME
from kerbcast.forecaster.watch.level import FREE_SHARE, is_slower
from kerbcast.kernels.layout import EXPECTED, FIRST_REST_DAY, KIND, SPREAD
from kerbcast.kernels.unusual import by_window, pair_with_profile
from kerbcast.standstill import free_flow_of
from kerbcast.variables import JAM_SHARE

REVIEW_S = 3 * HOUR_S
RETURN_REVIEW_S = 1800  # between the looks for a way back
_RETURN_S = 5400  # the earlier regime must fit better for this long
_RETURN_FIT = 2.5  # spreads, which its mean misfit must stay under
_RETURN_MISFIT = 3.0  # spreads, which the present regime must miss every reading by
_RETURN_GAIN = 0.35  # the earlier regime's misfit may be at most this share of the present one's
_TIMES_WEATHER = 2.5  # where weather moves the readings a lot, regimes must be this many thresholds apart for a return
_SECOND_THOUGHTS_S = DAY_S  # for so long, a return can itself be taken back
_WORKING_HOURS = 18  # of working days, that a change must have lasted through
_WINDOW_HOURS, _WINDOWS, _NOISY_WINDOWS = 14, 3, 5
_LOOK_BACK_DAYS = 5  # the windows must lie within this many
_USUAL_DAYS = 56  # whose windows show how much this station usually deviates
_FEWEST_USUAL_WINDOWS = 6
_TIMES_USUAL = 3.0  # a change is this many times the station's 75th-percentile deviation
_LARGE_CHANGE = 0.5  # a deviation this large needs only half of _TIMES_USUAL
_MOST_RATIO = 20.0  # between the levels of two regimes
_MOST_MISFIT = 2.5  # spreads; once mapped, the readings must have the profile's shape
_YOUNG_S, _FINAL_S = 5 * DAY_S, 14 * DAY_S  # how long a new regime is on trial, and how long its map is refitted
_REFERENCE_DAYS = 4  # of each kind from before a change, that its map is fitted against
_QUANTILES = np.array([0.02, 0.06, 0.12, 0.25, 0.5, 0.75, 0.95])


class Change(NamedTuple):
    """A change of regime, as it is announced."""

    since: int
    ratio: float  # of typical readings after it to those before
    ended: bool  # the road is back in a regime that it had before


class _Readings(NamedTuple):
    """The intervals that have a reading, converted to the base regime by the maps that are in force."""

    positions: Ints
    values: Doubles
    expected: Doubles
    kinds: Ints  # of their days

    @property
    def holiday(self) -> NDArray[np.bool_]:
        return np.equal(self.kinds, HOLIDAY)

    def where(self, chosen: NDArray[np.bool_]) -> "_Readings":
        return _Readings(self.positions[chosen], self.values[chosen], self.expected[chosen], self.kinds[chosen])


def _ratio_of(values: Doubles, others: Doubles) -> float:
    """Of their sums."""
    return float((values.sum() + 1e-9) / (others.sum() + 1e-9))


def _best_start(readings: _Readings, gains: Doubles) -> int:
    """The position from which the gains, in spreads, add up to the most. No one reading may count for much."""
    return int(readings.positions[gains.clip(-3, 3)[::-1].cumsum()[::-1].argmax()])


def has_way_back(regimes: Regimes, now: int) -> bool:
    """Whether there is an earlier regime to look for. A day after a road has come back, there is none."""
    if not regimes.eras:
        return False
    era = regimes.eras[-1]
    if np.array_equal(era.knots, regimes.knots_at(era.start - 1)):
        return False
    return bool(era.knots.size) or now - era.start < _SECOND_THOUGHTS_S


class RegimeWatch:
    """Reviews a bank, and changes its regimes. It remembers nothing itself.

    ``too_high`` holds the true values, by time, of recent readings that were kept out of the bank as out of range.
    """

    def __init__(self, bank: Bank, too_high: dict[int, float]) -> None:
        self._bank, self._too_high = bank, too_high
        self._least, self._counts = bank.variable.least_change, bank.variable.follows_demand

    def review(self, now: int) -> Change | None:
        """Judge the bank as it stood at position ``now``."""
        bank = self._bank
        time, eras = bank.time_of(now), bank.regimes.eras
        recent = self._readings(now - _LOOK_BACK_DAYS * bank.slots, now)
        latest = self._deviations(recent, 1)
        if not len(latest):
            return None
        if abs(latest[0]) > self._least and (change := self._look_for_change(recent, now)):
            return change
        if eras and eras[-1].fitted - eras[-1].start < _FINAL_S and not self._points_back(recent, latest[0]):
            era = eras[-1]
            if time - era.fitted >= (era.fitted - era.start) / 4:
                return self._refit(now)
        return None

    def look_for_return(self, now: int) -> Change | None:
        """Whether the road has come back to the regime before this one."""
        bank, regimes = self._bank, self._bank.regimes
        if not has_way_back(regimes, bank.time_of(now)):
            return None
        start, count = regimes.eras[-1].start, max(_RETURN_S // bank.calendar.interval_s, 2)
        recent = self._readings(max(now - bank.slots // 4, bank.last_position_until(start) + 1), now)
        if len(recent.positions) < count or now - recent.positions[-count] > 2 * count:
            return None
        before, expected = regimes.knots_at(start - 1), bank.tracks[EXPECTED, recent.positions]
        present, earlier = (
            np.abs(bank.to_working(values) - expected) / bank.tracks[SPREAD, recent.positions]
            for values in (recent.values, to_base(before, self._true(recent)))
        )
        fit, misfit = earlier[-count:].mean(), present[-count:].mean()
        if fit > min(_RETURN_FIT, _RETURN_GAIN * misfit) or present[-count:].min() < _RETURN_MISFIT:
            return None
        apart = abs(math.log(_ratio_of(to_base(before, self._true(recent)), recent.values)))
        threshold = self._threshold(now)
        weather_could_do_that = _LARGE_CHANGE <= threshold < math.inf and apart < _TIMES_WEATHER * threshold
        if weather_could_do_that:
            return None
        since = bank.time_of(_best_start(recent, present - earlier))
        return self._begin(Era(since, LAST_TIME, before), recent, ended=True)

    def adopt(self, since: int) -> None:
        """A person has said that the road changed at this time, so its map is fitted without waiting for proof."""
        bank = self._bank
        readings = self._readings(bank.last_position_until(since - 1) + 1, bank.head)
        if len(bank.regimes.eras) < MAX_ERAS and (knots := self._fit(readings)) is not None:
            self._begin(Era(since, bank.time_of(bank.head), knots), readings, ended=False)

    def _readings(self, first: int, last: int) -> _Readings:
        bank = self._bank
        first = max(first, bank.warm)
        values = bank.values[first : max(first, last + 1)].astype(np.float64)
        if len(set(self._too_high.values())) > 4:  # a few values over and over are a fault
            for time, value in self._too_high.items():
                if first <= (position := bank.position_at(time) or 0) <= last:
                    values[position - first] = bank.as_stored(time, value)
        expected, places = np.empty(len(values)), np.empty((2, len(values)), np.int64)
        count = pair_with_profile(bank.view, first, bank.units, values, expected, places)
        return _Readings(places[0, :count], values[:count], expected[:count], places[1, :count])

    def _deviations(self, readings: _Readings, most: int) -> Doubles:
        """For each window, newest first, the median over its hours of log(reading / profile)."""
        per_hour, least = self._bank.slots // 24, max(self._bank.step, 1e-6)
        found = np.empty(min(len(readings.values) // (per_hour * _WINDOW_HOURS), most))
        work = np.empty((2, _WINDOW_HOURS))
        by_window(readings.values, readings.expected, per_hour, least, self._counts, work, found)
        return found

    def _threshold(self, before: int) -> float:
        """The least deviation that is a change at this station."""
        usual = np.abs(self._deviations(self._readings(before - _USUAL_DAYS * self._bank.slots, before), 1000))
        if len(usual) < _FEWEST_USUAL_WINDOWS:  # a new station's profile adapts by itself, if its readings are let in
            return 3 * self._least if self._too_high else math.inf
        wander = float(np.quantile(usual, 0.75))
        return max(self._least, min(_TIMES_USUAL * wander, _LARGE_CHANGE), _TIMES_USUAL / 2 * wander)

    def _points_back(self, recent: _Readings, deviation: float) -> bool:
        """Whether a deviation is about what a return to the regime before this one would give."""
        regimes = self._bank.regimes
        if not regimes.eras:
            return False
        before = from_base(regimes.knots_at(regimes.eras[-1].start - 1), recent.expected)
        back = math.log(_ratio_of(to_base(regimes.current, before), recent.expected))
        return abs(deviation - back) < 0.4 * abs(back)

    def _look_for_change(self, recent: _Readings, now: int) -> Change | None:
        bank, eras = self._bank, self._bank.regimes.eras
        if eras:
            recent = recent.where(recent.positions > bank.last_position_until(eras[-1].start))
        deviations = self._deviations(recent, _WINDOWS)
        if not len(deviations) or len(eras) >= MAX_ERAS:
            return None
        # A change that has not lasted, such as a storm, is given up on less evidence than it was believed on.
        on_trial = eras and eras[-1].fitted < LAST_TIME and bank.time_of(now) - eras[-1].start < _YOUNG_S
        if on_trial and self._points_back(recent, deviations[0]):
            start = bank.time_of(self._start_of_change(recent, float(deviations[0])))
            return self._begin(Era(start, LAST_TIME, bank.regimes.knots_at(eras[-1].start - 1)), recent, ended=True)
        smallest = float((deviations * np.sign(deviations[0])).min())
        if len(deviations) < _WINDOWS or smallest <= self._least:
            return None
        first = self._start_of_change(recent, float(np.median(deviations)))
        since, start = recent.where(recent.positions >= first), bank.time_of(first)
        if np.count_nonzero(since.kinds < FIRST_REST_DAY) < _WORKING_HOURS * bank.slots // 24:
            return None
        if self._is_a_daily_queue(since):
            return None
        threshold = self._threshold(first - 1)
        if threshold >= _LARGE_CHANGE:  # weather moves such a station this far for a day or two
            longer = self._deviations(recent, _NOISY_WINDOWS) * np.sign(deviations[0])
            smallest = float(longer.min()) if len(longer) == _NOISY_WINDOWS else 0.0
        if smallest <= threshold + 2 * self._least * since.holiday.any():
            return None
        if eras and start - eras[-1].start < _WINDOW_HOURS * HOUR_S:
            return self._refit(now)  # it is the same change, badly fitted
        knots = self._fit(since)
        if knots is None or not self._explains(knots, since):
            return None
        known = self._known_like(knots, since, eras) if eras else None
        if known is None:
            return self._begin(Era(start, bank.time_of(now), knots), recent, ended=False)
        return None if known is bank.regimes.current else self._begin(Era(start, LAST_TIME, known), recent, ended=True)

    def _is_a_daily_queue(self, since: _Readings) -> bool:
        """Whether a queue has come or gone for much of the last day, while the road still flows freely at times.

        That is no new regime, in which every reading moves. The profile learns it, as it does any other rush hour.
        """
        variable, slots = self._bank.variable, self._bank.slots
        if variable.follows_demand:
            return False
        free_flow = free_flow_of(self._bank.values[self._bank.margin : since.positions[0]], variable)
        days = np.array([since.values[-slots:], since.expected[-slots:]])
        jammed_now, jammed_usually = is_slower(days, free_flow, JAM_SHARE, variable).mean(axis=1)
        free_shares = 1 - is_slower(days, free_flow, FREE_SHARE, variable).mean(axis=1)
        return bool(abs(jammed_now - jammed_usually) > 1 / 4 and free_shares.min() >= 1 / 24)

    def _start_of_change(self, recent: _Readings, deviation: float) -> int:
        """The position from which the shifted profile does best against the plain one."""
        bank, changed = self._bank, recent.expected * math.exp(deviation)
        seen, plain, shifted = map(bank.to_working, (recent.values, recent.expected, changed))
        gains = np.abs(seen - plain) - np.abs(seen - shifted)
        return _best_start(recent, gains / bank.tracks[SPREAD, recent.positions])

    def _true(self, readings: _Readings) -> Doubles:
        """As the detector read them."""
        return self._bank.regimes.convert(self._bank.times_of(readings.positions), readings.values, into_base=False)

    def _explains(self, knots: Doubles2, since: _Readings) -> bool:
        """Whether this map gives the readings the profile's shape again."""
        bank = self._bank
        misfit = np.abs(bank.to_working(to_base(knots, self._true(since))) - bank.to_working(since.expected))
        return bool(np.median(misfit / bank.tracks[SPREAD, since.positions]) <= _MOST_MISFIT)

    def _known_like(self, knots: Doubles2, since: _Readings, earlier: tuple[Era, ...]) -> Doubles2 | None:
        """The map of the base regime or of an earlier era, if this one is all but the same."""
        ours, maps = from_base(knots, since.expected), [IDENTITY, *(era.knots for era in earlier)]
        apart = [
            np.abs(np.log((from_base(known, since.expected) + 1) / (ours + 1))) @ ours / ours.sum() for known in maps
        ]
        nearest = int(np.argmin(apart))
        # The larger the step from the era before, the less a small difference from a known regime means.
        return maps[nearest] if apart[nearest] < max(0.6 * self._least, 0.2 * apart[-1]) else None

    def _begin(self, era: Era, recent: _Readings, ended: bool) -> Change:
        """Add an era, or replace the last one if it has the same start."""
        bank = self._bank
        ratio = _ratio_of(from_base(era.knots, recent.expected), from_base(bank.regimes.current, recent.expected))
        oldest = bank.time_of(bank.margin)
        kept = [old for old in bank.regimes.eras if old.start < era.start]
        gone = max(sum(old.start <= oldest for old in kept) - 1, 0)  # eras that ended before the bank begins
        bank.set_regimes(Regimes((*kept[gone:], era)), era.start)
        return Change(era.start, ratio, ended)

    def _refit(self, now: int) -> Change | None:
        """Fit the present regime's map again. That is news only if it turns out to be an earlier regime."""
        bank = self._bank
        *earlier, era = bank.regimes.eras
        since = self._readings(bank.last_position_until(era.start - 1) + 1, now)
        knots = self._fit(since)
        if knots is None:
            return None
        known = self._known_like(knots, since, tuple(earlier))
        if known is not None:
            return self._begin(Era(era.start, LAST_TIME, known), since, ended=True)
        self._begin(Era(era.start, bank.time_of(now), knots), since, ended=False)
        return None

    def _references(self, positions: Ints) -> Doubles2:
        """For each position (columns), the readings at its time on the latest alike days before the first (rows)."""
        bank = self._bank
        days, slots = bank.days_of(positions), bank.slots_of(positions)
        kinds, rows = bank.days[: days[0], KIND], np.full((_REFERENCE_DAYS, len(positions)), np.nan)
        for day in np.unique(days).tolist():
            kind, columns = bank.days[day, KIND], np.flatnonzero(days == day)
            alike = np.flatnonzero(kinds == kind)
            if len(alike) < 2:
                alike = np.flatnonzero((kinds >= FIRST_REST_DAY) == (kind >= FIRST_REST_DAY))
            found = bank.values[bank.wall_positions(alike[::-1], slots[columns])]
            found = found[np.isnan(found).mean(axis=1) < 0.5][:_REFERENCE_DAYS]
            rows[: len(found), columns] = found
        return rows

    def _fit(self, since: _Readings) -> Doubles2 | None:
        """The map's knots; None with too few readings.

        It starts as one ratio for all readings. Each quantile then departs from that ratio, but only as far as the
        departure stands out from the differences between the reference weeks.
        """
        if np.count_nonzero(~since.holiday) >= self._bank.slots * 3 // 4:
            since = since.where(~since.holiday)
        if len(since.positions) < self._bank.slots // 4:
            return None
        true, references = self._true(since), self._references(since.positions)
        weeks = [row for row in references if np.isnan(row).mean() < 0.5] or [since.expected]
        by_week = np.array([np.quantile(np.where(np.isnan(row), since.expected, row), _QUANTILES) for row in weeks])
        base, now = np.median(by_week, axis=0), np.quantile(true, _QUANTILES)
        middle = _QUANTILES >= 0.25
        if min(base[middle].sum(), now[middle].sum()) <= 0:
            return None
        ratio = float(np.clip(now[middle].sum() / base[middle].sum(), 1 / _MOST_RATIO, _MOST_RATIO))
        scatter = by_week.std(axis=0, ddof=1) if len(weeks) > 2 else 0.1 * base
        bend, noise = now - ratio * base, ratio * (scatter + 0.005 * base) + self._bank.step
        now = ratio * base + bend * bend**2 / (bend**2 + 4 * noise**2 + 1e-12)
        knots = [(0.0, 0.0)]
        for x, y in zip(base.tolist(), now.tolist(), strict=True):
            last_x, last_y = knots[-1]
            if x > 1.01 * last_x + self._bank.step:
                slope = min(max((y - last_y) / (x - last_x), ratio / 4), ratio * 4)
                knots.append((x, last_y + slope * (x - last_x)))
        last_x, last_y = knots[-1]
        return np.array([*knots, (last_x + 1e9, last_y + 1e9 * ratio)]).T.copy()
