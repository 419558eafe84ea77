"""Sums in a fixed order, which compiled code runs as vector instructions, through their twins in simd_llvm.py."""

from kerbcast.arrays import Doubles, Floats

VECTOR_WIDTH = 16
RUN_WIDTH = 8


def vector_dot(left: Doubles, right: Doubles, blocks: int) -> float:
    """The product of the first ``blocks * VECTOR_WIDTH`` values, as VECTOR_WIDTH running sums, then added by halves.

    The order is fixed, so every processor gives the same bits.
    """
    sums = [0.0] * VECTOR_WIDTH
    for i in range(blocks * VECTOR_WIDTH):
        sums[i % VECTOR_WIDTH] += left[i] * right[i]
    while half := len(sums) // 2:
        sums = [sums[i] + sums[half + i] for i in range(half)]
    return sums[0]


def weighted_gaps(
    track: Floats, first: int, query: Doubles, weights: Doubles, last_track: Floats, last: int, lags: int, out: Doubles
) -> None:
    """Weighted squared distances from ``query`` to RUN_WIDTH trajectories, which start at ``first``, ``first + 1``...

    Each is ``lags`` values of ``track``, and then one of ``last_track``, from ``last`` on.
    """
    for k in range(RUN_WIDTH):
        out[k] = 0.0
        for i in range(lags + 1):
            gap = query[i] - (track[first + k + i] if i < lags else last_track[last + k])
            out[k] += weights[i] * gap * gap
