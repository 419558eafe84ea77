"""LightGBM's trees as one ONNX TreeEnsemble, on which LightGBM, the device's kernel and onnxruntime must all agree."""

from collections import defaultdict
from typing import Any

import lightgbm
import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from kerbcast.arrays import Floats2
from kerbcast.errors import KerbcastError
from kerbcast.models.tree_check import check_against_onnxruntime
from kerbcast.models.trees import Trees

_IR_VERSION = 10  # pinned, as the newest is refused by older runtimes
_BRANCH_LEQ = 0


def _at_most(threshold: float) -> np.float32:
    """The largest float32 not above a float64 threshold, so that every float32 input takes the same branch."""
    near = np.float32(np.clip(threshold, -3e38, 3e38))
    return near if float(near) <= threshold else np.nextafter(near, np.float32(-np.inf))


class _Ensemble:
    """The operator's attributes, as lists that grow tree by tree."""

    def __init__(self, graph: bytes, gappy: range) -> None:
        self._gappy = gappy
        self.lists: dict[str, list[Any]] = defaultdict(list)
        for attribute in onnx.load_from_string(graph).graph.node[0].attribute if graph else ():
            if attribute.name not in ("n_targets", "nodes_modes"):
                self.lists[attribute.name] = list(attribute.ints) or numpy_helper.to_array(attribute.t).tolist()

    def add_boosters(self, boosters: dict[int, list[lightgbm.Booster]]) -> None:
        for output, stages in boosters.items():
            for tree in (tree for booster in stages for tree in booster.dump_model()["tree_info"]):
                self.add_tree(tree["tree_structure"], output)

    def graph(self, columns: int, outputs: int) -> bytes:
        attributes: dict[str, Any] = dict(self.lists)
        attributes["nodes_modes"] = numpy_helper.from_array(
            np.full(len(attributes["nodes_splits"]), _BRANCH_LEQ, np.uint8)
        )
        for name in ("nodes_splits", "leaf_weights"):
            attributes[name] = numpy_helper.from_array(np.array(attributes[name], np.float32))
        node = helper.make_node(
            "TreeEnsemble", ["table"], ["offsets"], domain="ai.onnx.ml", n_targets=outputs, **attributes
        )
        inputs, results = [
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["rows", width])]
            for name, width in (("table", columns), ("offsets", outputs))
        ]
        opsets = [helper.make_opsetid("", 21), helper.make_opsetid("ai.onnx.ml", 5)]
        model = helper.make_model(
            helper.make_graph([node], "trees", inputs, results), ir_version=_IR_VERSION, opset_imports=opsets
        )
        graph: bytes = model.SerializeToString(deterministic=True)
        return graph

    def add_tree(self, root: dict[str, Any], output: int) -> None:
        if "leaf_value" in root:  # the operator has no tree without a split
            split = {"split_feature": 0, "threshold": 0.0, "missing_type": "None"}
            root = split | {"left_child": root, "right_child": root}
        self.lists["tree_roots"].append(self._add(root, output))

    def _add(self, node: dict[str, Any], output: int) -> int:
        lists = self.lists
        if "leaf_value" in node:
            lists["leaf_targetids"].append(output)
            lists["leaf_weights"].append(node["leaf_value"])
            return len(lists["leaf_weights"]) - 1
        index = len(lists["nodes_splits"])
        lists["nodes_splits"].append(_at_most(node["threshold"]))
        lists["nodes_featureids"].append(node["split_feature"])
        # LightGBM reads NaN as zero in a column that had none in training.
        left = node["default_left"] if node["missing_type"] == "NaN" else node["threshold"] >= 0
        lists["nodes_missing_value_tracks_true"].append(int(left and node["split_feature"] in self._gappy))
        for side, child in (("true", node["left_child"]), ("false", node["right_child"])):
            lists[f"nodes_{side}leafs"].append(int("leaf_value" in child))
            lists[f"nodes_{side}nodeids"].append(0)
        for side, child in (("true", node["left_child"]), ("false", node["right_child"])):
            lists[f"nodes_{side}nodeids"][index] = self._add(child, output)
        return index


def export(
    boosters: dict[int, list[lightgbm.Booster]], outputs: int, sample: Floats2, gappy: range, onto: bytes = b""
) -> bytes:
    """``boosters`` by the output that each adds to, after the trees of the graph ``onto``.

    Only the ``gappy`` columns may hold NaN: onnxruntime is quicker through a split that has no rule for it. Raises if
    the device's kernel disagrees with LightGBM or with onnxruntime.
    """
    ensemble = _Ensemble(b"", gappy)
    ensemble.add_boosters(boosters)
    graph, splits = ensemble.graph(sample.shape[1], outputs), np.array(ensemble.lists["nodes_splits"], np.float32)
    columns = np.array(ensemble.lists["nodes_featureids"])
    _check_parity(graph, boosters, outputs, _awkward(sample, columns, splits, gappy))
    check_against_onnxruntime(graph, sample.shape[1], outputs)
    if not onto:
        return graph
    ensemble = _Ensemble(onto, gappy)
    ensemble.add_boosters(boosters)
    return ensemble.graph(sample.shape[1], outputs)


def _awkward(sample: Floats2, columns: Any, splits: Any, gappy: range) -> Floats2:
    """Real rows; the same with values exactly on thresholds, and just past them; and with gaps."""
    random = np.random.default_rng(0)
    rows = sample[random.integers(len(sample), size=500)]
    on, past = rows.copy(), rows.copy()
    # LightGBM rounds inputs within 1e-35 of zero to zero, which no real column comes near.
    usable = np.flatnonzero((np.abs(splits) > 1e-30) & (np.abs(splits) < 1e30))
    for _ in range(8 if len(usable) else 0):
        picked = random.choice(usable, len(rows))
        on[np.arange(len(rows)), columns[picked]] = splits[picked]
        past[np.arange(len(rows)), columns[picked]] = np.nextafter(splits[picked], np.float32(np.inf))
    gaps = (random.random(rows.shape) < 0.2) & np.isin(np.arange(rows.shape[1]), gappy)
    return np.vstack([rows, on, past, np.where(gaps, np.float32(np.nan), rows)])


def _check_parity(graph: bytes, boosters: dict[int, list[lightgbm.Booster]], outputs: int, rows: Floats2) -> None:
    ours = Trees(graph, np.ascontiguousarray(rows, np.float32), outputs).run()
    for output, stages in boosters.items():
        theirs = np.sum([np.asarray(booster.predict(rows, num_threads=1)) for booster in stages], axis=0)
        gap = float(np.abs(ours[:, output] - theirs).max())
        if not gap <= 1e-4 * (1 + np.abs(theirs).max()):
            raise KerbcastError(f"the trees differ by {gap:g} between LightGBM and Kerbcast's kernel; upgrade LightGBM")
