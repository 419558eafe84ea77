"""Days ahead: each day's profile, moved by how the last days ran, and how the errors of one outlook move together.

The errors are measured on the bank's own past.

The profile remembers weeks, so it lags a *rise*, as when the schools go back. If the last few days all lie above it at
the same hours, the outlook moves towards what they read. A fall is left alone: most are holidays or weather, and the
traffic comes back.

A wet day is quiet in all of its hours, while one busy quarter of an hour says little about the next. So the band of a
day's total is neither the sum of its intervals' bands nor their root sum of squares. *Paths* come from a Gaussian
copula whose covariance is that of the bank's own past outlooks. It gives only the order of the paths in each interval,
and the outlook's quantiles give their values.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints, Ints2
from kerbcast.bank.bank import Bank
from kerbcast.bank.profiles import smoothed
from kerbcast.bundle.day_names import UNNAMED
from kerbcast.clock import HOLIDAY
from kerbcast.kernels.layout import DATE, EXPECTED, FIRST_REST_DAY, KIND, START

_SEARCHED_DAYS = 14
_FEWEST_DAYS, _MOST_DAYS = 3, 4  # of each sort
_SMOOTHING_S = 5400  # half-width
_HALF_TRUST = 0.6  # the correlation between the days' gaps at which a rise is half believed
_FADING = 0.95  # what each day ahead leaves of that belief

MAX_DAYS_AHEAD = 14
_RECENT_DAYS = 2
_KEPT_OF_RECENT = 0.7  # of the recent departure from the profile, at first,
FADING = 0.75  # and what each day leaves of that
_MOST_ORIGINS, _ORIGIN_STRIDE_DAYS = 36, 5  # a stride that visits every weekday
_FEWEST_KNOWN_DAYS = 3
_ENOUGH_OF_A_KIND = 2  # earlier days of its kind, for a past forecast of a day to be a fair test
_LOADS = 3  # levels of traffic that each have errors of their own, if the readings are counts
_LEVELS = np.linspace(0, 1, 2001)
_ASSUMED_ERRORS = 1000

_ASSUMED_RUNS = 2.0  # how many past outlooks the assumed errors count for, beside the measured
_ASSUMED_PARTS = ((0.15, 7.0), (0.25, 0.25), (0.6, 0.0))
"""The assumed errors are a sum of parts. Each has its share of their variance, and the days that it lasts."""
_DRIFT, _DRIFT_DAYS = 0.3, 3.0
"""A new season shifts a whole week in a way that past outlooks have not shown: its size, and how soon it sets in."""
_GRADES = 200  # of the table that turns a rank into a normal score


class Assumed(NamedTuple):
    """Laplace-distributed errors, which stand in where few have been measured. Their mean sizes are in spreads."""

    below: float
    above: float
    days: float  # of measured errors that they count for


ASSUMED_OF_COUNTS = Assumed(1.1, 0.75, 7.0)
"""As on other roads, where rain and crashes take more traffic away than anything adds."""
_ASSUMED_OF_OTHERS = Assumed(1.6, 1.6, 0.5)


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
    seen = (~np.isnan(gaps)).astype(np.float64)
    return smoothed(np.nan_to_num(gaps), _SMOOTHING_S // bank.calendar.interval_s, seen)


class Errors(NamedTuple):
    """Past errors in spreads. They grow with the lead, and a quiet hour has its own, apart from a busy one's."""

    tables: Doubles2  # a row for each of ``loads``: the error at each of _LEVELS, at no lead and with a median of 0
    loads: Doubles  # expected readings in working units, rising
    growth: float  # at a lead of d days they are ``1 + growth * sqrt(d)`` times as large
    runs: Doubles2  # a row for each past midnight, with its errors at no lead in order of time; NaN for none
    judged_days: float  # of readings that the errors were measured on; with few, the assumed errors weigh much

    def growth_at(self, lead_days: Doubles) -> Doubles:
        return 1 + self.growth * np.sqrt(lead_days)

    def quantiles(self, levels: Sequence[float] | Doubles, expected: Doubles) -> Doubles2:
        """At no lead, with a row for each level and a column for each expected reading."""
        by_load = np.array([np.interp(levels, _LEVELS, table) for table in self.tables])
        table: Doubles2 = by_load.T @ _nearness(self.loads, expected)
        return table

    def share_below(self, errors: Doubles, expected: Doubles) -> Doubles:
        """The inverse of ``quantiles``, for one error at each expected reading. It is found by halving."""
        nearness = _nearness(self.loads, expected)
        low, high = np.zeros(len(errors), int), np.full(len(errors), len(_LEVELS) - 1)
        for _ in range(len(_LEVELS).bit_length()):
            middle = (low + high) // 2
            is_above = errors > (self.tables[:, middle] * nearness).sum(axis=0)
            low, high = np.where(is_above, np.minimum(middle + 1, high), low), np.where(is_above, high, middle)
        return _LEVELS[low]


