"""From the members' columns to a published forecast, and the score kept of it afterwards."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Doubles3, Floats2, Floats3, Ints, Ints2
from kerbcast.kernels.binding import inner, kernel
from kerbcast.kernels.layout import EXPECTED, FAST, RESIDUAL, SPREAD, View, from_working, to_working

# How a column is restated for the trees: as it is, relative to the blend in scales, or in scales.
AS_IS, LEVEL, SIZE = range(3)
POINT, LOWER, UPPER = range(3)
NARROWEST = 0.02  # half-width, in scales
_UNHEARD_OF = 12.0  # spreads from the profile


class Blend(NamedTuple):
    roles: Ints
    votes: Doubles2  # for each horizon, each column's weight in the blend
    spreads: Doubles2  # and in the scale of its error
    carry: Doubles  # for each horizon, how much of an unheard-of residual lasts; 0 leaves it to the members
    floor: float


@inner
def _novelty(view: View, origin: int) -> float:
    """Near 1 after two readings far to one side of the profile. Members drawn from past days cannot follow there."""
    now, before = view.tracks[RESIDUAL, origin], view.tracks[RESIDUAL, origin - 1]
    away = max(min(now, before), min(-now, -before), 0.0) / (_UNHEARD_OF * view.tracks[SPREAD, origin])
    return float(1 - 1 / (1 + away * away * away * away))


@kernel
def blend(view: View, origins: Ints, mix: Blend, table: Floats3) -> None:
    """Write the blend and its scale to the table's last two columns, and restate the others for the trees."""
    columns = len(mix.roles)
    for n in range(len(origins)):
        for h in range(len(view.steps)):
            row, target = table[n, h], origins[n] + view.steps[h]
            total = weight = 0.0
            scale = mix.floor
            for c in range(columns):
                absent = math.isnan(row[c])
                if mix.votes[h, c] and not absent:
                    total += mix.votes[h, c] * row[c]
                    weight += mix.votes[h, c]
                if mix.spreads[h, c]:
                    scale += mix.spreads[h, c] * (view.tracks[SPREAD, target] if absent else abs(row[c]))
            stand_in = view.tracks[EXPECTED, target] + view.tracks[FAST, origins[n]]  # if every member sits out
            base = total / weight if weight > 0 else stand_in
            if mix.carry[h]:
                lasting = view.tracks[EXPECTED, target] + mix.carry[h] * view.tracks[RESIDUAL, origins[n]]
                base += _novelty(view, origins[n]) * (lasting - base)
            for c in range(columns):
                if mix.roles[c] != AS_IS:
                    row[c] = (row[c] - (base if mix.roles[c] == LEVEL else 0.0)) / scale
            row[columns], row[columns + 1] = base, scale


class Ledger(NamedTuple):
    due: Ints2  # by target modulo the reach, and horizon: the target, counted from the bundle's first interval
    issued: Doubles3  # the same: POINT, LOWER, UPPER, as published
    stretch: Doubles2  # for each horizon, the factors on the lower and the upper half-width
    score: Doubles2  # for each horizon, decaying sums of the count, absolute error and hits
    tail: float
    rate: float
    memory: float
    units: int


@kernel
def issue(
    table: Floats3, offsets: Floats2, steps: Ints, origin: int, ledger: Ledger, widening: float, out: Doubles2
) -> None:
    """``offsets`` are the blend's correction and both half-widths, in scales. ``out`` is in the reading's units."""
    columns = table.shape[2]
    for h in range(len(steps)):
        base, scale = 1.0 * table[0, h, columns - 2], 1.0 * table[0, h, columns - 1]
        point = base + scale * offsets[h, POINT]
        below = max(offsets[h, LOWER], NARROWEST) * ledger.stretch[h, 0]
        above = max(offsets[h, UPPER], NARROWEST) * ledger.stretch[h, 1]
        row = (origin + steps[h]) % len(ledger.due)
        ledger.due[row, h] = origin + steps[h]
        for c in range(3):
            working = point + scale * widening * (0.0 if c == POINT else -below if c == LOWER else above)
            value = from_working(working, ledger.units) if math.isfinite(working) else 0.0
            out[h, c] = ledger.issued[row, h, c] = np.rint(min(value, 1e9) * 1000) / 1000


@kernel
def settle(ledger: Ledger, target: int, value: float, watched: int) -> float:
    """Score the forecasts of a reading, and move each tail towards its share of misses.

    Returns how far the reading is outside horizon ``watched``'s band, in widths of that side: negative below it.
    """
    row, excess = target % len(ledger.due), 0.0
    for h in range(ledger.due.shape[1]):
        if ledger.due[row, h] != target:
            continue
        point, lower, upper = ledger.issued[row, h, POINT], ledger.issued[row, h, LOWER], ledger.issued[row, h, UPPER]
        for side in range(2):
            missed = value > upper if side else value < lower
            moved = ledger.stretch[h, side] * (1 + ledger.rate * (missed - ledger.tail))
            ledger.stretch[h, side] = min(max(moved, 0.4), 4.0)
        ledger.score[h, 0] = ledger.memory * ledger.score[h, 0] + 1
        ledger.score[h, 1] = ledger.memory * ledger.score[h, 1] + abs(value - point)
        ledger.score[h, 2] = ledger.memory * ledger.score[h, 2] + (lower <= value <= upper)
        if h == watched and not lower <= value <= upper:
            bound = to_working(upper if value > upper else lower, ledger.units)
            width = abs(bound - to_working(point, ledger.units))
            excess = (to_working(value, ledger.units) - bound) / max(width, 1e-3)
    return excess
