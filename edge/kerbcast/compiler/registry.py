"""What the kernels' decorators have registered, and what went wrong in compiling it."""

from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]

ENTRY_POINTS: list[Function] = []
"""The kernels that Python calls."""
UNLOCKED: list[Function] = []
"""Those of them that only training calls. They let go of Python's global lock while they run."""
INNER: list[Function] = []
"""The functions that only kernels call."""
faults: list[str] = []
"""Problems with compiled code or its cache, for the box's status."""


def export_name(function: Function) -> str:
    """A kernel's name in the compiled module and in the cache, such as ``profile_expect``."""
    return f"{function.__module__.rpartition('.')[2]}_{function.__name__}"


def report(fault: str) -> None:
    if fault not in faults:
        faults.append(fault)
