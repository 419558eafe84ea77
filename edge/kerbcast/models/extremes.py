"""What a road can read, going by the lowest and the highest of its readings. No forecast or band goes past that."""

import math

import numpy as np

from kerbcast.models.bank import Bank
from kerbcast.variables import OCCUPANCY, Variable

Limits = tuple[float, float]
UNLIMITED: Limits = (0.0, math.inf)
_FEWEST_DAYS = 2
_SETTLED_DAYS = 7  # with fewer, even a wall may not have been met yet


class Extremes:
    """Follows a bank's lowest and highest reading, in the base regime."""

    def __init__(self, bank: Bank, variable: Variable) -> None:
        self._bank, self._room = bank, variable.room
        self._top = variable.most if variable == OCCUPANCY else math.inf
        self._followed = (-1, -1, -1)  # the bank's revision, evicted positions and head
        self._lowest, self._highest, self._count = math.inf, -math.inf, 0
        self._limits = UNLIMITED

    def limits(self) -> Limits:
        """The least and the most that a forecast may say."""
        bank = self._bank
        if (now := (bank.revision, bank.dropped, bank.head)) == self._followed:
            return self._limits
        is_next, self._followed = self._followed == (bank.revision, bank.dropped, bank.head - 1), now
        if not is_next:
            values = bank.values[bank.margin : bank.head + 1]
            self._lowest = float(np.fmin.reduce(values, initial=math.inf))
            self._highest = float(np.fmax.reduce(values, initial=-math.inf))
            self._count = len(values) - int(np.isnan(values).sum())
        elif not math.isnan(value := bank.values.item(bank.head)):
            self._count += 1
            if self._lowest <= value <= self._highest and self._count > _SETTLED_DAYS * bank.slots:
                return self._limits
            self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        self._limits = self._with_room()
        return self._limits

    def _with_room(self) -> Limits:
        days = self._count / self._bank.slots
        if days < _FEWEST_DAYS:
            return 0.0, self._top
        span, unsettled = self._highest - self._lowest, max(1 - days / _SETTLED_DAYS, 0.0)
        below, above = (span * (share + unsettled) for share in self._room)
        return max(self._lowest - below, 0.0), min(self._highest + above, self._top)
