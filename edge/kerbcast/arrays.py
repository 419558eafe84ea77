"""Array types, and the scratch space that series share. A kernel's numba signature is read from these types.

Sharing scratch space saves memory. It is safe only because a kernel holds Python's global lock from start to end, and
nothing reads scratch space after the call that wrote it. A result that is needed later goes in an array of the series'
own. The few kernels that let go of the lock are given a copy.
"""

import threading
from typing import Annotated, Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = Annotated[NDArray[np.float32], "float32[::1]"]
Floats2: TypeAlias = Annotated[NDArray[np.float32], "float32[:, ::1]"]
Floats3: TypeAlias = Annotated[NDArray[np.float32], "float32[:, :, ::1]"]
Columns: TypeAlias = Annotated[NDArray[np.float32], "float32[:, :, :]"]
"""Some columns of a table indexed by origin, horizon and column."""
Doubles: TypeAlias = Annotated[NDArray[np.float64], "float64[::1]"]
Doubles2: TypeAlias = Annotated[NDArray[np.float64], "float64[:, ::1]"]
Doubles3: TypeAlias = Annotated[NDArray[np.float64], "float64[:, :, ::1]"]
Doubles4: TypeAlias = Annotated[NDArray[np.float64], "float64[:, :, :, ::1]"]
Ints: TypeAlias = Annotated[NDArray[np.int64], "int64[::1]"]
Ints2: TypeAlias = Annotated[NDArray[np.int64], "int64[:, ::1]"]
Bytes: TypeAlias = Annotated[NDArray[np.uint8], "uint8[::1]"]
Indices: TypeAlias = Annotated[NDArray[np.uint32], "uint32[::1]"]
"""Unsigned, which spares a kernel the test for a negative index."""
Indices2: TypeAlias = Annotated[NDArray[np.uint32], "uint32[:, ::1]"]
Positions2: TypeAlias = Annotated[NDArray[np.int32], "int32[:, ::1]"]

_CACHE_LINE_BYTES = 64
_arrays: "WeakValueDictionary[tuple[object, ...], NDArray[Any]]" = WeakValueDictionary()


def scratch(use: str, shape: int | tuple[int, ...], dtype: type = np.float64) -> NDArray[Any]:
    """``use`` keeps apart arrays that one kernel needs at the same time."""
    key = (threading.get_ident(), use, shape, dtype)
    if (array := _arrays.get(key)) is None:
        array = _arrays[key] = _aligned_zeros(shape, dtype)
    return array


def _aligned_zeros(shape: int | tuple[int, ...], dtype: type) -> NDArray[Any]:
    """It begins at a cache line. A vector instruction that straddles two lines takes up to twice as long."""
    room = np.zeros(np.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, room, offset=-room.ctypes.data % _CACHE_LINE_BYTES)
