"""The outlook: the short-term forecast, the day curve and the days beyond, joined into one row for each interval.

A ``day`` message is the same join for the rest of one day. The two agree, unless the road is growing.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bank.levels import allowing
from kerbcast.bank.profiles import DayTable, in_working_units
from kerbcast.bank.regimes import from_base, to_base
from kerbcast.bundle.limit import BELOW, Limit
from kerbcast.clock import DAY_S
from kerbcast.errors import UsageError
from kerbcast.forecaster.model.model import Model
from kerbcast.forecaster.output.warning import band_in_scales
from kerbcast.kernels import day_curve as line_kernels
from kerbcast.kernels.layout import DATE, KIND, TIME
from kerbcast.kernels.stack import LARGEST, LOWER, POINT, UPPER, Adjustment
from kerbcast.methods import days_ahead
from kerbcast.methods.days_ahead import MAX_DAYS_AHEAD, Errors, Targets, ranks_of_paths, recent_rise

MAX_PATH_VALUES = 25_000_000  # paths times intervals; so many take about a gigabyte to draw
DECIMALS = 3

MAX_QUANTILES = 99
_DAY_DECIMALS = 2


class Outlook(NamedTuple):
    """A value for each interval ahead in each field, in the reading's units."""

    times: Ints
    value: Doubles
    lower: Doubles
    upper: Doubles
    usual: Doubles
    quantiles: Doubles2  # by interval and level
    is_known: NDArray[np.bool_]  # False where no reading has been seen at that time of that kind of day
    chance: Doubles | None = None  # that the interval's reading is past the series' limit, if it has one
    limit: Limit | None = None

    def figures(self) -> dict[str, Doubles]:
        """The fields that are one number a row, by name."""
        named = {"value": self.value, "lower": self.lower, "upper": self.upper, "usual": self.usual}
        return named if self.chance is None else named | {"chance": self.chance}


