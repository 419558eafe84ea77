"""Reading one plain tree ensemble from an ONNX graph, and refusing anything else.

Kerbcast does not need the ``onnx`` package. This walks the protobuf itself, and allows only the fields that the builder
writes. That shuts out external data, other operators, subgraphs, and trees that loop. The kernel that runs the trees
checks no index, so every one is checked here.
"""

from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Floats, Ints
from kerbcast.errors import BundleError

MAX_GRAPH_BYTES = 3_000_000
_Fields = dict[int, list[Any]]  # field numbers are those of onnx.proto
FLOAT, UINT8 = 1, 2  # ONNX's codes for the type of a tensor
_OF_A_SPLIT = (
    *("nodes_featureids", "nodes_splits", "nodes_modes", "nodes_missing_value_tracks_true"),
    *("nodes_truenodeids", "nodes_trueleafs", "nodes_falsenodeids", "nodes_falseleafs"),
)
_OF_A_LEAF = ("leaf_targetids", "leaf_weights")
_TENSORS = {"nodes_splits": FLOAT, "leaf_weights": FLOAT, "nodes_modes": UINT8}


class Ensemble(NamedTuple):
    """Trees that have been checked. A node's number is a split's index, or a leaf's index plus the count of splits."""

    roots: Ints
    columns: Ints  # for each split, the column that it reads
    thresholds: Floats
    if_at_most: Ints  # the node that follows if the value is at most the threshold
    if_above: Ints
    missing_is_at_most: NDArray[np.bool_]  # which way NaN goes
    outputs: Ints  # for each leaf, the output that its weight is added to
    weights: Floats


def _varint(content: bytes, at: int) -> tuple[int, int]:
    if content[at] < 128:
        return content[at], at + 1
    value = 0
    for shift in range(0, 63, 7):
        byte = content[at]
        at += 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    raise ValueError("a negative or overlong number")


def _fields(content: bytes, allowed: set[int], what: str) -> _Fields:
    fields: _Fields = defaultdict(list)
    at = 0
    while at < len(content):
        tag, at = _varint(content, at)
        if tag >> 3 not in allowed or tag & 7 not in (0, 2):
            raise ValueError(f"{what} uses field {tag >> 3}")
        value, at = _varint(content, at)
        if tag & 7:
            fields[tag >> 3].append(content[at : at + value])
            at += value
        else:
            fields[tag >> 3].append(value)
    return fields


def _tensor(content: bytes, kind: int) -> NDArray[Any]:
    fields = _fields(content, {1, 2, 8, 9}, "a tensor, which may not have external data,")
    (raw,) = fields[9]
    values = np.frombuffer(raw, "<f4" if kind == FLOAT else np.uint8)
    if (fields[1], fields[2]) != ([len(values)], [kind]):
        raise ValueError("a tensor has the wrong type or shape")
    return values


def _port(content: bytes) -> tuple[bytes, int, int]:
    """The name, type and width of the graph's input or output."""
    port = _fields(content, {1, 2}, "an input or output")
    (tensor,) = _fields(port[2][0], {1}, "its type")[1]
    fields = _fields(tensor, {1, 2}, "its type")
    _, width = _fields(fields[2][0], {1}, "its shape")[1]
    return port[1][0], fields[1][0], _fields(width, {1}, "its width")[1][0]


def read_attributes(content: bytes, columns: int, outputs: int) -> dict[str, NDArray[Any]]:
    """Those of the graph's one node, by their names. What they hold is not yet checked."""
    (graph,) = _fields(content, {1, 2, 7, 8}, "the model")[7]
    parts = _fields(graph, {1, 2, 11, 12}, "the graph")
    (node,) = parts[1]
    fields = _fields(node, {1, 2, 4, 5, 7}, "the node")
    if (fields[4], fields[7]) != ([b"TreeEnsemble"], [b"ai.onnx.ml"]):
        raise ValueError("its operator is not TreeEnsemble")
    ports = [*map(_port, parts[11] + parts[12]), *fields[1], *fields[2]]
    if ports != [(b"table", FLOAT, columns), (b"offsets", FLOAT, outputs), b"table", b"offsets"]:
        raise ValueError("it has the wrong inputs or outputs")
    found = {}
    for listed in fields[5]:
        attribute = _fields(listed, {1, 3, 5, 8, 20}, "an attribute")
        (name,) = map(bytes.decode, attribute[1])
        if name in found or name not in (*_OF_A_SPLIT, *_OF_A_LEAF, "tree_roots", "n_targets"):
            raise ValueError("an attribute is given twice, or is not known")
        if name in _TENSORS:
            found[name] = _tensor(attribute[5][0], _TENSORS[name])
        else:
            found[name] = np.array(attribute[3] + attribute[8], np.int64)
    return found


def _checked(found: dict[str, NDArray[Any]], columns: int, outputs: int) -> Ensemble:
    splits, leaves = len(found["nodes_splits"]), len(found["leaf_weights"])
    if found["n_targets"].tolist() != [outputs] or found["leaf_targetids"].max() >= outputs:
        raise ValueError("it has the wrong outputs")
    if found["nodes_featureids"].max() >= columns:
        raise ValueError("it reads a column that does not exist")
    if any(len(found[name]) != splits for name in _OF_A_SPLIT) or len(found["leaf_targetids"]) != leaves:
        raise ValueError("its lists of nodes differ in length")
    if (
        found["nodes_modes"].any()
        or np.isnan(found["nodes_splits"]).any()
        or not np.isfinite(found["leaf_weights"]).all()
    ):
        raise ValueError("a split does not ask whether a value is at most a number, or a weight is not a number")
    entered, next_nodes = [found["tree_roots"]], []
    for side in ("true", "false"):
        child, is_leaf = found[f"nodes_{side}nodeids"], found[f"nodes_{side}leafs"] != 0
        if not np.where(is_leaf, child < leaves, (child > np.arange(splits)) & (child < splits)).all():
            raise ValueError("a branch leads backwards or out of range")
        entered.append(child[~is_leaf])
        next_nodes.append(child + splits * is_leaf)
    if not np.array_equal(np.sort(np.concatenate(entered)), np.arange(splits)):
        raise ValueError("its nodes do not form trees")
    return Ensemble(
        roots=found["tree_roots"],
        columns=found["nodes_featureids"],
        thresholds=found["nodes_splits"],
        if_at_most=next_nodes[0],
        if_above=next_nodes[1],
        missing_is_at_most=found["nodes_missing_value_tracks_true"] != 0,
        outputs=found["leaf_targetids"],
        weights=found["leaf_weights"],
    )


@lru_cache(maxsize=2)  # a bundle has two graphs, and is opened several times while it is built and checked
def read_trees(content: bytes, columns: int, outputs: int) -> Ensemble:
    """Raises ``BundleError`` unless the graph is trees that read so many columns, and give so many outputs."""
    try:
        if len(content) > MAX_GRAPH_BYTES:
            raise ValueError(f"it is larger than {MAX_GRAPH_BYTES:,} bytes")
        return _checked(read_attributes(content, columns, outputs), columns, outputs)
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise BundleError(f"the ONNX graph is refused: {error}") from None
