"""The short way through a stack that has the parts of ``auto``: one kernel, the trees, and one more kernel."""

import numpy as np

from kerbcast.arrays import Doubles2, Floats2, Floats3
from kerbcast.kernels import auto, stack, starter
from kerbcast.models.bank import Bank
from kerbcast.models.lokrr import Lokrr
from kerbcast.models.member import Member
from kerbcast.models.neighbours import Neighbours
from kerbcast.models.ridge import Ridge
from kerbcast.models.starter import StarterTrees
from kerbcast.models.trees import Trees
from kerbcast.models.window import Window

Fused = tuple[auto.Inputs, Neighbours]
"""The first kernel's arguments, and the member that is told how many neighbours it found."""


def fuse_members(members: list[Member], blend: stack.Blend, table: Floats3) -> Fused | None:
    """None unless these are the members of ``auto``."""
    match members:
        case [Window() as window, Neighbours() as near, Lokrr() as lokrr, Ridge() as ridge]:
            if len(lokrr.design.steps) == table.shape[1]:
                search = near.search, near.voting, near.regression, near.work
                kernels = lokrr.max_age, lokrr.design, lokrr.kernels, lokrr.work
                each = window.features, *search, *kernels, ridge.features, ridge.weights
                return auto.Inputs(*each, blend, np.zeros(1, np.int64), table, table[:0]), near
    return None


class FusedPath:
    """Gives the same bits as ``Stack``'s own path. ``added`` is added to the sums of the series' ``own`` trees."""

    def __init__(
        self, bank: Bank, fused: Fused, own: Trees | None, added: Floats2, starters: StarterTrees | None
    ) -> None:
        self._bank, (inputs, self._neighbours) = bank, fused
        self._inputs = inputs._replace(starter_table=starters.table) if starters else inputs
        self._trees = [trees for trees in (own, starters.trees if starters else None) if trees]
        nothing = np.zeros(0, np.float32)
        self._outputs = auto.Outputs(
            own=own.out if own else np.zeros_like(added),
            added=added,
            starters=starters.trees.out if starters else added[:0],
            mix=starters.mix if starters else starter.Mix(nothing, nothing),
            offsets=np.zeros_like(added),
            table=inputs.table,
            steps=bank.steps,
            forecast=np.zeros(added.shape),
        )

    def forecast(self, origin: int, ledger: stack.Ledger, adjust: stack.Adjustment) -> Doubles2:
        bank = self._bank
        self._neighbours.found = auto.fill_tables(bank.view, origin, bank.experience(origin), self._inputs)
        for trees in self._trees:
            trees.run()
        auto.issue(self._outputs, origin + bank.dropped, ledger, adjust)
        return self._outputs.forecast
