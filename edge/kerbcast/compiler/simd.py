"""A dot product in a fixed order, which compiled code runs as vector instructions."""

from kerbcast.arrays import Doubles

VECTOR_WIDTH = 16


def vector_dot(left: Doubles, right: Doubles, blocks: int) -> float:
    """The product of the first ``blocks * VECTOR_WIDTH`` values, as VECTOR_WIDTH running sums, then added by halves.

    Compiled code uses the twin in simd_llvm.py. The order is fixed, so every processor gives the same bits.
    """
    sums = [0.0] * VECTOR_WIDTH
    for i in range(blocks * VECTOR_WIDTH):
        sums[i % VECTOR_WIDTH] += left[i] * right[i]
    while half := len(sums) // 2:
        sums = [sums[i] + sums[half + i] for i in range(half)]
    return sums[0]
