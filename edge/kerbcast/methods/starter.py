"""The starter: trees that were trained on other roads, and that a series mixes with its own."""

import numpy as np

from kerbcast.arrays import Floats2, Floats3, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.part import Part
from kerbcast.kernels import starter
from kerbcast.methods.trees import Trees, graph_of

PROBES = 16


def probe_rows() -> Floats2:
    """Inputs that are the same on every machine, and hold no reading."""
    return ((np.arange(PROBES * starter.COLUMNS) * 37 % 101 - 30) / 25).astype(np.float32).reshape(PROBES, -1)


def check_probes(part: Part) -> None:
    """The trees must give the outputs that their trainer recorded."""
    expected = part.array("probes", np.float32, (PROBES, 3))
    if not np.allclose(Trees(graph_of(part), probe_rows(), 3).run(), expected, rtol=1e-4, atol=1e-4):
        raise part.fault("probes", "are not what its trees give on this machine")


class StarterTrees:
    """Gives the blend's correction and both half-widths, in scales, from inputs that are free of a road's size.

    The forecast and each bound is a weighted mean of the starter's and the series' own. The starter's half-widths are
    measured from its forecast, and a gain adapts them to the band's level. The series' own are measured from the blend.
    """

    def __init__(self, part: Part, bank: Bank, table: Floats3) -> None:
        if table.shape[2] < starter.SHARED_COLUMNS + 2:
            raise part.fault("graph", "needs the members of `auto`")
        self._bank, self._blended = bank, table
        share = part.array("share", np.float32, (3,), 0, 1)
        self.mix = starter.Mix(share, part.array("gain", np.float32, (3,), 0, 100))
        self.table = np.zeros((1, len(bank.steps), starter.COLUMNS), np.float32)
        self.trees = Trees(graph_of(part), self.table[0], 3)
        check_probes(part)

    def mix_into(self, offsets: Floats2, origins: Ints) -> None:
        """For the one origin whose blended columns the table holds."""
        starter.restate(self._bank.view, origins, self._blended, self._bank.experience(origins.item(0)), self.table)
        starter.mix_offsets(self.trees.run(), self.mix, offsets)