@dataclass(frozen=True)
class Distribution:
    """A reading is the centre of its interval plus one of the past errors, which is scaled by the size on its side."""

    times: Ints
    lines: Doubles2  # in working units: the centre, and the size of an error below it and above it
    usual: Doubles
    is_known: NDArray[np.bool_]
    factor: Doubles  # what each interval's reading is multiplied by, for a cause such as the weather
    errors: Errors
    expected: Doubles  # the usual readings in working units, by which each interval's errors are chosen
    leads: Ints  # for each interval, the column of ``errors.runs`` at the same time of day and about the same lead
    slots: int  # intervals in a day
    units: int
    adjust: Adjustment
    level: float  # of the band
    limit: Limit | None

    def outlook(self, quantiles: Sequence[float] = ()) -> Outlook:
        """The median, the band and any other quantiles of each interval."""
        tail = (1 - self.level) / 2
        table = self._readings(self.errors.quantiles([0.5, tail, 1 - tail, *quantiles], self.expected))
        found = Outlook(self.times, table[POINT], table[LOWER], table[UPPER], self.usual, table[3:].T, self.is_known)
        return found._replace(chance=self._chance(self.limit), limit=self.limit) if self.limit else found

    def paths(self, count: int) -> Doubles2:
        """A row for each path. In each interval the paths are its evenly spaced quantiles, in some order."""
        if not 0 < count <= (most := MAX_PATH_VALUES // max(len(self.times), 1)):
            raise UsageError(f"there can be from 1 to {most:,} paths of this length")
        errors = self.errors.quantiles((np.arange(count) + 0.5) / count, self.expected)
        ranks = ranks_of_paths(self.errors.runs, self.leads, self.slots, count)
        ranks[:, ~self.is_known] = ranks[:, self.is_known.argmin(), None]  # a guess is wrong in all its hours alike
        return self._readings(np.take_along_axis(errors, ranks, axis=0))

    def _readings(self, errors: Doubles2) -> Doubles2:
        """``errors`` has a column for each interval, or one for all."""
        table: Doubles2 = np.ascontiguousarray(errors * np.where(errors < 0, self.lines[LOWER], self.lines[UPPER]))
        line_kernels.to_readings(self.lines[POINT], table, self.units, self.adjust, DECIMALS)
        if (self.factor == 1).all():
            return table
        highest = np.maximum(table, from_base(self.adjust.knots, np.array([min(self.adjust.most, LARGEST)])))
        return np.minimum(table * self.factor, highest).round(DECIMALS)

    def _chance(self, limit: Limit) -> Doubles:
        adjust, (_, below, above) = self.adjust, self.lines
        edge = to_base(adjust.knots, limit.value / self.factor)
        value = to_base(adjust.knots, self._readings(np.zeros((1, 1)))[0] / self.factor)
        gaps = in_working_units(edge, self.units) - in_working_units(value, self.units)
        under = self.errors.share_below(gaps / np.maximum(np.where(gaps < 0, below, above), 1e-9), self.expected)
        under = np.where(edge > adjust.most, 1.0, np.where(edge < adjust.least, 0.0, under))
        return (under if limit.side == BELOW else 1 - under).round(DECIMALS)


def check_request(seconds: float, quantiles: Sequence[float]) -> None:
    """Raises ``UsageError`` for an outlook that cannot be given."""
    if not 0 < seconds <= MAX_DAYS_AHEAD * DAY_S:
        raise UsageError(f"an outlook reaches more than 0 seconds and at most {MAX_DAYS_AHEAD} days ahead")
    if len(quantiles) > MAX_QUANTILES or not all(
        isinstance(level, Real) and 0 < float(level) < 1 for level in quantiles
    ):
        raise UsageError(f"an outlook has at most {MAX_QUANTILES} quantiles, each above 0 and below 1")


def outlook(model: Model, seconds: float, quantiles: Sequence[float]) -> Outlook:
    """For each interval that starts within ``seconds`` of the newest one's start, and at least the next.

    With no reading yet there are no rows.
    """
    check_request(seconds, quantiles)
    if model.value_time:
        return distribution(model, seconds).outlook(quantiles)
    nothing, no_quantiles = np.zeros(0), np.zeros((0, len(quantiles)))
    return Outlook(np.zeros(0, np.int64), nothing, nothing, nothing, nothing, no_quantiles, np.zeros(0, bool))


def distribution(model: Model, seconds: float) -> Distribution:
    """Of the same intervals as ``outlook``. The model must have had a reading."""
    check_request(seconds, ())
    bank, interval_s = model.bank, model.bank.calendar.interval_s
    count = max(int(seconds // interval_s), 1)
    leads_s = interval_s * np.arange(1, max(count, bank.reach, 2 * bank.slots) + 1)
    times, lead_days = model.time + leads_s, (leads_s + model.time - model.value_time) / DAY_S
    known_days = bank.day_of(bank.head + 1)  # as in the bank's own tracks, a day in progress teaches no profile
    (usual, spread), targets = _profile_at(bank, times, known_days)
    is_known = bank.has_seen(known_days)[targets.kinds, targets.slots]
    is_known[: bank.reach] = True  # the short-term forecast goes by the last readings
    departure = days_ahead.recent_departure(bank, bank.last_position_until(model.value_time))
    errors, tail = days_ahead.past_errors(bank), (1 - model.task.level) / 2
    size = spread * errors.growth_at(lead_days)  # what an error of one spread at no lead amounts to
    lines = np.array([days_ahead.moved(usual, departure, lead_days), size, size])
    near = model.forecast(is_published=False)
    adjust = _adjustment_for(model, near)
    if model.knows_a_day():
        today = model.day.lines(bank.head + 1)[:1]
        _join(bank, lines, np.arange(1, today.shape[1] + 1), today, adjust)
    lines[POINT] = recent_rise(bank, known_days).applied(lines[POINT], usual, targets, lead_days)
    at_level = np.abs(errors.quantiles([0.5, tail, 1 - tail], usual))
    at_level[at_level == 0] = 1
    _join(bank, lines, bank.steps, _as_lines(bank, near) / at_level[:, bank.steps - 1], adjust)
    if not is_known.all():
        widest = np.maximum(lines, _reaching_all_that_is_possible(bank, lines[POINT], adjust) / at_level)
        lines = np.where(is_known, lines, widest)

    normal = np.zeros((1, count))
    line_kernels.to_readings(usual[:count].copy(), normal, bank.units, model.extremes.adjustment(), DECIMALS)
    return Distribution(
        times=times[:count],
        lines=lines[:, :count].copy(),
        usual=normal[0],
        is_known=is_known[:count],
        factor=np.ones(count),
        errors=errors,
        expected=usual[:count],
        leads=bank.slot_of(bank.head + 1) + np.arange(count),
        slots=bank.slots,
        units=bank.units,
        adjust=adjust,
        level=model.task.level,
        limit=model.limits.in_force(),
    )


def _reaching_all_that_is_possible(bank: Bank, centre: Doubles, adjust: Adjustment) -> Doubles2:
    """Lines whose band runs from the least that the road can read to the most that it has read."""
    highest = np.nanmax(bank.values[bank.margin : bank.head + 1])
    least, most = bank.to_working(np.array([adjust.least, highest]))
    return np.array([centre, centre - least, most - centre])


def rest_of_day(model: Model, near: Doubles2, reaches_zero: bool) -> Doubles2:
    """A ``day`` message's rows of values, lower and upper bounds.

    ``near`` is the short-term forecast from the same origin.
    """
    bank, adjust = model.bank, _adjustment_for(model, near)
    lines = model.day.lines(bank.head + 1)
    within_day = slice(bisect_right(model.task.horizons_s, lines.shape[1] * bank.calendar.interval_s))
    known = _as_lines(bank, near[within_day], band_in_scales(model.day.level) / band_in_scales(model.task.level))
    _join(bank, lines, bank.steps[within_day], known, adjust)
    line_kernels.to_bounds(lines, bank.units, adjust, _DAY_DECIMALS)
    if reaches_zero:
        lines[LOWER] = 0
    return lines


def _adjustment_for(model: Model, near: Doubles2) -> Adjustment:
    """The short-term forecast may be held at a reading that is not in the bank, and the lines must reach it."""
    return allowing(model.extremes.adjustment(), to_base(model.bank.regimes.current, near[0]).item(POINT))


def _as_lines(bank: Bank, near: Doubles2, widening: float = 1.0) -> Doubles2:
    """From a short-term forecast's value, lower and upper bound for each horizon."""
    lines = np.empty((3, len(near)))
    line_kernels.from_readings(to_base(bank.regimes.current, near), bank.units, widening, lines)
    return lines


def _join(bank: Bank, lines: Doubles2, steps: Ints, known: Doubles2, adjust: Adjustment) -> None:
    line_kernels.join(lines, steps, known, bank.calendar.interval_s, bank.units, adjust)


def _profile_at(bank: Bank, times: Ints, known_days: int) -> tuple[Doubles2, Targets]:
    """The expected reading and its spread at each of a run of intervals after the head, and where those fall."""
    ahead = DayTable.spanning(bank.calendar, int(times[0]), int(times[-1]))
    positions = ahead.margin + (times - ahead.days[0, TIME]) // bank.calendar.interval_s
    dates, kinds = ahead.days[:, DATE], ahead.days[:, KIND]
    days, slots = ahead.days_of(positions), ahead.slots_of(positions)
    profiles = np.array(days_ahead.profiles_of(bank, dates, kinds, known_days))
    return profiles[days, :, slots].T, Targets(kinds[days], bank.names_at(dates)[days], slots)
