"""The two simplest members: a linear forecast of the residual, and recent values as features for the trees."""

import numpy as np

from kerbcast.arrays import Columns, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.kernels import layout
from kerbcast.kernels import layout as kernels
from kerbcast.methods.member import Member, read_features


class Ridge(Member):
    """``forecast[h] = weights[h] . features + intercept[h]``, with the weights fitted when the bundle was built."""

    width = 1
    voters = ((0, "ridge"),)

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        self.features = read_features(part, bank)
        self.weights = part.array("weights", np.float64, (len(bank.steps), len(self.features) + 1))

    def write(self, origins: Ints, out: Columns) -> None:
        layout.linear(self._bank.view, origins, self.features, self.weights, out)


class Window(Member):
    """Forecasts nothing itself: it copies features into the table, followed by the hour, kind of day and horizon."""

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        self.features = read_features(part, bank)
        self.width = len(self.features) + kernels.CALENDAR_COLUMNS

    def write(self, origins: Ints, out: Columns) -> None:
        kernels.window(self._bank.view, origins, self.features, out)
