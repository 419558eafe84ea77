"""Compiling a kernel with numba, with the signature that its annotations give."""

import typing
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

from kerbcast.compiler import simd_llvm
from kerbcast.compiler.registry import INNER, Function

# Without numba's reference-counting runtime, a kernel that tries to allocate does not compile.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_registered: set[Callable[..., Any]] = set()
simd_llvm.register()


def _numba_type(annotation: Any) -> Any:
    if typing.get_origin(annotation) is typing.Annotated:
        return numba.core.sigutils._parse_signature_string(annotation.__metadata__[0])
    if hasattr(annotation, "_fields"):
        fields = [_numba_type(hint) for hint in annotation.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, annotation)
    return {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}[annotation]


def signature(kernel: Function) -> Any:
    *arguments, result = (_numba_type(hint) for hint in kernel.__annotations__.values())
    return result(*arguments)


def _spare_the_compiler(compiled: Any) -> None:
    """Skip the step in which numba, before it reads its cache, loads all its registries and builds its runtime.

    That is a fifth of the service's memory, and kernels link to none of it. A cache miss still loads what it needs, and
    a numba without these private names is left as it is.
    """
    with suppress(AttributeError):
        compiled._cache.load_overload = compiled._cache._load_overload


def dispatcher(kernel: Function, cache: bool = False) -> Any:
    """Compile a kernel for its one signature. With ``cache``, numba reads and writes its own cache folder."""
    for function in INNER:
        if function not in _registered:
            register_jitable(**_OPTIONS)(function)
            _registered.add(function)
    if numba.config.DISABLE_JIT:
        return kernel
    compiled = numba.njit(cache=cache, **_OPTIONS)(kernel)
    _spare_the_compiler(compiled)
    compiled.compile(signature(kernel))
    compiled.disable_compile()
    return compiled
