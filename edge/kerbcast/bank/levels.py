"""What a road can read: its lowest and highest readings, and what it reads when it flows freely.

No forecast or band goes past what the road can read. A jam is measured against its free flow.
"""

import math

import numpy as np

from kerbcast.bank.bank import Bank
from kerbcast.bank.regimes import to_base
from kerbcast.kernels.stack import Adjustment
from kerbcast.standstill import free_flow_of
from kerbcast.variables import JAM_SHARE, Variable

_FEWEST_DAYS = 2  # of readings, before they limit a band
_SETTLED_DAYS = 7  # with fewer, even free flow may not have been seen yet

_SETTLING_DAYS = 7  # a new station's free flow is worked out each hour for this long, and then each day


def allowing(adjust: Adjustment, reading: float) -> Adjustment:
    """Widened to take in a reading that is not in the bank."""
    if adjust.least_value <= reading <= adjust.most_value:
        return adjust
    lowered = adjust._replace(least=min(adjust.least, reading), least_value=min(adjust.least_value, reading))
    return lowered._replace(most=max(adjust.most, reading), most_value=max(adjust.most_value, reading))


class Extremes:
    """Follows a bank's lowest and highest reading, in the base regime."""

    def __init__(self, bank: Bank) -> None:
        self._bank = bank
        self._top = float(bank.variable.physical_limit(bank.calendar.interval_s))
        self._past, self._head = (-1, -1), -1  # the bank's revision and evicted positions, and its head, as last seen
        self._lowest, self._highest, self._count = math.inf, -math.inf, 0
        self._limits = Adjustment(1.0, False, bank.regimes.current)

    def adjustment(self) -> Adjustment:
        """For an ordinary forecast from the bank's newest interval.

        A band may allow for a record, where a forecast of a record jam would only be a guess.
        """
        bank = self._bank
        past = bank.revision, bank.dropped
        is_same_past = past == self._past and self._limits.knots is bank.regimes.current
        if is_same_past and bank.head == self._head:
            return self._limits
        is_next = is_same_past and bank.head == self._head + 1
        self._past, self._head = past, bank.head
        if not is_next:
            values = bank.values[bank.margin : bank.head + 1]
            self._lowest = float(np.fmin.reduce(values, initial=math.inf))
            self._highest = float(np.fmax.reduce(values, initial=-math.inf))
            self._count = len(values) - int(np.isnan(values).sum())
        elif not math.isnan(value := bank.values.item(bank.head)):
            self._count += 1
            limits = self._limits
            is_no_record = self._lowest <= value <= self._highest and limits.least_value <= value <= limits.most_value
            if is_no_record and self._count > _SETTLED_DAYS * bank.slots:
                return limits
            self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        self._limits = Adjustment(1.0, False, bank.regimes.current, *(self._with_room() if self._count else ()))
        return self._limits

    def _with_room(self) -> tuple[float, float, float, float]:
        """The least and the most that a band may reach, and the same for a forecast."""
        variable, days = self._bank.variable, self._count / self._bank.slots
        least, most = 0.0, max(self._top, self._highest)
        if days >= _FEWEST_DAYS:
            span, unsettled = self._highest - self._lowest, max(1 - days / _SETTLED_DAYS, 0.0)
            below, above = (span * (share + unsettled) for share in variable.room)
            least, most = max(self._lowest - below, least), min(self._highest + above, most)
        if variable.follows_demand:  # a rising count does lead on to a record
            return least, most, least, most
        lowest, highest = self._lowest, self._highest
        if self._bank.regimes.eras:  # an old jam, once mapped to a slower regime, may be slower than any real reading
            readings = self._bank.readings_from(self._bank.margin)[1]
            really = to_base(self._bank.regimes.current, np.array([np.nanmin(readings), np.nanmax(readings)]))
            lowest, highest = really.clip(lowest, highest).tolist()
        return least, most, lowest, highest


def jam_line(free_flow: float, variable: Variable) -> float:
    """The reading at which a jam begins. A road with a free speed of 60 is jammed below 42."""
    return free_flow * JAM_SHARE if variable.jam_side < 0 else free_flow / JAM_SHARE


class FreeFlow:
    """It comes from the bundle's history. A station that began with little or none goes on learning it."""

    def __init__(self, bank: Bank, variable: Variable) -> None:
        """Call while the bank holds only the bundle's history."""
        self._bank, self._variable = bank, variable
        self._value = self._until(bank.head)
        self._worked_out_for: object = None  # what a young bank held at the time

    def _until(self, last: int) -> float:
        return free_flow_of(self._bank.values[self._bank.margin : last + 1], self._variable)

    def in_base_regime(self) -> float:
        """0 while there has been no reading above 0."""
        bank = self._bank
        if not bank.is_young:
            return self._value
        known = bank.head - bank.margin
        period = bank.slots // 24 if known < _SETTLING_DAYS * bank.slots else bank.slots
        last = bank.head - known % period
        if (key := (last, bank.dropped, bank.revision)) != self._worked_out_for:
            self._worked_out_for, self._value = key, self._until(last)
        return self._value or self._until(bank.head)
