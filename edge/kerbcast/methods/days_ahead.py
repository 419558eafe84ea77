"""Days ahead: each day's profile, moved by how the last two days ran, with errors measured on the bank's own past."""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.day_names import UNNAMED
from kerbcast.kernels.layout import DATE, EXPECTED, KIND, START
from kerbcast.methods.rise import Targets, recent_rise

MAX_DAYS_AHEAD = 14
_RECENT_DAYS = 2
_KEPT_OF_RECENT = 0.7  # of the recent departure from the profile, at first,
FADING = 0.75  # and what each day leaves of that
_MOST_ORIGINS, _ORIGIN_STRIDE_DAYS = 36, 5  # a stride that visits every weekday
_FEWEST_KNOWN_DAYS = 3
_PRIOR_ERRORS = 48  # how many errors the assumed ones count for, beside the measured
_PRIOR_SIZE = 1.6  # the assumed errors are Laplace-distributed with this mean size, in spreads


class Errors(NamedTuple):
    """Past errors in spreads, as one distribution that grows with the lead."""

    ordered: Doubles  # at no lead, rising, and with a median of 0
    growth: float  # at a lead of d days they are ``1 + growth * sqrt(d)`` times as large
    runs: Doubles2  # a row for each past midnight, with its errors at no lead in order of time; NaN for none

    def growth_at(self, lead_days: Doubles) -> Doubles:
        return 1 + self.growth * np.sqrt(lead_days)

    def quantiles(self, levels: list[float]) -> list[float]:
        """At no lead."""
        return list(np.quantile(self.ordered, levels).tolist())

    def share_below(self, errors: Doubles) -> Doubles:
        """The inverse of ``quantiles``."""
        return np.searchsorted(self.ordered, errors) / len(self.ordered)


def profiles_of(bank: Bank, dates: Ints, kinds: Ints, known_days: int) -> list[Doubles2]:
    """The profile of each of some later days, from the bank's first ``known_days``."""
    plain = {kind: bank.profile_from(np.arange(known_days), kind) for kind in set(kinds.tolist())}
    return [
        plain[kind] if name == UNNAMED else bank.with_name(plain[kind], date, kind, name, known_days)
        for date, kind, name in zip(dates.tolist(), kinds.tolist(), bank.names_at(dates).tolist(), strict=True)
    ]


def recent_departure(bank: Bank, last: int) -> float:
    """How far the readings up to a position ran above the profile, as a share of it. Named days are left out."""
    positions = np.arange(max(last + 1 - _RECENT_DAYS * bank.slots, bank.margin + bank.slots), last + 1)
    days = bank.days_of(positions)
    positions = positions[(bank.names[days] == UNNAMED) & ~np.isnan(bank.values[positions])]
    expected = bank.tracks[EXPECTED, positions].astype(np.float64)
    if expected.sum() <= 0:
        return 0.0
    gaps = bank.to_working(bank.values[positions]) - expected
    low, high = np.quantile(gaps, [0.1, 0.9])  # an incident says little about next week
    return float(gaps.clip(low, high).sum() / expected.sum() * len(positions) / (_RECENT_DAYS * bank.slots))


def moved(expected: Doubles, departure: float, lead_days: Doubles) -> Doubles:
    """The profile, with what is left of a recent departure from it."""
    return expected * (1 + _KEPT_OF_RECENT * departure * FADING**lead_days)


def forecast_from_midnight(bank: Bank, origin: int, days: Ints) -> Doubles2:
    """The centre and the spread that some days had when an earlier one began. All are rows of the bank's days."""
    expected, spread = np.hstack(profiles_of(bank, bank.days[days, DATE], bank.days[days, KIND], origin))
    lead_days = np.arange(len(expected)) / bank.slots
    centre = moved(expected, recent_departure(bank, bank.days.item(origin, START) - 1), lead_days)
    rows, slots = np.repeat(days, bank.slots), np.tile(np.arange(bank.slots), len(days))
    targets = Targets(bank.days[rows, KIND], bank.names[rows], slots)
    return np.array([recent_rise(bank, origin).applied(centre, expected, targets, lead_days), spread])


def past_errors(bank: Bank) -> Errors:
    """Forecast from many past midnights, each from the days before it alone, and see what came."""
    known_days = bank.day_of(bank.head) + 1
    stride = min(max(known_days // _MOST_ORIGINS, 1), _ORIGIN_STRIDE_DAYS)
    origins = range(known_days - 1, _FEWEST_KNOWN_DAYS - 1, -stride)[:_MOST_ORIGINS]
    runs = np.full((len(origins), (MAX_DAYS_AHEAD + 1) * bank.slots), np.nan)
    for origin, run in zip(origins, runs, strict=True):
        days = np.arange(origin, min(origin + MAX_DAYS_AHEAD + 1, known_days))
        centre, spread = forecast_from_midnight(bank, origin, days)
        run[: len(centre)] = (bank.readings_of(days).ravel() - centre) / spread
    seen, lead_days = ~np.isnan(runs), np.broadcast_to(np.arange(runs.shape[1]) / bank.slots, runs.shape)
    growth = _growth(runs[seen], lead_days[seen])
    runs /= 1 + growth * np.sqrt(lead_days)
    shares = (np.arange(_PRIOR_ERRORS) + 0.5) / _PRIOR_ERRORS - 0.5
    assumed = -_PRIOR_SIZE * np.sign(shares) * np.log(1 - 2 * np.abs(shares))
    ordered = np.sort(np.append(runs[seen], assumed))
    return Errors(ordered - np.median(ordered), growth, runs)


def _growth(errors: Doubles, lead_days: Doubles) -> float:
    """From the line through the errors' sizes against the root of the lead. A band never narrows with the lead."""
    least, most = 0.01, 0.5
    if not len(errors) or np.ptp(lead_days) < 2:
        return least
    sizes = np.minimum(np.abs(errors), np.quantile(np.abs(errors), 0.95))
    slope, at_no_lead = np.polyfit(np.sqrt(lead_days), sizes, 1)
    return float(np.clip(slope / max(at_no_lead, 1e-9), least, most))
