"""Refuse any ONNX graph but one plain tree ensemble, before onnxruntime sees it.

The device has no ``onnx`` package, so this walks the protobuf itself and allows only the fields that the builder
writes. That shuts out external data, other operators, subgraphs, and trees that loop.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from kerbcast.errors import BundleError

MAX_GRAPH_BYTES = 3_000_000
_Fields = dict[int, list[Any]]  # field numbers are those of onnx.proto
_BRANCHES = ("nodes_truenodeids", "nodes_trueleafs"), ("nodes_falsenodeids", "nodes_falseleafs")


def _varint(content: bytes, at: int) -> tuple[int, int]:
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


def _attributes(content: bytes) -> dict[str, list[int]]:
    (graph,) = _fields(content, {1, 2, 7, 8}, "the model")[7]
    (node,) = _fields(graph, {1, 2, 11, 12}, "the graph")[1]
    fields = _fields(node, {1, 2, 4, 5, 7}, "the node")
    if (fields[4], fields[7]) != ([b"TreeEnsemble"], [b"ai.onnx.ml"]):
        raise ValueError("its operator is not TreeEnsemble")
    attributes = {}
    for listed in fields[5]:
        attribute = _fields(listed, {1, 3, 5, 8, 20}, "an attribute")
        for tensor in attribute[5]:
            _fields(tensor, {1, 2, 8, 9}, "a tensor, which may not have external data,")
        (name,) = attribute[1]
        if name.decode() in attributes:
            raise ValueError("an attribute is given twice")
        attributes[name.decode()] = attribute[3] + attribute[8]
    return attributes


def check_trees(content: bytes, columns: int, outputs: int) -> None:
    try:
        if len(content) > MAX_GRAPH_BYTES:
            raise ValueError(f"it is larger than {MAX_GRAPH_BYTES:,} bytes")
        found = {name: np.array(values, dtype=np.int64) for name, values in _attributes(content).items()}
        nodes, leaves = len(found["nodes_featureids"]), len(found["leaf_targetids"])
        if found["n_targets"].tolist() != [outputs] or found["leaf_targetids"].max() >= outputs:
            raise ValueError("it has the wrong outputs")
        if found["nodes_featureids"].max() >= columns:
            raise ValueError("it reads a column that does not exist")
        entered = [found["tree_roots"]]
        for children, flags in _BRANCHES:
            child, leaf = found[children], found[flags] != 0
            if not np.where(leaf, child < leaves, (child > np.arange(nodes)) & (child < nodes)).all():
                raise ValueError("a branch leads backwards or out of range")
            entered.append(child[~leaf])
        if not np.array_equal(np.sort(np.concatenate(entered)), np.arange(nodes)):
            raise ValueError("its nodes do not form trees")
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise BundleError(f"the ONNX graph is refused: {error}") from None
