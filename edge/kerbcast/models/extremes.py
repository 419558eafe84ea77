"""What a road can read, going by the lowest and the highest of its readings. No forecast or band goes past that."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.models.bank import Bank
from kerbcast.models.regimes import to_base

_FEWEST_DAYS = 2  # of readings, before they limit a band
_SETTLED_DAYS = 7  # with fewer, even free flow may not have been seen yet


class Limits(NamedTuple):
    """In the base regime. A band may allow for a record, where a forecast of a record jam would only be a guess."""

    least: float = 0.0  # that a band may reach
    most: float = math.inf
    least_value: float = 0.0  # that a forecast may be
    most_value: float = math.inf

    def allowing(self, reading: float) -> "Limits":
        """Widened to take in a reading that is not in the bank."""
        least, most, least_value, most_value = self
        return Limits(min(least, reading), max(most, reading), min(least_value, reading), max(most_value, reading))


class Extremes:
    """Follows a bank's lowest and highest reading, in the base regime."""

    def __init__(self, bank: Bank) -> None:
        self._bank = bank
        self._top = float(bank.variable.physical_limit(bank.calendar.interval_s))
        self._followed = (-1, -1, -1)  # the bank's revision, evicted positions and head
        self._lowest, self._highest, self._count = math.inf, -math.inf, 0
        self._limits = Limits()

    def limits(self) -> Limits:
        """For a forecast from the bank's newest interval."""
        bank = self._bank
        if (now := (bank.revision, bank.dropped, bank.head)) == self._followed:
            return self._limits
        is_next = self._followed == (bank.revision, bank.dropped, bank.head - 1)
        self._followed = now
        if not is_next:
            values = bank.values[bank.margin : bank.head + 1]
            self._lowest = float(np.fmin.reduce(values, initial=math.inf))
            self._highest = float(np.fmax.reduce(values, initial=-math.inf))
            self._count = len(values) - int(np.isnan(values).sum())
        elif not math.isnan(value := bank.values.item(bank.head)):
            self._count += 1
            is_no_record = (
                max(self._lowest, self._limits.least_value) <= value <= min(self._highest, self._limits.most_value)
            )
            if is_no_record and self._count > _SETTLED_DAYS * bank.slots:
                return self._limits
            self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        self._limits = self._with_room() if self._count else Limits()
        return self._limits

    def _with_room(self) -> Limits:
        variable, days = self._bank.variable, self._count / self._bank.slots
        least, most = 0.0, max(self._top, self._highest)
        if days >= _FEWEST_DAYS:
            span, unsettled = self._highest - self._lowest, max(1 - days / _SETTLED_DAYS, 0.0)
            below, above = (span * (share + unsettled) for share in variable.room)
            least, most = max(self._lowest - below, least), min(self._highest + above, most)
        if variable.follows_demand:  # a rising count does lead on to a record
            return Limits(least, most, least, most)
        lowest, highest = self._lowest, self._highest
        if self._bank.regimes.eras:  # an old jam, once mapped to a slower regime, may be slower than any real reading
            readings = self._bank.readings_from(self._bank.margin)[1]
            really = to_base(self._bank.regimes.current, np.array([np.nanmin(readings), np.nanmax(readings)]))
            lowest, highest = really.clip(lowest, highest).tolist()
        return Limits(least, most, lowest, highest)
