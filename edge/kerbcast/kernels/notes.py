"""What goes with a forecast in its message: the usual readings, and the chance of passing a limit."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels.layout import EXPECTED, FILLED, View
from kerbcast.kernels.stack import LOWER, POINT, UPPER, Adjustment, as_read

_NEIGHBOURS_SHARE = 0.2  # of the chance; a few dozen trajectories are a noisy witness
_KEPT_OF_GAP = 0.6  # of how far the present reading lies from a neighbour's, in the path that follows it
_LEAST_WIDTH = 1e-6


class Question(NamedTuple):
    """Will a reading pass this limit within so many intervals?"""

    limit: float  # as the detector reads it
    edge: float  # the same in the base regime, in working units
    sign: int  # -1 for below it, and 1 for above
    steps: int
    horizons: int  # how many of the forecast's lie within those steps
    band: float  # the band's half-width, in scales of the t distribution


@kernel
def usual(view: View, origin: int, steps: Ints, units: int, adjust: Adjustment, out: Doubles) -> None:
    """The profile at some steps from a position, as the detector would read it, to two decimals."""
    for i in range(len(out)):
        out[i] = np.rint(100 * as_read(1.0 * view.tracks[EXPECTED, origin + steps[i]], 0.0, units, adjust)) / 100


@inner
def t3_below(x: float) -> float:
    """The distribution function of Student's t with three degrees of freedom."""
    u = x / math.sqrt(3.0)
    return 0.5 + (u / (1 + u * u) + math.atan(u)) / math.pi


@kernel
def chance(view: View, origin: int, rows: Doubles2, nearest: Ints, question: Question) -> float:
    """``rows`` are the forecast from the origin, and ``nearest`` the positions of its neighbours."""
    by_band, passed = 0.0, 0
    for h in range(question.horizons):
        value = rows[h, POINT]
        width = value - rows[h, LOWER] if question.limit < value else rows[h, UPPER] - value
        in_scales = question.sign * (value - question.limit) * question.band / max(width, _LEAST_WIDTH)
        by_band = max(by_band, t3_below(in_scales))
    for start in nearest:
        edge = question.edge - _KEPT_OF_GAP * (view.tracks[FILLED, origin] - view.tracks[FILLED, start])
        for position in range(start + 1, min(start + question.steps, origin) + 1):
            if question.sign * (view.tracks[FILLED, position] - edge) > 0:
                passed += 1
                break
    return by_band + _NEIGHBOURS_SHARE * (passed / len(nearest) - by_band) if len(nearest) else by_band
