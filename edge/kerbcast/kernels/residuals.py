"""The tracks that follow the readings: gaps filled, the residual from the profile, and its decaying means."""

import math

from kerbcast.arrays import Doubles, Floats2
from kerbcast.kernels.binding import kernel
from kerbcast.kernels.layout import DAILY, EXPECTED, FAST, FILLED, MEDIUM, NOISE, RESIDUAL, VALUE, to_working

HALF_LIVES_S = (900, 5400, 21_600, 86_400, 2700, 10_800)
"""Of FAST, MEDIUM, SLOW, DAILY and NOISE, and of the residual while readings are missing."""


@kernel
def follow(tracks: Floats2, first: int, last: int, keep: Doubles, units: int) -> None:
    """``keep`` is what one interval leaves of each of HALF_LIVES_S."""
    for position in range(first, last + 1):
        before = position - 1
        expected = tracks[EXPECTED, position]
        guess = keep[5] * (0.4 * tracks[RESIDUAL, before] + 0.3 * (tracks[FAST, before] + tracks[MEDIUM, before]))
        noise = tracks[NOISE, before]
        if math.isnan(tracks[VALUE, position]):
            filled = max(expected + guess, to_working(0.0, units))
        else:
            filled = to_working(tracks[VALUE, position], units)
            noise = keep[4] * noise + (1 - keep[4]) * abs(filled - expected - guess)
        residual = filled - expected
        tracks[FILLED, position] = filled
        tracks[RESIDUAL, position] = residual
        tracks[NOISE, position] = noise if noise > 1e-20 else 0.0
        for track in range(FAST, DAILY + 1):
            mean = keep[track - FAST] * tracks[track, before] + (1 - keep[track - FAST]) * residual
            tracks[track, position] = mean if abs(mean) > 1e-20 else 0.0  # denormals are slow
