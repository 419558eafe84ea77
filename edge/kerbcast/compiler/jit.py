"""Compiling a kernel with numba, with the signature that its annotations give, and its sums as vector instructions.

Without fastmath, LLVM may not reorder a sum to vectorise it. So the sums of ``simd.py`` have twins here, in LLVM's own
terms. That saves over a tenth of a reading's CPU, against the best plain numba loops that keep the order fixed.
"""

import typing
from contextlib import suppress
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from kerbcast.compiler.linking import OPTIONS, make_callable
from kerbcast.compiler.registry import INNER, UNLOCKED, Function
from kerbcast.compiler.simd import RUN_WIDTH, VECTOR_WIDTH, vector_dot, weighted_gaps


def _unpack(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array as a pointer to its first value."""
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _dot_typer(_: Any) -> Any:
    return lambda left, right, blocks: types.float64 if left.layout == right.layout == "C" else None


def _dot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = ir.VectorType(ir.DoubleType(), VECTOR_WIDTH)
    *arrays, blocks = _unpack(context, builder, signature, arguments)
    starts = [builder.bitcast(array, vector.as_pointer()) for array in arrays]
    running = cgutils.alloca_once_value(builder, vector([0.0] * VECTOR_WIDTH))
    with cgutils.for_range(builder, blocks) as block:
        left, right = (builder.load(builder.gep(start, [block.index]), align=8) for start in starts)
        builder.store(builder.fadd(builder.load(running), builder.fmul(left, right)), running)
    sums = builder.load(running)
    while half := sums.type.count // 2:
        masks = (ir.VectorType(ir.IntType(32), half)(list(range(first, first + half))) for first in (0, half))
        sums = builder.fadd(*(builder.shuffle_vector(sums, sums, mask) for mask in masks))
    return builder.extract_element(sums, ir.IntType(32)(0))


_GAPS = types.void(types.float32[:, ::1], types.int64, types.int64[::1], *[types.float64[::1]] * 3)


def _gaps_typer(_: Any) -> Any:
    return lambda tracks, first, places, query, weights, out: _GAPS


def _gaps(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    floats, doubles = (ir.VectorType(kind, RUN_WIDTH) for kind in (ir.FloatType(), ir.DoubleType()))
    tracks, first, places, query, weights, out = _unpack(context, builder, signature, arguments)
    terms = context.make_array(signature.args[2])(context, builder, arguments[2]).nitems
    running = cgutils.alloca_once_value(builder, doubles([0.0] * RUN_WIDTH))

    def in_every_lane(array: Any, index: Any) -> Any:
        lane = builder.insert_element(doubles(None), builder.load(builder.gep(array, [index])), ir.IntType(32)(0))
        return builder.shuffle_vector(lane, lane, ir.VectorType(ir.IntType(32), RUN_WIDTH)(None))

    with cgutils.for_range(builder, terms) as term:
        start = builder.gep(tracks, [builder.add(first, builder.load(builder.gep(places, [term.index])))])
        values = builder.fpext(builder.load(builder.bitcast(start, floats.as_pointer()), align=4), doubles)
        gap = builder.fsub(in_every_lane(query, term.index), values)
        square = builder.fmul(builder.fmul(in_every_lane(weights, term.index), gap), gap)
        builder.store(builder.fadd(builder.load(running), square), running)
    builder.store(builder.load(running), builder.bitcast(out, doubles.as_pointer()), align=8)
    return context.get_dummy_value()


def register() -> None:
    type_callable(vector_dot)(_dot_typer)
    lower_builtin(vector_dot, types.Array, types.Array, types.int64)(_dot)
    type_callable(weighted_gaps)(_gaps_typer)
    lower_builtin(weighted_gaps, *_GAPS.args)(_gaps)


register()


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
        make_callable(function)
    if numba.config.DISABLE_JIT:
        return kernel
    compiled = numba.njit(cache=cache, nogil=kernel in UNLOCKED, **OPTIONS)(kernel)
    _spare_the_compiler(compiled)
    compiled.compile(signature(kernel))
    compiled.disable_compile()
    return compiled
