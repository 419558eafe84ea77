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
        inputs, self._neighbours = fused
        self._bank, self._trees = bank, [own] if own else []
        self._inputs, no_mix = inputs, starter.Mix(added[0], added[0])
        sums, offsets = own.out if own else np.zeros_like(added), np.zeros_like(added)
        self._outputs = auto.Outputs(
            sums, added, added[:0], no_mix, offsets, inputs.table, bank.steps, np.zeros(added.shape)
        )
        if starters:
            self._trees.append(starters.trees)
            self._inputs = inputs._replace(starter_table=starters.table)
            self._outputs = self._outputs._replace(starters=starters.trees.out, mix=starters.mix)

    def forecast(self, origin: int, ledger: stack.Ledger, adjust: stack.Adjustment) -> Doubles2:
        bank = self._bank
        self._neighbours.found = auto.fill_tables(bank.view, origin, bank.experience(origin), self._inputs)
        for trees in self._trees:
            trees.run()
        auto.issue(self._outputs, origin + bank.dropped, ledger, adjust)
        return self._outputs.forecast
