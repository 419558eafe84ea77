"""Writing the one ONNX graph that a bundle may hold: a single TreeEnsemble node.

The ``onnx`` package would do this, but importing it takes an eighth of the time of a whole forecast. The tests check
that both give the same bytes. The numbers below are the fields and codes of onnx.proto.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.bundle.onnx_guard import FLOAT, UINT8

_IR_VERSION = 10  # pinned, as the newest is refused by older runtimes
_ML_DOMAIN = "ai.onnx.ml"
_OPERATOR_SETS = {"": 21, _ML_DOMAIN: 5}
_INT, _TENSOR, _INTS = 2, 4, 7  # types of an attribute

Attribute = int | list[int] | NDArray[Any]
"""An array is of float32 or uint8. No whole number is negative."""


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
