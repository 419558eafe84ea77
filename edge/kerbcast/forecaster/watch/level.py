"""A stretch of readings by the local hour, its level against the usual one, and the likeliest causes of a difference.

Readings are judged by the hour, as the detector gave them. The judge, the status and the check of a new bundle all use
this measure of level.
"""

import math
from itertools import filterfalse, permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import Bank
from kerbcast.clock import HOUR_S
from kerbcast.kernels.layout import FIRST_REST_DAY, KIND
from kerbcast.kernels.unusual import mean_by_hour, place_hours
from kerbcast.variables import Variable

WORKING_DAY, SATURDAY, SUNDAY = DAY_TYPES = range(3)  # a holiday counts as a Sunday
_TYPE_OF_KIND = np.array([WORKING_DAY] * FIRST_REST_DAY + [SATURDAY, SUNDAY, SUNDAY])

FREE_SHARE = 0.85
"""Traffic flows freely down to this share of its free speed."""
_CUSHION = 1e-3  # added to both sides of a ratio, so that an empty road has one

_IN_WORDS = {"%": "per cent", "fraction": "a fraction", "s": "seconds", "min": "minutes"}
_HARDLY_ANY = 0.12  # of the usual count


class Hours(NamedTuple):
    """Whole hours, oldest first."""

    readings: Doubles2  # a row for each hour; NaN where missing
    means: Doubles  # NaN unless at least half of the hour is there
    starts: Ints
    of_day: Ints  # from 0 to 23
    kinds: Ints  # of their days: the weekday, or HOLIDAY

    @property
    def day_types(self) -> Ints:
        """Of DAY_TYPES."""
        types: Ints = _TYPE_OF_KIND[self.kinds]
        return types

    @property
    def seen(self) -> int:
        """How many of them have a mean."""
        return len(present(self.means))

    def last(self, count: int, before: int = 0) -> "Hours":
        """So many hours, which end ``before`` hours ago."""
        chosen = slice(max(len(self.means) - before - count, 0), max(len(self.means) - before, 0))
        readings, means, starts, of_day, kinds = self
        return Hours(readings[chosen], means[chosen], starts[chosen], of_day[chosen], kinds[chosen])


def hours_until(bank: Bank, position: int, count: int, kept_out: dict[int, float] | None = None) -> Hours:
    """Up to ``count`` hours that have ended by a position. ``kept_out`` has values by time that the bank lacks."""
    per_hour = bank.slots // 24
    stop = position + 1 - (bank.slot_of(position) + 1) % per_hour
    count = max(min(count, (stop - bank.margin) // per_hour), 0)
    first = stop - count * per_hour
    values = bank.values[first:stop].astype(np.float64)
    if bank.regimes.eras:
        values = bank.regimes.convert(bank.times_of(np.arange(first, stop)), values, into_base=False)
    for time, value in (kept_out or {}).items():
        if first <= (at := bank.position_at(time) or 0) < stop:
            values[at - first] = value
    readings, means, places = values.reshape(count, per_hour), np.empty(count), np.empty((3, count), np.int64)
    place_hours(bank.view, first, bank.calendar.interval_s, places)
    starts, of_day, days = places
    readings[bank.is_event_day[days]] = np.nan  # a match or a fair is meant to look unlike the station
    mean_by_hour(readings, means)
    return Hours(readings, means, starts, of_day, bank.days[:, KIND][days])


def present(values: Doubles) -> list[float]:
    """Those that are not NaN. For as few values as a day's hours, Python's own sums are quicker than numpy's."""
    return list(filterfalse(math.isnan, values.tolist()))


def quantile_of(values: Doubles, share: float) -> float:
    """It leaves out NaN, and is NaN if there is nothing else. It is much quicker than numpy's own."""
    ordered = np.sort(values)
    if not (count := int(ordered.searchsorted(np.nan))):
        return math.nan
    place = share * (count - 1)
    low, high = ordered.item(math.floor(place)), ordered.item(math.ceil(place))
    return low + (high - low) * (place % 1)


def level_ratio(read: Doubles, usual: Doubles, variable: Variable) -> float:
    """Readings over what is usual at the same times. Missing readings are left out, and with none it is NaN.

    A count or an occupancy is compared by its total. A speed or a travel time is compared at free flow, since a jam
    says nothing about its detector's scale.
    """
    is_there = ~np.isnan(read)
    read, usual = read[is_there], usual[is_there]
    if not len(read):
        return np.nan
    ours, theirs = (
        each.sum() if variable.follows_demand else quantile_of(each, variable.free_quantile) for each in (read, usual)
    )
    return float((ours + _CUSHION) / (theirs + _CUSHION))


def distance(read: Doubles, usual: Doubles) -> Doubles:
    """How far apart each pair is, as the size of the logarithm of their ratio."""
    found: Doubles = np.abs(np.log((read + _CUSHION) / (usual + _CUSHION)))
    return found


def is_slower(
    read: Doubles | Doubles2, than: Doubles | Doubles2 | float, share: float, variable: Variable
) -> NDArray[np.bool_]:
    """Whether each reading shows traffic at under a share of the speed that another does.

    For a travel time or an occupancy, slower means higher. A count or a missing reading never shows it.
    """
    return read < than * share if variable.jam_side < 0 else read * (share * variable.jam_side) > than


def is_towards_a_jam(ratio: float, variable: Variable) -> bool:
    """Whether a jam would move the readings in the direction of this ratio."""
    return variable.jam_side * (ratio - 1) > 0


def wrong_unit(variable: Variable, interval_s: int, ratio: float) -> str:
    """Such as ``km/h in place of mph``, for values that are ``ratio`` times the right ones; empty if none fits."""
    units = {"counts": 1.0, "hourly rates": interval_s / HOUR_S} if variable.is_count else variable.units
    for sent, right in permutations(units, 2) if ratio > 0 else ():
        factor = units[right] / units[sent]
        if factor != 1 and abs(math.log(ratio / factor)) <= variable.unit_tolerance:
            return f"{_IN_WORDS.get(sent, sent)} in place of {_IN_WORDS.get(right, right)}"
    return ""


def causes_of_level(variable: Variable, interval_s: int, ratio: float) -> str:
    """What the detector may have got wrong. If the road itself could read so, that comes first."""
    fault = wrong_unit(variable, interval_s, ratio)
    if is_towards_a_jam(ratio, variable):
        return f"severe weather or a long queue, or else {fault or 'a failing sensor'}"
    if not variable.follows_demand:
        return fault or "another unit"
    if ratio > 1:
        return f"a diversion or an event, or else {fault or 'another unit or more lanes'}"
    if ratio < _HARDLY_ANY:
        return f"a closed road, or else {fault or 'a cut loop'}"
    return f"road works or severe weather, or else {fault or 'another unit or lost lanes'}"
