"""Gradient-boosted trees, as one ONNX graph that onnxruntime runs once a reading."""

import hashlib
from importlib import import_module
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from kerbcast.arrays import Floats2
from kerbcast.bundle.onnx_guard import check_trees
from kerbcast.bundle.part import Part
from kerbcast.errors import BundleError, brief


class RuntimeUnavailableError(Exception):
    """onnxruntime is missing, or does not work on this machine."""


_sessions: "WeakValueDictionary[bytes, Any]" = WeakValueDictionary()  # by the graph's digest


def _session_for(graph: bytes, columns: int, outputs: int) -> Any:
    """Series with the same trees share one session, which holds far more memory than the graph's size."""
    key = hashlib.sha256(graph).digest() + f"{columns} {outputs}".encode()
    try:
        runtime = import_module("onnxruntime")
        options = runtime.SessionOptions()
    except Exception as error:  # a broken native library fails in many ways
        check_trees(graph, columns, outputs)
        raise RuntimeUnavailableError(f"onnxruntime cannot load: {brief(str(error), 120)}") from None
    if (session := _sessions.get(key)) is not None:
        return session
    check_trees(graph, columns, outputs)
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_cpu_mem_arena = options.enable_mem_pattern = False
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    try:
        session = runtime.InferenceSession(graph, options, ["CPUExecutionProvider"], enable_fallback=0)
        ports = [(port.name, port.type, port.shape[1:]) for port in (*session.get_inputs(), *session.get_outputs())]
    except Exception as error:  # onnxruntime's errors share no base class
        raise BundleError(f"onnxruntime refuses the trees: {brief(str(error), 160)}") from None
    if ports != [("table", "tensor(float)", [columns]), ("offsets", "tensor(float)", [outputs])]:
        raise BundleError("the ONNX graph has the wrong inputs or outputs")
    _sessions[key] = session
    return session


class Trees:
    """One checked ONNX tree ensemble, bound to the table of rows that it reads."""

    def __init__(self, graph: bytes, rows: Floats2, outputs: int) -> None:
        """onnxruntime reads ``rows`` in place, so they must be contiguous."""
        self._session = _session_for(graph, rows.shape[1], outputs)
        self._rows, self.out = rows, np.zeros((len(rows), outputs), np.float32)
        self._binding = binding = self._session.io_binding()
        binding.bind_input("table", "cpu", 0, np.float32, rows.shape, rows.ctypes.data)
        binding.bind_output("offsets", "cpu", 0, np.float32, self.out.shape, self.out.ctypes.data)

    def run(self) -> Floats2:
        """The trees' sums for what the rows hold now. The array is reused by the next call."""
        self._session.run_with_iobinding(self._binding)
        return self.out


def graph_of(part: Part) -> bytes:
    return part.array("graph", np.uint8, (range(2**31),), 0, 255).tobytes()
