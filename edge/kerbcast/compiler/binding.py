"""The decorators that kernels use. A kernel runs from the module compiled ahead, or else by the JIT."""

import threading
from collections.abc import Callable
from functools import update_wrapper
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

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
        self._run: Callable[_P, _R] = self._bind_and_run

    if TYPE_CHECKING:

        def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R: ...

    else:
        __call__ = property(attrgetter("_run"))  # so a call reaches the machine code with no Python in between

    def _bind_and_run(self, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _lock:
            if self._run == self._bind_and_run:
                self._run = self._machine_code()
        return self._run(*args, **kwargs)

    def _machine_code(self) -> Any:
        if module := compiled_module():
            return getattr(module, registry.export_name(self.function))
        from kerbcast.compiler.cache import compile_cached  # imports numba, which a compiled box never needs

        return compile_cached(self.function)


def kernel(function: Callable[_P, _R]) -> Kernel[_P, _R]:
    """Mark a function that Python calls. Its annotations give its numba signature."""
    registry.ENTRY_POINTS.append(function)
    return Kernel(function)


def unlocked_kernel(function: Callable[_P, _R]) -> Kernel[_P, _R]:
    """Mark a long kernel of training. Other threads run meanwhile, so it must be given no shared scratch space."""
    registry.UNLOCKED.append(function)
    return kernel(function)


def inner(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Mark a function that only kernels call."""
    registry.INNER.append(function)
    return function
