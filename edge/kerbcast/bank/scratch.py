"""Scratch space that series share, to save memory.

It is safe only because a kernel holds Python's global lock from start to end, and nothing reads scratch space after the
call that wrote it. A result that is needed later goes in an array of the series' own.
"""

import threading
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

_arrays: "WeakValueDictionary[tuple[object, ...], NDArray[Any]]" = WeakValueDictionary()


def scratch(use: str, shape: int | tuple[int, ...], dtype: type = np.float64) -> NDArray[Any]:
    """``use`` keeps apart arrays that one kernel needs at the same time."""
    key = (threading.get_ident(), use, shape, dtype)
    if (array := _arrays.get(key)) is None:
        array = _arrays[key] = np.zeros(shape, dtype)
    return array
