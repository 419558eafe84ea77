"""What the weather does to a series' days, learned from how its past outlooks missed them.

The regression is of the logarithm of each day's total over its forecast from the midnight before. The profile has
already learned the last few weeks, so a measure counts only as far as it differs from theirs. The outlook also carries
the last two days forward, and so their weather has terms too, which take that out again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.day_names import UNNAMED
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.kernels.layout import DATE, FIRST_REST_DAY, KIND
from kerbcast.methods import days_ahead
from kerbcast_tools.history import Weather
from kerbcast_tools.phrases import counted, long_date, round_figure
from kerbcast_tools.train.features import fit_absolute

FEWEST_DAYS = 42  # with both weather and readings
LEAST_GAIN = 0.05  # in the error of days that the fit did not see
_FIRST_DAY = 14  # of the bank; until then the profile is too young to blame the weather
_LEAST_READ_SHARE = 0.75  # of a day's intervals
_RECENT_WEIGHTS = 0.5 ** (np.arange(42) / 14)  # of the days before an origin, from the last backwards
_DAMP_SHARE = 1 / 3  # of a typical wet day's amount; up to here the effect grows in proportion, and then ever less
_PENALTY_DAYS = 10.0
_FOLDS = 5
_FEWEST_CASES = 5
_LARGEST_EFFECT = 1.5  # as a logarithm
_TAKEN_OVER_S = 3 * HOUR_S  # before this, the last readings already show the weather
_LEAST_TOLD = 0.02  # the smallest effect that is put in words
_LEAST_STRENGTH, _MISDATED_BY = 4.0, 1.25  # chance does not give the first; the second allows for wet spells
_ON_THE_DAY, _ON_A_DAY_OF_REST = range(2)  # the first two groups of terms; one for each of the two days before follows


class Fit(NamedTuple):
    """One regression. It has no weights if it is not to be used."""

    days: int
    gain: float = 0.0
    weights: Doubles2 | None = None  # by group of terms and measure
    least: Doubles = np.zeros(0)  # of each measure on the days that were learned from
    most: Doubles = np.zeros(0)


class WeatherEffect:
    """Corrects the outlooks of one bank. It learns from the days that the bank has at the time, and no others."""

    def __init__(self, weather: Weather, bank: Bank) -> None:
        self._weather, self._bank = weather, bank
        self._misses: dict[int, float] = {}  # by date; NaN for a day that says nothing
        self._is_amount = np.array([measure.is_amount for measure in weather.measures])
        self._damp = np.ones(len(weather.measures))
        self.fit = Fit(0)

    def learn(self) -> None:
        """Fit again, on all of the bank's days that have ended."""
        bank = self._bank
        days = np.arange(_FIRST_DAY, bank.day_of(bank.head + 1))
        misses = np.array([self._miss_of(day) for day in days.tolist()])
        values = self._weather.on(bank.days[days, DATE])
        usable = ~np.isnan(misses) & ~np.isnan(values).all(axis=1)
        dates, kinds = bank.days[days[usable]][:, [DATE, KIND]].T
        self.fit = Fit(len(dates))
        if len(dates) < FEWEST_DAYS:
            return
        values, misses = values[usable], misses[usable]
        self._damp = np.array([_DAMP_SHARE * np.median(wet) if len(wet := each[each > 0]) else 1 for each in values.T])
        self.fit = Fit(len(dates), least=np.fmin.reduce(values), most=np.fmax.reduce(values))
        terms = self._terms(dates, dates, kinds) * self._can_be_learned(values, kinds)
        foreseen = np.zeros(len(dates))
        for fold in np.array_split(np.arange(len(dates)), _FOLDS):
            foreseen[fold] = terms[fold] @ _regression(np.delete(terms, fold, axis=0), np.delete(misses, fold))
        gain = float(1 - np.abs(misses - foreseen).sum() / max(np.abs(misses).sum(), 1e-9))
        weights = _regression(terms, misses).reshape(-1, len(self._damp)) if gain >= LEAST_GAIN else None
        self.fit = self.fit._replace(gain=gain, weights=weights)

    def factors(self, times: Ints) -> Doubles:
        """What to multiply an outlook's rows by. It is 1 on a day with no weather."""
        if self.fit.weights is None:
            return np.ones(len(times))
        calendar = self._bank.calendar
        dates = np.arange(calendar.date(int(times[0])), calendar.date(int(times[-1])) + 1)
        origins = np.full(len(dates), calendar.date(int(times[0]) + DAY_S // 2))
        kinds = np.array(list(map(calendar.kind, dates.tolist())))
        effects = (self._terms(dates, origins, kinds) @ self.fit.weights.ravel()).clip(
            -_LARGEST_EFFECT, _LARGEST_EFFECT
        )
        effects[np.isnan(self._weather.on(dates)).all(axis=1)] = 0
        midnights = np.array(list(map(calendar.midnight, dates.tolist())))
        effects[0] *= 1 - (times[0] - midnights[0]) / DAY_S  # the day's curve has learned from the hours that are past
        taken_over = 1 - np.exp((times[0] - times - calendar.interval_s) / _TAKEN_OVER_S)
        factors: Doubles = np.exp(effects[midnights.searchsorted(times, side="right") - 1] * taken_over)
        return factors

    def cautions(self, times: Ints) -> list[str]:
        """For an outlook's rows: each measure that matters and is missing on some of their days, or seems misdated."""
        date_of, found = self._bank.calendar.date, []
        dates = np.arange(date_of(int(times[0])), date_of(int(times[-1])) + 1)
        for column, measure in enumerate(self._weather.measures):
            missing = dates[np.isnan(self._weather.on(dates)[:, column])]
            if len(missing) and self.fit.weights is not None and self._effect_in_words(column):
                found.append(
                    f"the weather has no {measure.name} for {counted(len(missing), 'day')} ahead, from "
                    f"{long_date(int(missing[0]))}, so the forecast does not allow for it then"
                )
        return found + self.misdated()

    def misdated(self) -> list[str]:
        """A caution for each amount that goes with the traffic of the day before or after, and not with its own."""
        misses = {date: miss for date, miss in self._misses.items() if not np.isnan(miss)}
        dates, found = np.array(list(misses), np.int64), []
        for column in np.flatnonzero(self._is_amount).tolist() if self.fit.days >= FEWEST_DAYS else ():
            amounts = (self._weather.on(dates + days_late)[:, column] for days_late in (-1, 0, 1))
            early, own, late = (_strength(each, np.array(list(misses.values()))) for each in amounts)
            if max(early, late) > max(_LEAST_STRENGTH, _MISDATED_BY * own):
                found.append(
                    f"each day's {self._weather.measures[column].name} goes best with the traffic of the day "
                    f"{'before' if late > early else 'after'}, so check the weather's dates and their zone"
                )
        return found

    def in_words(self) -> str:
        """What was learned, or why the weather is not used."""
        fit = self.fit
        if fit.days < FEWEST_DAYS:
            return f"The weather is not used: {fit.days} days have both readings and weather, of {FEWEST_DAYS} needed."
        if fit.weights is None:
            return f"The weather is not used: it made no clear difference to the forecasts of {fit.days} past days."
        effects = "".join(f" {text}." for text in map(self._effect_in_words, range(len(self._damp))) if text)
        return f"The weather cut the error of {fit.days} past days' totals by {fit.gain:.0%}.{effects}"

    def _effect_in_words(self, column: int) -> str:
        assert self.fit.weights is not None
        measure, values = self._weather.measures[column], self._weather.on(self._bank.days[:, DATE])[:, column]
        if len(seen := values[values > 0 if measure.is_amount else ~np.isnan(values)]) < 2:
            return ""
        step = round_figure(float(np.quantile(seen, 0.8) if measure.is_amount else seen.std()))
        size, amount = (
            np.log1p(step / self._damp[column]) if measure.is_amount else step,
            f"{step:g} {measure.unit}".strip(),
        )
        working, more_at_rest = self.fit.weights[[_ON_THE_DAY, _ON_A_DAY_OF_REST], column] * size
        if max(abs(working), abs(working + more_at_rest)) < _LEAST_TOLD:
            return ""
        if measure.is_amount:
            cause = f"{amount} of {measure.name}" if measure.unit else f"A day's {measure.name} of {amount}"
        else:
            cause = f"With {measure.name} {amount} above that of recent weeks"
        down, up = ("fewer", "more") if self._bank.variable.is_count else ("lower", "higher")
        changes = [
            f"{abs(np.expm1(each)):.0%} {down if each < 0 else up}" for each in (working, working + more_at_rest)
        ]
        if abs(more_at_rest) < _LEAST_TOLD:
            return f"{cause}: {changes[0]}"
        return f"{cause}: {changes[0]} on a working day, and {changes[1]} on a day off"

    def _miss_of(self, day: int) -> float:
        bank, date = self._bank, self._bank.days.item(day, DATE)
        if date not in self._misses:
            readings, self._misses[date] = bank.readings_of(np.array([day]))[0], np.nan
            if bank.names[day] == UNNAMED and (seen := ~np.isnan(readings)).mean() >= _LEAST_READ_SHARE:
                forecast = days_ahead.forecast_from_midnight(bank, day, np.array([day]))[0]
                read, expected = (bank.from_working(each[seen]).sum() for each in (readings, forecast))
                self._misses[date] = float(np.log(read / expected)) if min(read, expected) > 0 else np.nan
        return self._misses[date]

    def _can_be_learned(self, values: Doubles2, kinds: Ints) -> NDArray[np.bool_]:
        """For each term: whether enough days had any of its measure. Two snowy Sundays make no rule for Sundays."""
        had = np.where(self._is_amount, values > 0, ~np.isnan(values))
        on_any_day, at_rest = (each.sum(axis=0) >= _FEWEST_CASES for each in (had, had[kinds >= FIRST_REST_DAY]))
        return np.concatenate([on_any_day, at_rest, on_any_day, on_any_day])

    def _levels(self, dates: Ints) -> Doubles2:
        """The measures as the regression takes them. Weather beyond any that it has learned from counts as the edge."""
        values = self._weather.on(dates).clip(self.fit.least, self.fit.most)
        return np.where(self._is_amount, np.log1p(np.abs(values) / self._damp), values)

    def _terms(self, dates: Ints, origins: Ints, kinds: Ints) -> Doubles2:
        """A row for each date, as it is forecast from the midnight that begins its origin."""
        before = self._levels((origins[:, None] - 1 - np.arange(len(_RECENT_WEIGHTS))).ravel())
        before = before.reshape(len(dates), len(_RECENT_WEIGHTS), -1)
        weights = _RECENT_WEIGHTS[:, None] * ~np.isnan(before)
        total = weights.sum(axis=1)
        usual = np.where(total > 0, np.nansum(before * weights, axis=1) / np.maximum(total, 1e-9), np.nan)
        own, carried = self._levels(dates) - usual, days_ahead.FADING ** np.maximum(dates - origins, 0)[:, None]
        at_rest = own * (kinds >= FIRST_REST_DAY)[:, None]
        return np.nan_to_num(np.hstack([own, at_rest, *(carried * (before[:, lag] - usual) for lag in range(2))]))


def _regression(terms: Doubles2, misses: Doubles) -> Doubles:
    return fit_absolute(terms, misses, _PENALTY_DAYS, np.zeros(terms.shape[1]))


def _strength(amounts: Doubles, misses: Doubles) -> float:
    """How many standard errors their correlation is from none."""
    amounts, misses = np.sqrt(amounts[is_known := ~np.isnan(amounts)]), misses[is_known]
    if len(amounts) < FEWEST_DAYS or not (amounts.std() and misses.std()):
        return 0.0
    return float(abs(np.corrcoef(amounts, misses)[0, 1]) * np.sqrt(len(amounts)))
