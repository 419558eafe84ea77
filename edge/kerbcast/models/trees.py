"""Gradient-boosted trees, as one ONNX graph that onnxruntime runs once a reading."""

from importlib import import_module

from kerbcast.arrays import Floats2
from kerbcast.bundle.onnx_guard import check_trees
from kerbcast.errors import BundleError, brief


class RuntimeUnavailableError(Exception):
    """onnxruntime is missing, or does not work on this machine."""


class Trees:
    def __init__(self, graph: bytes, columns: int, outputs: int) -> None:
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

    def __call__(self, rows: Floats2) -> Floats2:
        offsets: Floats2 = self._session.run(["offsets"], {"table": rows})[0]
        return offsets
