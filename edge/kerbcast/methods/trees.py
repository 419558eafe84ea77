"""Gradient-boosted trees. A bundle holds them as an ONNX graph, and ``kernels/trees.py`` runs them.

onnxruntime is the reference. It is imported only to check the kernel, or on a box that is set to use it.
"""

import hashlib
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np

from kerbcast.arrays import Floats2
from kerbcast.bundle.onnx_guard import Ensemble, read_trees
from kerbcast.bundle.part import Part
from kerbcast.compiler import registry
from kerbcast.kernels import trees
from kerbcast.methods.onnx_runtime import OnnxSession, RuntimeUnavailableError

KERNEL, ONNXRUNTIME = RUNNERS = ("kernel", "onnxruntime")
runner = KERNEL
"""What runs the trees that are loaded from now on. ``kerbcast run`` sets it from the box's ``trees`` setting."""


@dataclass
class _Loaded:
    """One graph, ready to run. Series with the same trees share it, and none of them writes to it."""

    forest: trees.Forest
    session: OnnxSession | None = None


_loaded: "WeakValueDictionary[tuple[bytes, int, int, str], _Loaded]" = WeakValueDictionary()


class Trees:
    """One checked tree ensemble, bound to the table of rows that it reads. That table must be contiguous."""

    def __init__(self, graph: bytes, rows: Floats2, outputs: int) -> None:
        key = hashlib.sha256(graph).digest(), rows.shape[1], outputs, runner
        if (loaded := _loaded.get(key)) is None:
            loaded = _loaded[key] = _Loaded(_as_forest(read_trees(graph, rows.shape[1], outputs)))
            try:
                loaded.session = OnnxSession(graph) if runner == ONNXRUNTIME else None
            except RuntimeUnavailableError as error:
                registry.report(f"{error}; the trees run in Kerbcast's own kernel, with the same results")
        self._loaded, self._rows = loaded, rows
        self.shape = rows.shape[1], outputs
        self._work = np.zeros((2, len(loaded.forest.roots)), np.uint32)
        self._out = np.zeros((len(rows), outputs), np.float32)

    def run(self) -> Floats2:
        """The trees' sums for what the rows hold now. The array may be reused by the next call."""
        if self._loaded.session:
            return self._loaded.session.run(self._rows)
        trees.run(self._loaded.forest, self._rows, self._work, self._out)
        return self._out


def _as_forest(ensemble: Ensemble) -> trees.Forest:
    if_missing = np.where(ensemble.missing_is_at_most, ensemble.if_at_most, ensemble.if_above)
    links = np.column_stack([ensemble.columns, ensemble.if_above, ensemble.if_at_most, if_missing])
    roots, links, outputs = (each.astype(np.uint32) for each in (ensemble.roots, links, ensemble.outputs))
    return trees.Forest(roots, links, ensemble.thresholds.copy(), outputs, ensemble.weights.copy())


def graph_of(part: Part) -> bytes:
    return part.array("graph", np.uint8, (range(2**31),), 0, 255).tobytes()
