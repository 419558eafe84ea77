"""Array types. A kernel's numba signature is read from these annotations."""

from typing import Annotated, TypeAlias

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
