"""The outlook: the short-term forecast, the day curve and the days beyond, joined into one row for each interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle.limit import BELOW, Limit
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


def outlook(
    learned: SeriesState, level: float, seconds: float, quantiles: Sequence[float], limit: Limit | None
) -> Outlook:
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

    errors, tail = days_ahead.past_errors(bank), (1 - level) / 2
    sizes = []  # what an error of one spread at no lead amounts to, below the centre and then above it
    for side, error in enumerate(errors.quantiles([tail, 1 - tail])):
        size = spread * errors.growth_at(lead_days)
        near_size = np.abs((near[:, 1 + side] - near[:, 0]) / (error or 1.0))
        excess = _handed_over(near_size / size[bank.steps - 1] - 1, horizons_s, leads_s, _BAND_HANDOVER_S)
        sizes.append(size * (1 + excess))
    below, above = sizes
    bounds = [
        centre + error * (below if error < 0 else above) for error in errors.quantiles([tail, 1 - tail, *quantiles])
    ]

    least, most = learned.extremes.limits()
    working = np.column_stack([centre, usual, *bounds])[:count]
    table = from_base(knots, bank.from_working(working).clip(least, most)).round(_DECIMALS)
    found = Outlook(times[:count], table[:, 0], table[:, 2], table[:, 3], table[:, 1], table[:, 4:])
    if limit is None:
        return found
    edge = to_base(knots, np.array([limit.value]))
    gaps = bank.to_working(edge) - centre
    under = errors.share_below(gaps / np.maximum(np.where(gaps < 0, below, above), 1e-9))[:count]
    under = np.where(edge > most, 1.0, np.where(edge < least, 0.0, under))
    return found._replace(chance=(under if limit.side == BELOW else 1 - under).round(_DECIMALS), limit=limit)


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
