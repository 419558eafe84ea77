"""Covariates from the left matrix profile: the nearest earlier windows' continuations and distances."""

import numpy as np

from kerbcast.arrays import Columns, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.clock import MAX_HORIZONS
from kerbcast.kernels import matrix_profile
from kerbcast.methods.member import Member


class MatrixProfile(Member):
    """For each of the nearest earlier windows by z-normalised distance: what followed it, and how far it is."""

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        count = part.integer("count", 1, 16)
        ahead = bank.steps[:, None].copy()
        if "span" in part.settings:  # every horizon sees the whole continuation, at this many evenly spaced points
            span = part.integer("span", 1, min(bank.reach, MAX_HORIZONS))
            ahead = np.tile(np.arange(1, span + 1) * bank.reach // span, (len(ahead), 1))
        self.width = count * (ahead.shape[1] + 1)
        self.windows = matrix_profile.Windows(
            part.integer("length", 3, bank.slots),
            count,
            part.integer("exclusion", 0, bank.slots),
            part.number("step", 1e-6, 1e4),
            ahead,
            np.full(2, -1),
            np.zeros((matrix_profile.ROWS, bank.tracks.shape[1])),
            np.zeros((2, count)),
        )

    def write(self, origins: Ints, out: Columns) -> None:
        matrix_profile.covariates(self._bank.view, origins, self.windows, out)

    def forget(self, position: int) -> None:
        self.windows.done[:] = min(self.windows.done[matrix_profile.DESCRIBED], position - 1), -1

    def load(self, part: Part) -> None:
        self.forget(0)
