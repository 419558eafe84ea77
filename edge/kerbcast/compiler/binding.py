"""The two decorators that kernels use. A kernel runs from the module compiled ahead, or else by the JIT."""

import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Generic, ParamSpec, TypeVar

from kerbcast.compiler import registry
from kerbcast.compiler.extension import compiled_module

_P = ParamSpec("_P")
_R = TypeVar("_R")
_lock = threading.Lock()


class Kernel(Generic[_P, _R]):
    """A function that Python calls, bound to machine code on its first call."""

    def __init__(self, function: Callable[_P, _R]) -> None:
        update_wrapper(self, function)
        self.function = function
        self._bound: Callable[_P, _R] | None = None

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        return (self._bound or self._bind())(*args, **kwargs)

    def _bind(self) -> Callable[_P, _R]:
        with _lock:
            if self._bound is None and (module := compiled_module()):
                self._bound = getattr(module, registry.export_name(self.function))
            if self._bound is None:
                from kerbcast.compiler.cache import compile_cached  # imports numba, which a compiled box never needs

                self._bound = compile_cached(self.function)
            return self._bound


def kernel(function: Callable[_P, _R]) -> Kernel[_P, _R]:
    """Mark a function that Python calls. Its annotations give its numba signature."""
    registry.ENTRY_POINTS.append(function)
    return Kernel(function)


def inner(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Mark a function that only kernels call."""
    registry.INNER.append(function)
    return function
