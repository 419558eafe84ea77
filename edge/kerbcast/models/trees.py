"""Gradient-boosted trees, as one ONNX graph that onnxruntime runs once a reading."""

from importlib import import_module

import numpy as np

from kerbcast.arrays import Floats2
from kerbcast.bundle.onnx_guard import check_trees
from kerbcast.errors import BundleError, brief


class RuntimeUnavailableError(Exception):
    """onnxruntime is missing, or does not work on this machine."""


class Trees:
    """One checked ONNX tree ensemble, bound to the table of rows that it reads."""

    def __init__(self, graph: bytes, rows: Floats2, outputs: int) -> None:
        """onnxruntime reads ``rows`` in place, so they must be contiguous."""
        columns = rows.shape[1]
        check_trees(graph, columns, outputs)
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
            shapes = [(port.name, port.type, port.shape[1:]) for port in self._session.get_inputs()]
            shapes += [(port.name, port.type, port.shape[1:]) for port in self._session.get_outputs()]
        except Exception as error:  # onnxruntime's errors share no base class
            raise BundleError(f"onnxruntime refuses the trees: {brief(str(error), 160)}") from None
        if shapes != [("table", "tensor(float)", [columns]), ("offsets", "tensor(float)", [outputs])]:
            raise BundleError("the ONNX graph has the wrong inputs or outputs")
        self._rows, self._out = rows, np.zeros((len(rows), outputs), np.float32)
        self._binding = binding = self._session.io_binding()
        binding.bind_input("table", "cpu", 0, np.float32, rows.shape, rows.ctypes.data)
        binding.bind_output("offsets", "cpu", 0, np.float32, self._out.shape, self._out.ctypes.data)

    def run(self) -> Floats2:
        """The trees' sums for what the rows hold now. The array is reused by the next call."""
        self._session.run_with_iobinding(self._binding)
        return self._out
