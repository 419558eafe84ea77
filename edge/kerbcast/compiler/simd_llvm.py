"""``simd.vector_dot`` as vector instructions. Without fastmath, LLVM may not reorder a sum to vectorise it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from kerbcast.compiler.simd import VECTOR_WIDTH, vector_dot


def _typer(_: Any) -> Any:
    return lambda left, right, blocks: types.float64 if left.layout == right.layout == "C" else None


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = ir.VectorType(ir.DoubleType(), VECTOR_WIDTH)
    starts = [
        builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer())
        for kind, array in zip(signature.args[:2], arguments, strict=False)
    ]
    running = cgutils.alloca_once_value(builder, vector([0.0] * VECTOR_WIDTH))
    with cgutils.for_range(builder, arguments[2]) as block:
        left, right = (builder.load(builder.gep(start, [block.index]), align=8) for start in starts)
        builder.store(builder.fadd(builder.load(running), builder.fmul(left, right)), running)
    sums = builder.load(running)
    while half := sums.type.count // 2:
        masks = (ir.VectorType(ir.IntType(32), half)(list(range(first, first + half))) for first in (0, half))
        sums = builder.fadd(*(builder.shuffle_vector(sums, sums, mask) for mask in masks))
    return builder.extract_element(sums, ir.IntType(32)(0))


def register() -> None:
    type_callable(vector_dot)(_typer)
    lower_builtin(vector_dot, types.Array, types.Array, types.int64)(_generate)