def _nearness(loads: Doubles, expected: Doubles) -> Doubles2:
    """Each expected reading (column) is shared between the two loads (rows) on either side of it."""
    return np.array([np.interp(expected, loads, row) for row in np.eye(len(loads))])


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
    runs, centres = np.full((2, len(origins), (MAX_DAYS_AHEAD + 1) * bank.slots), np.nan)
    is_judged = np.zeros((known_days, bank.slots), bool)
    for origin, run, centres_of_run in zip(origins, runs, centres, strict=True):
        days = np.arange(origin, min(origin + MAX_DAYS_AHEAD + 1, known_days))
        centre, spread = forecast_from_midnight(bank, origin, days)
        readings = np.where(_knew_enough(bank, origin, days, known_days)[:, None], bank.readings_of(days), np.nan)
        run[: len(centre)], centres_of_run[: len(centre)] = (readings.ravel() - centre) / spread, centre
        is_judged[days] |= ~np.isnan(readings)
    seen, lead_days = ~np.isnan(runs), np.broadcast_to(np.arange(runs.shape[1]) / bank.slots, runs.shape)
    growth = _growth(runs[seen], lead_days[seen])
    runs /= 1 + growth * np.sqrt(lead_days)
    loads = np.zeros(1)
    if bank.variable.is_count and seen.any():
        quiet, busy = np.quantile(centres[seen], [0.05, 0.95])
        loads = np.unique(np.linspace(quiet, busy, _LOADS))
    order, judged_days = runs[seen].argsort(), float(is_judged.sum() / bank.slots)
    # A reading that many origins have forecast is still only one reading.
    weights = _nearness(loads, centres[seen][order]) * judged_days / max(len(order), 1)
    assumed = ASSUMED_OF_COUNTS if bank.variable.is_count else _ASSUMED_OF_OTHERS
    tables = np.array([_table(runs[seen][order], len(loads) * row, assumed) for row in weights])
    return Errors(tables, loads, growth, runs, judged_days)


def _knew_enough(bank: Bank, origin: int, days: Ints, known_days: int) -> NDArray[np.bool_]:
    """For each of some days: whether its forecast from an origin was like one that is made now.

    A Saturday that was forecast from three weekdays says nothing of one that is forecast from three Saturdays. So the
    origin must have known enough days of that kind, or as many as are known now. A working day may have known one
    fewer, as the other working days are like it.
    """
    kinds = bank.days[:known_days, KIND]
    then, now = (np.bincount(kinds[:stop], minlength=HOLIDAY + 1)[kinds[days]] for stop in (origin, known_days))
    is_enough: NDArray[np.bool_] = then >= np.minimum(_ENOUGH_OF_A_KIND, now - (kinds[days] < FIRST_REST_DAY))
    return is_enough


def _table(ordered: Doubles, days: Doubles, prior: Assumed) -> Doubles:
    """The error at each of _LEVELS: from measured ones, rising, that each count as so many days, and assumed ones."""
    shares = (np.arange(_ASSUMED_ERRORS) + 0.5) / _ASSUMED_ERRORS - 0.5
    assumed = np.where(shares < 0, prior.below, -prior.above) * np.log(1 - 2 * np.abs(shares))
    places = ordered.searchsorted(assumed)
    errors, weights = np.insert(ordered, places, assumed), np.insert(days, places, prior.days / _ASSUMED_ERRORS)
    errors, weights = errors[weights > 0], weights[weights > 0]
    table: Doubles = np.interp(_LEVELS, (weights.cumsum() - weights / 2) / weights.sum(), errors)
    table -= table[len(table) // 2]
    return table


def _growth(errors: Doubles, lead_days: Doubles) -> float:
    """From the line through the errors' sizes against the root of the lead. A band never narrows with the lead."""
    least, most = 0.01, 0.5
    if not len(errors) or np.ptp(lead_days) < 2:
        return least
    sizes = np.minimum(np.abs(errors), np.quantile(np.abs(errors), 0.95))
    slope, at_no_lead = np.polyfit(np.sqrt(lead_days), sizes, 1)
    return float(np.clip(slope / max(at_no_lead, 1e-9), least, most))


def ranks_of_paths(runs: Doubles2, leads: Ints, slots: int, count: int) -> Ints2:
    """For each of ``count`` paths (rows) and each lead (columns): the path's place among all, from 0 for the lowest.

    ``runs`` has a row of errors for each past outlook, with NaN where there was no reading. ``leads`` are the columns
    of it that are wanted, and ``slots`` is the number of intervals in a day. The same arguments give the same paths.
    """
    scores = _normal_scores(runs)[:, leads]
    weights = np.random.default_rng(0).standard_normal((count, 1 + len(runs)))
    drawn = weights[:, 1:] @ scores + np.sqrt(_ASSUMED_RUNS) * _assumed(len(leads), slots, count)
    drawn /= np.sqrt(np.count_nonzero(~np.isnan(runs[:, leads]), axis=0) + _ASSUMED_RUNS)
    drawn += _DRIFT * weights[:, :1] * -np.expm1(-np.arange(len(leads)) / (_DRIFT_DAYS * slots))
    ranks: Ints2 = drawn.argsort(axis=0).argsort(axis=0)
    return ranks


def _normal_scores(runs: Doubles2) -> Doubles2:
    """Each error as the normal deviate of its rank among all, so that one incident counts for little; 0 for NaN."""
    seen, scores = ~np.isnan(runs), np.zeros(runs.shape)
    ordered = np.sort(runs[seen])
    twice_ranks = ordered.searchsorted(runs[seen]) + ordered.searchsorted(runs[seen], side="right")
    deviates = np.array([NormalDist().inv_cdf((grade + 0.5) / _GRADES) for grade in range(_GRADES)])
    scores[seen] = deviates[twice_ranks * _GRADES // (2 * len(ordered) or 1)]
    return scores


def _assumed(length: int, slots: int, count: int) -> Doubles2:
    """Errors of unit variance, as a typical road has them. They stand in where there are few past outlooks."""
    shares, days = np.array(_ASSUMED_PARTS).T
    kept = np.exp(-1 / np.maximum(days * slots, 1e-3))[:, None]  # of each part, from one interval to the next
    random, errors = np.random.default_rng(1), np.empty((length, count))
    parts = random.standard_normal((len(shares), count))
    for row in errors:
        parts = kept * parts + np.sqrt(1 - kept**2) * random.standard_normal(parts.shape)
        row[:] = np.sqrt(shares) @ parts
    return errors.T
