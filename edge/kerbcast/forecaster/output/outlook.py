"""The outlook: the short-term forecast, the day curve and the days beyond, joined into one row for each interval.

A ``day`` message is the same join for the rest of one day, so the two agree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle.limit import BELOW, Limit
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.errors import UsageError
from kerbcast.forecaster.model.model import Model
from kerbcast.kernels import lines as line_kernels
from kerbcast.kernels.layout import DATE, KIND, LENGTH, TIME
from kerbcast.kernels.stack import LOWER, POINT, UPPER, Adjustment
from kerbcast.models import days_ahead
from kerbcast.models.bank import Bank
from kerbcast.models.chance import band_in_scales
from kerbcast.models.day_table import DayTable
from kerbcast.models.days_ahead import MAX_DAYS_AHEAD
from kerbcast.models.extremes import allowing
from kerbcast.models.regimes import to_base

MAX_QUANTILES = 99
_HANDOVER_S = np.array([2, 3, 3]) * HOUR_S
"""Where one forecast ends, its gap to the next falls to 1/e in this time: for the centre, and each side of the band."""
_DECIMALS, _DAY_DECIMALS = 3, 2
_AS_OFFSETS = np.array([[0.0], [-1.0], [1.0]])  # turns three lines into their distances from the centre


class Outlook(NamedTuple):
    """A value for each interval ahead in each field, in the reading's units."""

    times: Ints
    value: Doubles
    lower: Doubles
    upper: Doubles
    usual: Doubles
    quantiles: Doubles2  # by interval and level
    chance: Doubles | None = None  # that the interval's reading is past the series' limit, if it has one
    limit: Limit | None = None

    def figures(self) -> dict[str, Doubles]:
        """The fields that are one number a row, by name."""
        named = {"value": self.value, "lower": self.lower, "upper": self.upper, "usual": self.usual}
        return named if self.chance is None else named | {"chance": self.chance}


def check_request(seconds: float, quantiles: Sequence[float]) -> None:
    """Raises ``UsageError`` for an outlook that cannot be given."""
    if not 0 < seconds <= MAX_DAYS_AHEAD * DAY_S:
        raise UsageError(f"an outlook reaches more than 0 seconds and at most {MAX_DAYS_AHEAD} days ahead")
    if len(quantiles) > MAX_QUANTILES or not all(0 < level < 1 for level in quantiles):
        raise UsageError(f"an outlook has at most {MAX_QUANTILES} quantiles, each above 0 and below 1")


