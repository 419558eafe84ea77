"""Growing gradient-boosted trees with LightGBM's library, through its C interface.

LightGBM's Python package imports SciPy, and pandas and scikit-learn wherever they are installed. That is a fifth of the
time from a year's file to a forecast, and training needs none of it. The tests check that both grow the same trees.

A call lets go of Python's global lock, so several sets of trees can grow at once. Each grows on one thread.
"""

import ctypes
import json
import weakref
from ctypes import byref, c_int, c_int64, c_void_p
from ctypes.util import find_library
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles, Floats2
from kerbcast.errors import KerbcastError

_COMMON = {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbose": -1, "max_bin": 63, "seed": 0}
_COMMON |= {"bin_construct_sample_cnt": 10_000}
_FLOAT32, _BY_ROWS, _PLAIN_PREDICTION = 0, 1, 0  # LightGBM's codes
_EVERY_ROUND = 0, -1  # the first, and how many
_USUAL_DUMP_BYTES = 2**20


@cache
def lightgbm_library() -> ctypes.CDLL:
    """A wheel has it inside the package, and conda among the system's libraries."""
    package = find_spec("lightgbm")
    if not (package and package.origin):
        raise ModuleNotFoundError(name="lightgbm")
    bundled = next(Path(package.origin).parent.glob("*/lib_lightgbm.*"), None)
    library = ctypes.CDLL(str(bundled or find_library("_lightgbm") or "lib_lightgbm"))
    library.LGBM_GetLastError.restype = ctypes.c_char_p
    return library


def _call(name: str, *arguments: Any) -> None:
    if getattr(lightgbm_library(), f"LGBM_{name}")(*arguments):
        raise KerbcastError(f"LightGBM failed: {lightgbm_library().LGBM_GetLastError().decode().strip()}")


def _table(x: Floats2) -> tuple[Any, ...]:
    """The arguments that describe a table of inputs. The first keeps its memory alive."""
    return np.ascontiguousarray(x, np.float32).ctypes, _FLOAT32, *x.shape, _BY_ROWS


class Examples:
    """Rows of inputs, sorted into bins, and a weight for each row. ``settings`` are LightGBM's own."""

    def __init__(self, x: Floats2, weights: Doubles | None, **settings: Any) -> None:
        self.settings = " ".join(f"{name}={value}" for name, value in (_COMMON | settings).items()).encode()
        self.handle = c_void_p()
        _call("DatasetCreateFromMat", *_table(x), self.settings, None, byref(self.handle))
        weakref.finalize(self, _call, "DatasetFree", self.handle)
        if weights is not None:
            self.set_column(b"weight", weights)

    def set_column(self, name: bytes, values: Doubles) -> None:
        _call("DatasetSetField", self.handle, name, values.astype(np.float32).ctypes, len(values), _FLOAT32)


class Booster:
    """Trees that are grown to predict ``y``. The same examples can serve another booster afterwards."""

    def __init__(self, examples: Examples, y: Doubles, rounds: int) -> None:
        examples.set_column(b"label", y)
        self._examples, self._handle = examples, c_void_p()  # LightGBM's booster points into them
        _call("BoosterCreate", examples.handle, examples.settings, byref(self._handle))
        weakref.finalize(self, _call, "BoosterFree", self._handle)
        for _ in range(rounds):
            _call("BoosterUpdateOneIter", self._handle, byref(c_int()))

    def predict(self, x: Floats2) -> Doubles:
        sums, which = np.zeros(len(x)), (_PLAIN_PREDICTION, *_EVERY_ROUND)
        _call("BoosterPredictForMat", self._handle, *_table(x), *which, b"num_threads=1", byref(c_int64()), sums.ctypes)
        return sums

    def count(self) -> int:
        """Of its trees. It is less than the rounds if no split was left to make."""
        _call("BoosterNumberOfTotalModel", self._handle, byref(count := c_int()))
        return count.value

    def roots(self) -> list[dict[str, Any]]:
        """Each tree as LightGBM describes it: a split that holds its two children, or a leaf."""
        room, needed = 0, c_int64(_USUAL_DUMP_BYTES)
        while room < needed.value:
            text = ctypes.create_string_buffer(room := needed.value)
            _call("BoosterDumpModel", self._handle, *_EVERY_ROUND, 0, c_int64(room), byref(needed), text)
        return [tree["tree_structure"] for tree in json.loads(text.value)["tree_info"]]


def boost(x: Floats2, y: Doubles, weights: Doubles | None, rounds: int, **settings: Any) -> Booster:
    """For examples that serve once."""
    return Booster(Examples(x, weights, **settings), y, rounds)
