"""A stretch of readings as the detector gave them, by the local hour. That is the scale at which they are judged."""

from typing import Any, NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import Bank
from kerbcast.kernels.layout import FIRST_REST_DAY, KIND

WORKING_DAY, SATURDAY, SUNDAY = DAY_TYPES = range(3)  # a holiday counts as a Sunday
_TYPE_OF_KIND = np.array([WORKING_DAY] * FIRST_REST_DAY + [SATURDAY, SUNDAY, SUNDAY])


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
        return int(np.count_nonzero(self.means == self.means))

    def last(self, count: int, before: int = 0) -> "Hours":
        """So many hours, which end ``before`` hours ago."""
        chosen = slice(max(len(self.means) - before - count, 0), max(len(self.means) - before, 0))
        return Hours._make([array[chosen] for array in self])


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
    readings, firsts = values.reshape(count, per_hour), np.arange(first, stop, per_hour)
    days = bank.days_of(firsts)
    readings[bank.is_event_day[days]] = np.nan  # a match or a fair is meant to look unlike the station
    there = readings == readings
    counts = there.sum(axis=1)
    means = np.where(2 * counts >= per_hour, np.where(there, readings, 0).sum(axis=1) / np.maximum(counts, 1), np.nan)
    return Hours(readings, means, bank.times_of(firsts), bank.slots_of(firsts) // per_hour, bank.days[days, KIND])


def quantile_of(values: Doubles | Doubles2, share: float) -> Doubles:
    """Down the first axis, leaving out NaN; NaN where there is nothing else. It is much quicker than numpy's own."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    ordered, count = np.sort(values, axis=0), np.add.reduce(values == values)
    place = share * np.maximum(count - 1, 0)
    columns = () if values.ndim == 1 else (np.arange(values.shape[1]),)
    low, high = ordered[place.astype(np.int64), *columns], ordered[np.ceil(place).astype(np.int64), *columns]
    found: Doubles = low + (high - low) * (place % 1)
    return found


def sum_of(values: Doubles | Doubles2, axis: int | None = None, keepdims: bool = False) -> Any:
    """``np.nansum`` without its copies and checks, which cost more than adding up a day's hours."""
    return values.sum(axis, where=values == values, keepdims=keepdims)
