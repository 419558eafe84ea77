"""From the members' columns to a published forecast, what goes with it, and the score kept of it afterwards."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Doubles3, Floats2, Floats3, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels.layout import EXPECTED, FAST, FILLED, RESIDUAL, SPREAD, View, from_working, to_working

# How a column is restated for the trees: as it is, relative to the blend in scales, or in scales.
AS_IS, RELATIVE, SIZE = range(3)
BASE, SCALE = -2, -1  # the table's last two columns: the blend, and the likely size of its error
COUNT, ERROR, HITS = range(3)  # columns of Ledger.score
POINT, LOWER, UPPER = range(3)
_BELOW, _ABOVE = range(2)  # columns of Ledger.stretch
IN_BASE, IN_REGIME = range(2)  # rows of the knots of a map between regimes
LARGEST = 1e9  # that a forecast or a bound can be
NARROWEST = 0.02  # half-width, in scales
_EXTREME = 12.0  # a residual of this many spreads is beyond what past days can explain

_NEIGHBOURS_SHARE = 0.2  # of the chance; a few dozen trajectories are a noisy witness
_KEPT_OF_GAP = 0.6  # of how far the present reading lies from a neighbour's, in the path that follows it
_LEAST_WIDTH = 1e-6


class Blend(NamedTuple):
    """How the members' columns combine into one forecast and the likely size of its error."""

    roles: Ints
    votes: Doubles2  # for each horizon, each column's weight in the blend
    spreads: Doubles2  # and in the scale of its error
    carry: Doubles  # for each horizon, the share of an extreme residual that is carried forward; 0 for none
    floor: float


@inner
def _extremeness(view: View, origin: int) -> float:
    """Near 1 after two readings far to one side of the profile. Members drawn from past days cannot follow there."""
    now, before = view.tracks[RESIDUAL, origin], view.tracks[RESIDUAL, origin - 1]
    away = max(min(now, before), min(-now, -before), 0.0) / (_EXTREME * view.tracks[SPREAD, origin])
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
                base += _extremeness(view, origins[n]) * (lasting - base)
            for c in range(columns):
                if mix.roles[c] != AS_IS:
                    row[c] = (row[c] - (base if mix.roles[c] == RELATIVE else 0.0)) / scale
            row[columns], row[columns + 1] = base, scale


class Ledger(NamedTuple):
    """The forecasts that await their readings, and what their errors have taught the band so far."""

    due: Ints2  # by target modulo the reach, and horizon: the target, counted from the bundle's first interval
    issued: Doubles3  # the same: POINT, LOWER, UPPER, as published
    stretch: Doubles2  # for each horizon, the factors on the lower and the upper half-width
    score: Doubles2  # for each horizon, decaying sums of the count, absolute error and hits
    recent: Doubles  # COUNT and ERROR over all horizons, since the owner last cleared them
    tail: float  # the share of readings that should fall beyond each side of the band
    rate: float  # how far one miss moves a stretch
    memory: float  # what one interval leaves of the scores
    units: int


class Adjustment(NamedTuple):
    """What is done to a forecast on its way out. Its limits are in the base regime."""

    widening: float  # of the band, while readings are missing
    reaches_zero: bool  # the band starts at 0, as the road may be closed
    knots: Doubles2  # the map from the base regime to the present one; empty for none
    least: float = 0.0  # that a band may reach
    most: float = math.inf
    least_value: float = 0.0  # that a forecast may be
    most_value: float = math.inf


@inner
def into_regime(knots: Doubles2, value: float) -> float:
    for i in range(1, knots.shape[1]):
        if value <= knots[IN_BASE, i] or i == knots.shape[1] - 1:
            share = (value - knots[IN_BASE, i - 1]) / (knots[IN_BASE, i] - knots[IN_BASE, i - 1])
            return float(knots[IN_REGIME, i - 1] + share * (knots[IN_REGIME, i] - knots[IN_REGIME, i - 1]))
    return value


@inner
def possible(centre: float, units: int, adjust: Adjustment) -> float:
    """A forecast in working units, held to what the road can do."""
    return min(max(centre, to_working(adjust.least_value, units)), to_working(adjust.most_value, units))


@inner
def as_read(centre: float, offset: float, units: int, adjust: Adjustment) -> float:
    """A forecast as the detector would read it, or a bound that lies ``offset`` from it. Both are in working units.

    Every number that is published passes through here, so that none is impossible.
    """
    value = from_working(possible(centre, units, adjust) + offset, units)
    return min(into_regime(adjust.knots, min(max(value, adjust.least), adjust.most)), LARGEST)


@kernel
def issue(
    table: Floats3, offsets: Floats2, steps: Ints, origin: int, ledger: Ledger, adjust: Adjustment, out: Doubles2
) -> None:
    """``offsets`` are the blend's correction and both half-widths, in scales. ``out`` is in the reading's units."""
    columns = table.shape[2]
    for h in range(len(steps)):
        base, scale = 1.0 * table[0, h, columns + BASE], 1.0 * table[0, h, columns + SCALE]
        point = base + scale * offsets[h, POINT]
        below = max(offsets[h, LOWER], NARROWEST) * ledger.stretch[h, _BELOW]
        above = max(offsets[h, UPPER], NARROWEST) * ledger.stretch[h, _ABOVE]
        row = (origin + steps[h]) % len(ledger.due)
        ledger.due[row, h] = origin + steps[h]
        for c in range(3):
            offset = scale * adjust.widening * (0.0 if c == POINT else -below if c == LOWER else above)
            value = as_read(point, offset, ledger.units, adjust) if math.isfinite(point + offset) else 0.0
            value = 0.0 if c == LOWER and adjust.reaches_zero else value
            out[h, c] = ledger.issued[row, h, c] = np.rint(value * 1000) / 1000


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
        ledger.score[h, COUNT] = ledger.memory * ledger.score[h, COUNT] + 1
        ledger.score[h, ERROR] = ledger.memory * ledger.score[h, ERROR] + abs(value - point)
        ledger.score[h, HITS] = ledger.memory * ledger.score[h, HITS] + (lower <= value <= upper)
        ledger.recent[COUNT] += 1
        ledger.recent[ERROR] += abs(value - point)
        if h == watched and not lower <= value <= upper:
            bound = to_working(upper if value > upper else lower, ledger.units)
            width = abs(bound - to_working(point, ledger.units))
            excess = (to_working(value, ledger.units) - bound) / max(width, 1e-3)
    return excess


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
