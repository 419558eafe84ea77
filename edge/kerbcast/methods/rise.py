"""A rise in traffic that the profile has not yet caught up with, as when the schools go back.

The profile remembers weeks, so it lags a road that grows. If the last few days all lie above it at the same hours, the
outlook moves towards what they read. A fall is left alone: most are holidays or weather, and the traffic comes back.
"""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bank.profiles import smoothed
from kerbcast.bundle.day_names import UNNAMED
from kerbcast.kernels.layout import FIRST_REST_DAY, KIND

_SEARCHED_DAYS = 14
_FEWEST_DAYS, _MOST_DAYS = 3, 4  # of each sort
_SMOOTHING_S = 5400  # half-width
_HALF_TRUST = 0.6  # the correlation between the days' gaps at which a rise is half believed
_FADING = 0.95  # what each day ahead leaves of that belief


class Targets(NamedTuple):
    """For each interval ahead: its day's kind and name, and its slot."""

    kinds: Ints
    names: Ints
    slots: Ints


class Rise(NamedTuple):
    """The first row of each field is for working days, and the second for days of rest."""

    gaps: Doubles2  # by slot: how far the last days read above the profile, in working units
    trust: Doubles  # from 0 to 1

    def applied(self, centre: Doubles, expected: Doubles, days: Targets, lead_days: Doubles) -> Doubles:
        """A forecast, drawn towards the profile plus the gaps."""
        sorts = (days.kinds >= FIRST_REST_DAY).astype(np.int64)
        trust = self.trust[sorts] * (days.names == UNNAMED) * _FADING**lead_days
        moved: Doubles = centre + trust * (expected + self.gaps[sorts, days.slots] - centre)
        return moved


def recent_rise(bank: Bank, known_days: int) -> Rise:
    """From the last of the bank's first ``known_days``. Only a count is taken to grow."""
    rise, days = (
        Rise(np.zeros((2, bank.slots)), np.zeros(2)),
        np.arange(max(known_days - _SEARCHED_DAYS, 0), known_days),
    )
    if not bank.variable.is_count:
        return rise
    days = days[(bank.names[days] == UNNAMED) & (np.isnan(bank.readings_of(days)).mean(axis=1) < 0.5)]
    for sort in range(2):
        alike = days[(bank.days[days, KIND] >= FIRST_REST_DAY) == sort][-_MOST_DAYS:]
        if len(alike) < _FEWEST_DAYS:
            continue
        gaps = np.array([_gaps_of(bank, day, known_days) for day in alike.tolist()])
        rise.gaps[sort], squares = np.median(gaps, axis=0), float(np.sum(gaps**2))
        agreement = (np.sum(gaps.sum(axis=0) ** 2) - squares) / max((len(gaps) - 1) * squares, 1e-9)
        if agreement > 0 and rise.gaps[sort].sum() > 0:
            rise.trust[sort] = agreement**2 / (agreement**2 + _HALF_TRUST**2)
    return rise


def _gaps_of(bank: Bank, day: int, known_days: int) -> Doubles:
    gaps = bank.readings_of(np.array([day]))[0] - bank.profile_from(np.arange(known_days), bank.days.item(day, KIND))[0]
    seen = (gaps == gaps).astype(np.float64)
    return smoothed(np.nan_to_num(gaps), _SMOOTHING_S // bank.calendar.interval_s, seen)
