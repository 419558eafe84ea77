"""Running a checked graph in onnxruntime, which is imported only when this is first used."""

from importlib import import_module

from kerbcast.arrays import Floats2
from kerbcast.errors import BundleError, brief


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