def outlook(model: Model, seconds: float, quantiles: Sequence[float]) -> Outlook:
    """For each interval that starts within ``seconds`` of the newest one's start, and at least the next.

    With no reading yet there are no rows.
    """
    check_request(seconds, quantiles)
    bank, interval_s = model.bank, model.bank.calendar.interval_s
    if not model.value_time:
        nothing = np.zeros(0)
        return Outlook(np.zeros(0, np.int64), nothing, nothing, nothing, nothing, np.zeros((0, len(quantiles))))
    count = max(int(seconds // interval_s), 1)
    leads_s = interval_s * np.arange(1, max(count, bank.reach, 2 * bank.slots) + 1)
    times, lead_days = model.time + leads_s, (leads_s + model.time - model.value_time) / DAY_S
    usual, spread = _profile_at(bank, times)
    departure = days_ahead.recent_departure(bank, bank.last_position_until(model.value_time))
    errors, tail = days_ahead.past_errors(bank), (1 - model.task.level) / 2
    size = spread * errors.growth_at(lead_days)  # what an error of one spread at no lead amounts to
    lines = np.array([days_ahead.moved(usual, departure, lead_days), size, size])
    near = model.forecast(is_published=False)
    adjust = _adjustment_for(model, near)
    if model.knows_a_day():
        today = model.day.lines(bank.head + 1)[:1]
        _join(bank, lines, np.arange(1, today.shape[1] + 1), today, adjust)
    at_level = [abs(error) or 1.0 for error in errors.quantiles([tail, 1 - tail])]
    _join(bank, lines, bank.steps, _as_lines(bank, near) / np.array([1, *at_level])[:, None], adjust)

    centre, below, above = lines[:, :count].copy()
    levels = errors.quantiles([tail, 1 - tail, *quantiles])
    table = np.array([np.zeros(count), *(error * (below if error < 0 else above) for error in levels)])
    line_kernels.to_readings(centre, table, bank.units, adjust, _DECIMALS)
    normal = np.zeros((1, count))
    line_kernels.to_readings(usual[:count].copy(), normal, bank.units, model.extremes.adjustment(), _DECIMALS)
    found = Outlook(times[:count], table[POINT], table[LOWER], table[UPPER], normal[0], table[3:].T)
    if (limit := model.limits.in_force()) is None:
        return found
    edge, value = (to_base(adjust.knots, each) for each in (np.array([limit.value]), found.value))
    gaps = bank.to_working(edge) - bank.to_working(value)
    under = errors.share_below(gaps / np.maximum(np.where(gaps < 0, below, above), 1e-9))
    under = np.where(edge > adjust.most, 1.0, np.where(edge < adjust.least, 0.0, under))
    return found._replace(chance=(under if limit.side == BELOW else 1 - under).round(_DECIMALS), limit=limit)


def rest_of_day(model: Model, near: Doubles2, reaches_zero: bool) -> Doubles2:
    """A ``day`` message's rows of values, lower and upper bounds.

    ``near`` is the short-term forecast from the same origin.
    """
    bank, adjust = model.bank, _adjustment_for(model, near)
    lines = model.day.lines(bank.head + 1)
    within_day = slice(bank.steps.searchsorted(lines.shape[1], side="right"))
    known = _as_lines(bank, near[within_day])
    known[LOWER:] *= band_in_scales(model.day.level) / band_in_scales(model.task.level)
    _join(bank, lines, bank.steps[within_day], known, adjust)
    offsets: Doubles2 = lines * _AS_OFFSETS
    line_kernels.to_readings(lines[POINT], offsets, bank.units, adjust, _DAY_DECIMALS)
    if reaches_zero:
        offsets[LOWER] = 0
    return offsets


def _adjustment_for(model: Model, near: Doubles2) -> Adjustment:
    """The short-term forecast may be held at a reading that is not in the bank, and the lines must reach it."""
    return allowing(model.extremes.adjustment(), to_base(model.bank.regimes.current, near[0]).item(POINT))


def _as_lines(bank: Bank, near: Doubles2) -> Doubles2:
    """From a short-term forecast's value, lower and upper bound for each horizon."""
    lines = bank.to_working(to_base(bank.regimes.current, near)).T.copy()
    lines[LOWER:] = np.abs(lines[LOWER:] - lines[POINT])
    return lines


def _join(bank: Bank, lines: Doubles2, steps: Ints, known: Doubles2, adjust: Adjustment) -> None:
    line_kernels.join(lines, steps, known, _HANDOVER_S / bank.calendar.interval_s, bank.units, adjust)


def _profile_at(bank: Bank, times: Ints) -> Doubles2:
    """The expected reading and its spread at each of a run of intervals after the head."""
    ahead = DayTable.spanning(bank.calendar, int(times[0]), int(times[-1]))
    positions = ahead.margin + (times - ahead.days[0, TIME]) // bank.calendar.interval_s
    known_days = bank.day_of(bank.head + 1)  # as in the bank's own tracks, a day in progress teaches no profile
    profiles = np.array(days_ahead.profiles_of(bank, ahead.days[:, DATE], ahead.days[:, KIND], known_days))
    days = np.repeat(np.arange(len(ahead.days)), ahead.days[:, LENGTH])[positions - ahead.margin]
    found: Doubles2 = profiles[days, :, ahead.slots_of(positions)].T
    return found
