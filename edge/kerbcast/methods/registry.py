"""Every kind of member that a bundle can name. The two simplest are here too."""

from collections.abc import Callable

import numpy as np

from kerbcast.arrays import Columns, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.kernels import layout
from kerbcast.methods.day_curve import CurveReader
from kerbcast.methods.lokrr import Lokrr
from kerbcast.methods.matrix_profile import MatrixProfile
from kerbcast.methods.member import Member, read_features
from kerbcast.methods.neighbours import Neighbours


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
        self.width = len(self.features) + layout.CALENDAR_COLUMNS

    def write(self, origins: Ints, out: Columns) -> None:
        layout.window(self._bank.view, origins, self.features, out)


MEMBERS: dict[str, Callable[[Part, Bank], Member]] = {
    "day-curve": CurveReader,
    "lokrr": Lokrr,
    "matrix-profile": MatrixProfile,
    "neighbours": Neighbours,
    "ridge": Ridge,
    "window": Window,
}


def make_member(part: Part, bank: Bank) -> Member:
    return MEMBERS[part.text("kind", MEMBERS)](part, bank)
