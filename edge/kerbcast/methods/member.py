"""The one contract that every short-term method keeps."""

from typing import Protocol

import numpy as np

from kerbcast.arrays import Columns, Ints, Ints2
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.kernels.layout import EXPECTED, FILLED, SLOT_MEAN, SPREAD

MAX_FEATURES = 64


class Member(Protocol):
    """Writes columns of the table that is blended and fed to the trees. A member with no memory inherits the rest."""

    width: int
    voters: tuple[tuple[int, str], ...] = ()
    """Each of its columns that is a forecast in itself, with the name that an explanation gives it."""

    def write(self, origins: Ints, out: Columns) -> None:
        """Fill ``out[origin, horizon, column]`` from readings up to each origin; NaN sits out. Origins rise."""

    def prepare(self) -> None:
        """Get ready for the next interval. Called after the forecast has gone out."""
        return

    def forget(self, position: int) -> None:
        """The bank's past has changed, from this position on."""
        return

    def save(self) -> Part:
        """What has been learned beyond the bank."""
        return Part()

    def load(self, part: Part) -> None:
        return


def read_features(part: Part, bank: Bank, key: str = "taps") -> Ints2:
    """Only the profile is known ahead of the origin, and only as far as the furthest horizon."""
    features: Ints2 = part.array(key, np.int64, (range(1, MAX_FEATURES + 1), 3), -bank.margin, bank.margin)
    track, offset, ahead = features.T
    limit = np.where(np.isin(track, (EXPECTED, SPREAD, SLOT_MEAN)), bank.reach, 0)
    if ((track < FILLED) | (track >= len(bank.tracks)) | (ahead < 0) | (ahead > 1)).any():
        raise part.fault(key, "names a track that does not exist")
    if (offset + ahead * bank.reach > limit).any():
        raise part.fault(key, "reads the future")
    return features
