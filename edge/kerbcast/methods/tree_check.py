"""Checking the tree kernel against onnxruntime, on the inputs where two runners are most likely to part."""

import numpy as np

from kerbcast.arrays import Floats2
from kerbcast.bundle.onnx_guard import Ensemble, read_trees
from kerbcast.errors import BundleError
from kerbcast.methods.onnx_runtime import OnnxSession
from kerbcast.methods.trees import Trees

_ROWS = 500  # of each kind
_MISSING_SHARE = 0.2
_TOLERANCE = 1e-4  # of the largest sum; the two add the trees up in different orders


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
