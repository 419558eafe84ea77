"""The tracks that follow the readings: gaps filled, the residual from the profile, and its decaying means."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.compiler.binding import kernel
from kerbcast.kernels.layout import (
    DAILY,
    EXPECTED,
    FAST,
    FILLED,
    MEDIUM,
    NOISE,
    RESIDUAL,
    VALUE,
    View,
    next_mean,
    to_working,
)


class Decay(NamedTuple):
    """What one interval leaves of each running mean. The first four are in the order of their tracks."""

    fast: float
    medium: float
    slow: float
    daily: float
    noise: float
    while_missing: float  # of the residual that stands in for a missing reading


_HALF_LIVES_S = Decay(fast=900, medium=5400, slow=21_600, daily=86_400, noise=2700, while_missing=10_800)


def decay_for(interval_s: int) -> Decay:
    return Decay(*(0.5 ** (interval_s / half_life) for half_life in _HALF_LIVES_S))


@kernel
def follow(view: View, first: int, last: int, decay: Decay, units: int) -> None:
    """Derive these tracks at positions ``first`` to ``last``, each from the position before."""
    tracks = view.tracks
    for position in range(first, last + 1):
        before = position - 1
        expected = tracks[EXPECTED, position]
        guess = decay.while_missing * (
            0.4 * tracks[RESIDUAL, before] + 0.3 * (tracks[FAST, before] + tracks[MEDIUM, before])
        )
        noise = tracks[NOISE, before]
        if math.isnan(tracks[VALUE, position]):
            filled = max(expected + guess, to_working(0.0, units))
        else:
            filled = to_working(tracks[VALUE, position], units)
            noise = decay.noise * noise + (1 - decay.noise) * abs(filled - expected - guess)
        tracks[FILLED, position] = filled
        residual = float(np.float64(tracks[FILLED, position]) - expected)
        tracks[RESIDUAL, position] = residual
        tracks[NOISE, position] = noise if noise > 1e-20 else 0.0
        for track in range(FAST, DAILY + 1):
            tracks[track, position] = next_mean(float(np.float64(tracks[track, before])), decay[track - FAST], residual)
        if not position & ((1 << view.stride_bits) - 1):
            row = position >> view.stride_bits
            view.means[row, 0], view.means[row, 1] = tracks[FAST, position], tracks[MEDIUM, position]
