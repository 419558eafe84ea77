"""What every trainer works from: the bank, and the history split in time order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kerbcast.arrays import Doubles2, Floats3, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle import Task
from kerbcast.bundle.archive import Part
from kerbcast.kernels.layout import FILLED
from kerbcast.methods.lokrr import Lokrr
from kerbcast.methods.registry import make_member

HOLDOUT_DAYS = 21
HOLDOUT_SHARE = 0.2
TUNING_DAYS = 56
_MOST_ORIGINS = 36_000


def spread_out(positions: Ints, most: int) -> Ints:
    """At most this many, at an uneven stride so that no time of day is favoured."""
    if len(positions) <= most:
        return positions
    return positions[np.sort(np.random.default_rng(0).permutation(len(positions))[:most])]


@dataclass(frozen=True)
class TrainingSet:
    """Hyperparameters are chosen before ``split``. The holdout after it judges the trees and gives the scores."""

    task: Task
    bank: Bank
    most_origins: int = _MOST_ORIGINS

    @cached_property
    def observed(self) -> Ints:
        """The positions that have a reading. A young bank must forecast from its first day too."""
        bank = self.bank
        first = bank.margin if bank.is_young else bank.warm
        return first + np.flatnonzero(~np.isnan(bank.values[first : bank.head + 1]))

    @property
    def days(self) -> float:
        """How many days' worth of readings there are to learn from."""
        return len(self.observed) / self.bank.slots

    @cached_property
    def split(self) -> int:
        held = min(HOLDOUT_DAYS * self.bank.slots, max(int(HOLDOUT_SHARE * len(self.observed)), 1))
        return int(self.observed[-held]) if len(self.observed) else self.bank.margin

    @cached_property
    def origins(self) -> Ints:
        """The rows that the blend and the trees learn from."""
        return spread_out(self.observed[self.observed < self.bank.head], self.most_origins)

    @cached_property
    def tuning(self) -> Ints:
        """The latest origins whose targets all lie before the split."""
        early = self.observed[self.observed + self.bank.reach < self.split]
        before: Ints = early[~np.isnan(self.bank.values[early + self.bank.reach])]
        return before[-min(TUNING_DAYS * self.bank.slots, len(before) * 2 // 3 + 1) :]

    def targets(self, origins: Ints) -> Doubles2:
        """In working units, by origin and horizon; NaN where missing."""
        positions = origins[:, None] + self.bank.steps
        seen = (positions <= self.bank.head) & ~np.isnan(self.bank.values[positions])
        return np.where(seen, self.bank.tracks[FILLED, positions], np.nan).astype(np.float64)

    def run(self, part: Part, origins: Ints, daily: bool = False) -> Floats3:
        """A member's columns, as the device would have written them at each origin.

        To save time a LOKRR kernel serves for as long as a box would ever use it, unless it is to slide ``daily``.
        """
        member = make_member(part, self.bank)
        if daily and isinstance(member, Lokrr):
            member.max_age = self.bank.slots // 2
        out = np.zeros((len(origins), len(self.bank.steps), member.width), np.float32)
        member.write(origins, out)
        return out

    def run_latest(self, part: Part, most: int) -> Floats3:
        """For a slow member whose rows only size the band: it sits out at all but the latest origins."""
        latest = self.run(part, self.origins[-most:])
        return np.pad(latest, ((len(self.origins) - len(latest), 0), (0, 0), (0, 0)), constant_values=np.nan)


@dataclass(frozen=True)
class Trained:
    """A member's bundle part, and its causal output at ``TrainingSet.origins``."""

    part: Part
    columns: Floats3
    roles: tuple[int, ...]
    voters: dict[int, str]  # the columns that are forecasts in the blend, and their names
    spreads: tuple[int, ...] = ()  # the columns that say how large the error may be
    for_trees: bool = True
