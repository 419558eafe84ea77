"""Gradient-boosted trees. A bundle holds them as an ONNX graph, and ``kernels/trees.py`` or onnxruntime runs them.

onnxruntime is the reference. It is imported only to check the kernel, or on a box that is set to use it.

The *starter* is trees that were trained on other roads, and that a series mixes with its own.
"""

import hashlib
from dataclasses import dataclass
from importlib import import_module
from weakref import WeakValueDictionary

import numpy as np

from kerbcast.arrays import Floats2, Floats3, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.bundle.onnx_guard import Ensemble, read_trees
from kerbcast.compiler import registry
from kerbcast.errors import BundleError, brief
from kerbcast.kernels import trees

KERNEL, ONNXRUNTIME = RUNNERS = ("kernel", "onnxruntime")
runner = KERNEL
"""What runs the trees that are loaded from now on. ``kerbcast run`` sets it from the box's ``trees`` setting."""

_ROWS = 500  # of each kind
_MISSING_SHARE = 0.2
_TOLERANCE = 1e-4  # of the largest sum; the two add the trees up in different orders

PROBES = 16


class RuntimeUnavailableError(Exception):
    """onnxruntime is missing, or does not work on this machine."""


class OnnxSession:
    """It uses one thread, and keeps no spare memory."""

    def __init__(self, graph: bytes) -> None:
        """The graph must have passed ``onnx_guard.read_trees``."""
        try:
            runtime = import_module("onnxruntime")
            options = runtime.SessionOptions()
        except Exception as error:  # a broken native library fails in many ways
            raise RuntimeUnavailableError(f"onnxruntime cannot load: {brief(str(error), 120)}") from None
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.enable_cpu_mem_arena = options.enable_mem_pattern = False
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.log_severity_level = 4
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self._session = runtime.InferenceSession(graph, options, ["CPUExecutionProvider"], enable_fallback=0)
        except Exception as error:  # onnxruntime's errors share no base class
            raise BundleError(f"onnxruntime refuses the trees: {brief(str(error), 160)}") from None

    def run(self, rows: Floats2) -> Floats2:
        """The trees' sums for each row."""
        sums: Floats2 = self._session.run(None, {"table": rows})[0]
        return sums


@dataclass
class _Loaded:
    """One graph, ready to run. Series with the same trees share it, and none of them writes to it."""

    forest: trees.Forest
    session: OnnxSession | None = None


_loaded: "WeakValueDictionary[tuple[bytes, int, int, str], _Loaded]" = WeakValueDictionary()


class Trees:
    """One checked tree ensemble, bound to the table of rows that it reads. That table must be contiguous.

    ``added`` has a constant for each row and output, which is added to the trees' sum.
    """

    def __init__(self, graph: bytes, rows: Floats2, outputs: int, added: Floats2 | None = None) -> None:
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
        self._added = np.zeros_like(self._out) if added is None else added

    def run(self) -> Floats2:
        """The trees' sums for what the rows hold now. The array may be reused by the next call."""
        if self._loaded.session:
            return self._loaded.session.run(self._rows) + self._added
        trees.run(self._loaded.forest, self._rows, self._added, self._work, self._out)
        return self._out


def _as_forest(ensemble: Ensemble) -> trees.Forest:
    if_missing = np.where(ensemble.missing_is_at_most, ensemble.if_at_most, ensemble.if_above)
    links = np.column_stack([ensemble.columns, ensemble.if_above, ensemble.if_at_most, if_missing])
    roots, links, outputs = (each.astype(np.uint32) for each in (ensemble.roots, links, ensemble.outputs))
    return trees.Forest(roots, links, ensemble.thresholds.copy(), outputs, ensemble.weights.copy())


def graph_of(part: Part) -> bytes:
    return part.array("graph", np.uint8, (range(2**31),), 0, 255).tobytes()


def awkward_rows(ensemble: Ensemble, columns: int) -> Floats2:
    """Rows whose values lie exactly on the trees' thresholds; the same, just past them; and with values missing."""
    random, on = np.random.default_rng(0), np.zeros((_ROWS, columns), np.float32)
    for column in np.unique(ensemble.columns).tolist():
        on[:, column] = random.choice(ensemble.thresholds[ensemble.columns == column], _ROWS)
    past = np.where(random.random(on.shape) < 1 / 2, np.nextafter(on, np.float32(np.inf)), on)
    return np.vstack([on, past, np.where(random.random(on.shape) < _MISSING_SHARE, np.float32(np.nan), on)])


def check_against_onnxruntime(graph: bytes, columns: int, outputs: int) -> None:
    """Raises ``BundleError`` if the two disagree, and ``RuntimeUnavailableError`` if onnxruntime cannot load."""
    rows = awkward_rows(read_trees(graph, columns, outputs), columns)
    ours, theirs = Trees(graph, rows, outputs).run(), OnnxSession(graph).run(rows)
    if not (gap := float(np.abs(ours - theirs).max())) <= _TOLERANCE * (1 + np.abs(theirs).max()):
        raise BundleError(f"the trees differ by {gap:g} between Kerbcast's kernel and onnxruntime")


def probe_rows() -> Floats2:
    """Inputs that are the same on every machine, and hold no reading."""
    return ((np.arange(PROBES * trees.COLUMNS) * 37 % 101 - 30) / 25).astype(np.float32).reshape(PROBES, -1)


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
        if table.shape[2] < trees.SHARED_COLUMNS + 2:
            raise part.fault("graph", "needs the members of `auto`")
        self._bank, self._blended = bank, table
        share = part.array("share", np.float32, (3,), 0, 1)
        self.mix = trees.Mix(share, part.array("gain", np.float32, (3,), 0, 100))
        self.table = np.zeros((1, len(bank.steps), trees.COLUMNS), np.float32)
        self.trees = Trees(graph_of(part), self.table[0], 3)
        check_probes(part)

    def mix_into(self, offsets: Floats2, origins: Ints) -> None:
        """For the one origin whose blended columns the table holds."""
        trees.restate(self._bank.view, origins, self._blended, self._bank.experience(origins.item(0)), self.table)
        trees.mix_offsets(self.trees.run(), self.mix, offsets)
