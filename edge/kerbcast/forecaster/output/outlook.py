"""The outlook: the short-term forecast, the day curve and the days beyond, joined into one row for each interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.errors import UsageError
from kerbcast.forecaster.record.state import SeriesState
from kerbcast.kernels.layout import DATE, KIND, LENGTH, TIME
from kerbcast.models import days_ahead
from kerbcast.models.bank import Bank
from kerbcast.models.day_table import DayTable
from kerbcast.models.days_ahead import MAX_DAYS_AHEAD
from kerbcast.models.regimes import from_base, to_base

MAX_QUANTILES = 99
_HANDOVER_S = 2 * HOUR_S  # a gap between one forecast and the next, where the first ends, falls to 1/e in this time
_BAND_HANDOVER_S = 3 * HOUR_S
_DECIMALS = 3


class Outlook(NamedTuple):
    """A value for each interval ahead in each field, in the reading's units."""

    times: Ints
    value: Doubles
    lower: Doubles
    upper: Doubles
    usual: Doubles
    quantiles: Doubles2  # by interval and level


def check_request(seconds: float, quantiles: Sequence[float]) -> None:
    """Raises ``UsageError`` for an outlook that cannot be given."""
    if not 0 < seconds <= MAX_DAYS_AHEAD * DAY_S:
        raise UsageError(f"an outlook reaches more than 0 seconds and at most {MAX_DAYS_AHEAD} days ahead")
    if len(quantiles) > MAX_QUANTILES or not all(0 < level < 1 for level in quantiles):
        raise UsageError(f"an outlook has at most {MAX_QUANTILES} quantiles, each above 0 and below 1")


def outlook(learned: SeriesState, level: float, seconds: float, quantiles: Sequence[float]) -> Outlook:
    """For each interval that starts within ``seconds`` of the newest one's start, and at least the next.

    ``level`` is the share of readings between ``lower`` and ``upper``. With no reading yet there are no rows.
    """
    check_request(seconds, quantiles)
    bank, interval_s = learned.bank, learned.bank.calendar.interval_s
    if not learned.value_time:
        nothing = np.zeros(0)
        return Outlook(np.zeros(0, np.int64), nothing, nothing, nothing, nothing, np.zeros((0, len(quantiles))))
    count = max(int(seconds // interval_s), 1)
    leads_s = interval_s * np.arange(1, max(count, bank.reach, 2 * bank.slots) + 1)
    times, lead_days = learned.time + leads_s, (leads_s + learned.time - learned.value_time) / DAY_S
    usual, spread = _profile_at(bank, times)
    departure = days_ahead.recent_departure(bank, bank.last_position_until(learned.value_time))
    centre = days_ahead.moved(usual, departure, lead_days)
    if learned.knows_a_day():
        today = learned.day.parts(bank.head + 1)[0]
        centre += _handed_over(today - centre[: len(today)], leads_s[: len(today)], leads_s, _HANDOVER_S)

    knots, horizons_s = bank.regimes.current, bank.steps * interval_s
    near = bank.to_working(to_base(knots, learned.forecast(is_published=False)))
    centre += _handed_over(near[:, 0] - centre[bank.steps - 1], horizons_s, leads_s, _HANDOVER_S)

    tail = (1 - level) / 2
    offsets = days_ahead.past_errors(bank).quantiles(np.array([tail, 1 - tail, *quantiles]), lead_days)
    offsets *= spread[:, None]
    for side, is_on_side in enumerate((offsets < 0, offsets > 0)):
        far_width, near_width = np.abs(offsets[bank.steps - 1, side]), np.abs(near[:, 1 + side] - near[:, 0])
        excess = _handed_over(near_width / np.maximum(far_width, 1e-9) - 1, horizons_s, leads_s, _BAND_HANDOVER_S)
        offsets = np.where(is_on_side, offsets * (1 + excess[:, None]), offsets)

    working = np.column_stack([centre, usual, centre[:, None] + offsets])[:count]
    table = from_base(knots, bank.from_working(working).clip(*learned.extremes.limits())).round(_DECIMALS)
    return Outlook(times[:count], table[:, 0], table[:, 2], table[:, 3], table[:, 1], table[:, 4:])


def _handed_over(known: Doubles, known_leads_s: Ints, leads_s: Ints, fading_s: int) -> Doubles:
    """Corrections that are known at some leads: joined by lines between those, and fading after the last."""
    fading: Doubles = np.exp(np.minimum(known_leads_s[-1] - leads_s, 0) / fading_s)
    return np.interp(leads_s, known_leads_s, known) * fading


def _profile_at(bank: Bank, times: Ints) -> Doubles2:
    """The expected reading and its spread at each of a run of intervals after the head."""
    ahead = DayTable.spanning(bank.calendar, int(times[0]), int(times[-1]))
    positions = ahead.margin + (times - ahead.days[0, TIME]) // bank.calendar.interval_s
    known_days = bank.day_of(bank.head + 1)  # as in the bank's own tracks, a day in progress teaches no profile
    profiles = np.array(days_ahead.profiles_of(bank, ahead.days[:, DATE], ahead.days[:, KIND], known_days))
    days = np.repeat(np.arange(len(ahead.days)), ahead.days[:, LENGTH])[positions - ahead.margin]
    found: Doubles2 = profiles[days, :, ahead.slots_of(positions)].T
    return found
