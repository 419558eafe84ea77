"""Letting kernels call the ``inner`` functions, which are optimised once, as part of each kernel.

With ``register_jitable``, numba optimises every function and makes machine code of it, then does both again in each of
its callers, and starts afresh when a caller's options differ. Here each is only translated to LLVM's language, once for
each set of argument types. That nearly halves the time of a first run.
"""

import inspect
from functools import cache
from typing import Any

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

from kerbcast.compiler.registry import Function

# Without numba's reference-counting runtime, a kernel that tries to allocate does not compile.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _ForLinking(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is linked into kernels and never run alone. A numba with other names for these steps is only slower."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        return

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _translated(function: Function, argument_types: tuple[Any, ...]) -> Any:
    options = OPTIONS | {"nopython": True, "no_cpython_wrapper": True}
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), options)
    flags.no_compile = True
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _ForLinking(cpu_target.target_context.codegen(), function.__name__)
    return compiler.compile_extra(*contexts, function, argument_types, None, flags, {}, library)


@cache
def make_callable(function: Function) -> None:
    """Teach numba the types that a call of this function gives, and the code that makes the call."""

    def typed(*argument_types: Any) -> Any:
        return _translated(function, tuple(map(types.unliteral, argument_types))).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        translated = _translated(function, signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, arguments)

    typed.pysig = inspect.signature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda _: typed)
    lower_builtin(function, types.VarArg(types.Any))(call)
