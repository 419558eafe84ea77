"""What a series reads when its road flows freely, which is what a jam is measured against."""

from kerbcast.bank.bank import Bank
from kerbcast.standstill import free_flow_of
from kerbcast.variables import JAM_SHARE, Variable

_SETTLING_DAYS = 7  # a new station's free flow is worked out each hour for this long, and then each day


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
