"""The profile, plus a linear forecast of the residual from its decaying means."""

import numpy as np

from kerbcast.arrays import Columns, Ints
from kerbcast.bank import Bank
from kerbcast.bundle.part import Part
from kerbcast.kernels import taps
from kerbcast.models.member import Member, read_taps


class Ridge(Member):
    width = 1

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        self._taps = read_taps(part, bank)
        self._weights = part.array("weights", np.float64, (len(bank.steps), len(self._taps) + 1))

    def write(self, origins: Ints, out: Columns) -> None:
        taps.linear(self._bank.view, origins, self._taps, self._weights, out)
