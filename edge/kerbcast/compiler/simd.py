"""Sums in a fixed order, which compiled code runs as vector instructions, through their twins in jit.py."""

from kerbcast.arrays import Doubles, Floats2, Ints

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


def weighted_gaps(tracks: Floats2, first: int, places: Ints, query: Doubles, weights: Doubles, out: Doubles) -> None:
    """Weighted squared distances from a query to what lies at RUN_WIDTH positions in a row, from ``first`` on.

    The query's values are compared with those that lie ``places`` after a position, counting through the tracks.
    """
    for k in range(RUN_WIDTH):
        out[k] = 0.0
        for i, place in enumerate(places):
            gap = query[i] - tracks.flat[first + k + place]
            out[k] += weights[i] * gap * gap
