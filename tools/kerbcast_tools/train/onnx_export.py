"""LightGBM's trees as one ONNX TreeEnsemble, on which LightGBM, the device's kernel and onnxruntime must all agree.

A bundle may hold no other graph. The ``onnx`` package would write it, but importing that takes over a tenth of the time
of a whole forecast. The tests check that both give the same bytes. The numbers below are the fields and codes of
onnx.proto.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Floats2
from kerbcast.bundle.onnx_guard import FLOAT, UINT8, read_attributes
from kerbcast.errors import KerbcastError
from kerbcast.methods.trees import Trees, check_against_onnxruntime
from kerbcast_tools.train.boosting import Booster

_IR_VERSION = 10  # pinned, as the newest is refused by older runtimes
_ML_DOMAIN = "ai.onnx.ml"
_OPERATOR_SETS = {"": 21, _ML_DOMAIN: 5}
_INT, _TENSOR, _INTS = 2, 4, 7  # types of an attribute

Attribute = int | list[int] | NDArray[Any]
"""An array is of float32 or uint8. No whole number is negative."""

_BRANCH_LEQ = 0


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number: int, value: Any) -> bytes:
    """A list is a repeated field, and a dict is a message, by the numbers of its fields."""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    if isinstance(value, list):
        return b"".join(_field(number, each) for each in value)
    content = _message(value) if isinstance(value, dict) else value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(content)) + bytes(content)


def _message(fields: dict[int, Any]) -> bytes:
    return b"".join(_field(number, value) for number, value in fields.items())


def _attribute(name: str, value: Attribute) -> dict[int, Any]:
    if isinstance(value, np.ndarray):
        kind, dtype = (UINT8, "u1") if value.dtype == np.uint8 else (FLOAT, "<f4")
        return {1: name, 5: {1: len(value), 2: kind, 9: value.astype(dtype).tobytes()}, 20: _TENSOR}
    return {1: name, 8: value, 20: _INTS} if isinstance(value, list) else {1: name, 3: value, 20: _INT}


def _table(name: str, width: int) -> dict[int, Any]:
    """An input or output of floats, with any number of rows."""
    shape = {1: [{2: "rows"}, {1: width}]}
    return {1: name, 2: {1: {1: FLOAT, 2: shape}}}


def write_graph(attributes: dict[str, Attribute], columns: int, outputs: int) -> bytes:
    """``attributes`` are the operator's, by their names."""
    listed = [_attribute(name, attributes[name]) for name in sorted(attributes)]
    node = {1: "table", 2: "offsets", 4: "TreeEnsemble", 5: listed, 7: _ML_DOMAIN}
    graph = {1: node, 2: "trees", 11: _table("table", columns), 12: _table("offsets", outputs)}
    operator_sets = [{1: domain, 2: version} for domain, version in _OPERATOR_SETS.items()]
    return _message({1: _IR_VERSION, 7: graph, 8: operator_sets})


def _at_most(threshold: float) -> np.float32:
    """The largest float32 not above a float64 threshold, so that every float32 input takes the same branch."""
    near = np.float32(np.clip(threshold, -3e38, 3e38))
    return near if float(near) <= threshold else np.nextafter(near, np.float32(-np.inf))


class _Ensemble:
    """The operator's attributes, as lists that grow tree by tree."""

    def __init__(self, gappy: range) -> None:
        self._gappy = gappy
        self.lists: dict[str, list[Any]] = defaultdict(list)

    def add_boosters(self, boosters: dict[int, list[Booster]]) -> None:
        for output, stages in boosters.items():
            for root in (root for booster in stages for root in booster.roots()):
                self.add_tree(root, output)

    def graph(self, columns: int, outputs: int) -> bytes:
        attributes: dict[str, Attribute] = {**self.lists, "n_targets": outputs}
        attributes["nodes_modes"] = np.full(len(self.lists["nodes_splits"]), _BRANCH_LEQ, np.uint8)
        for name in ("nodes_splits", "leaf_weights"):
            attributes[name] = np.array(self.lists[name], np.float32)
        return write_graph(attributes, columns, outputs)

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


def export(boosters: dict[int, list[Booster]], outputs: int, sample: Floats2, gappy: range, onto: bytes = b"") -> bytes:
    """``boosters`` by the output that each adds to, after the trees of the graph ``onto``.

    Only the ``gappy`` columns may hold NaN: onnxruntime is quicker through a split that has no rule for it. Raises if
    the device's kernel disagrees with LightGBM or with onnxruntime.
    """
    ensemble = _Ensemble(gappy)
    ensemble.add_boosters(boosters)
    graph, splits = ensemble.graph(sample.shape[1], outputs), np.array(ensemble.lists["nodes_splits"], np.float32)
    columns = np.array(ensemble.lists["nodes_featureids"])
    _check_parity(graph, boosters, outputs, _awkward(sample, columns, splits, gappy))
    check_against_onnxruntime(graph, sample.shape[1], outputs)
    if not onto:
        return graph
    ensemble = _Ensemble(gappy)
    ensemble.lists |= {name: each.tolist() for name, each in read_attributes(onto, sample.shape[1], outputs).items()}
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


def _check_parity(graph: bytes, boosters: dict[int, list[Booster]], outputs: int, rows: Floats2) -> None:
    ours = Trees(graph, np.ascontiguousarray(rows, np.float32), outputs).run()
    for output, stages in boosters.items():
        theirs = np.sum([booster.predict(rows) for booster in stages], axis=0)
        gap = float(np.abs(ours[:, output] - theirs).max())
        if not gap <= 1e-4 * (1 + np.abs(theirs).max()):
            raise KerbcastError(f"the trees differ by {gap:g} between LightGBM and Kerbcast's kernel; upgrade LightGBM")
