"""Summing an ensemble of decision trees, as ONNX's TreeEnsemble operator does.

Following one tree from root to leaf is slow, because the processor cannot guess which way a branch will go. So all the
trees go down one level together. A step picks the next node, and sets a finished tree aside, by arithmetic alone.
"""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Floats, Floats2, Indices, Indices2
from kerbcast.compiler.binding import kernel
from kerbcast.kernels.layout import INDEX

COLUMN, IF_ABOVE, IF_AT_MOST, IF_MISSING = range(4)  # columns of Forest.links


class Forest(NamedTuple):
    """A node's number is a split's index, or a leaf's index plus the count of splits."""

    roots: Indices
    links: Indices2  # for each split: the COLUMN that it reads, and the three nodes that may follow it
    thresholds: Floats
    outputs: Indices  # for each leaf, the output that its weight is added to
    weights: Floats


@kernel
def run(forest: Forest, rows: Floats2, work: Indices2, out: Floats2) -> None:
    """Write each row's sums to ``out``. ``work`` has two rows, each with an entry for each tree."""
    links, splits, walking, leaves = forest.links, np.uint32(len(forest.links)), work[0], work[1]
    for r in range(len(rows)):
        row, count, finished = rows[r], len(walking), 0
        for tree in range(count):
            walking[tree] = forest.roots[tree]
        while count:
            going_on = 0
            for tree in range(count):
                node = walking[tree]
                value = row[links[node, COLUMN]]
                way = IF_ABOVE + (value <= forest.thresholds[node]) + 2 * (value != value)
                walking[going_on & INDEX] = leaves[finished & INDEX] = node = links[node, way & INDEX]
                going_on += node < splits
                finished += node >= splits
            count = going_on
        for output in range(out.shape[1]):
            out[r, output] = 0
        for node in leaves:
            out[r, forest.outputs[(node - splits) & INDEX]] += forest.weights[(node - splits) & INDEX]
