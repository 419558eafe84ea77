"""The day's curve from its components (see ``methods/day_curve.py``), and lines of forecasts for every interval ahead.

A *line* is a row with a value for each interval. Three lines make a forecast: POINT is its centre, and LOWER and UPPER
are how far the band reaches below and above that. All are in working units until ``to_readings``.
"""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels.algebra import cholesky, dot, solve
from kerbcast.kernels.layout import (
    EXPECTED,
    FILLED,
    SPREAD,
    START,
    VALUE,
    View,
    day_of,
    position_of,
    slot_of,
    to_working,
)
from kerbcast.kernels.stack import LOWER, POINT, UPPER, Adjustment, as_read, possible

CLIP = 3.0  # spreads; an incident says little about the next day
SIZE, SLOT = 3, 4  # rows that ``rest_of_day`` writes, after the three lines
REST_ROWS = 5

_LEAST_WIDTH = 1e-9
_HANDOVER_S = (7200, 10_800, 10_800)
"""Where one forecast ends, its gap to the next falls to 1/e in this time: for the centre, and each side of the band."""


class Curve(NamedTuple):
    """A fitted model, what it has worked out for the day in hand, and its scratch space."""

    residual: bool  # whether it models the residual from the profile, in spreads, or else the readings
    mean: Doubles
    components: Doubles2
    lags: Doubles2  # for each component, the weight of its score on each past day, yesterday first
    stiffness: Doubles  # for each component: the noise's variance over its score's
    carry: Doubles  # of the last hour's misfit, by lead
    narrowing: Doubles  # of the band, by lead, once the day has begun
    band: Doubles2  # by slot, how far the band reaches below and above, in sizes of the error
    stretch: Doubles  # the factor on each of those two, which misses have taught
    scores: Doubles  # the day's forecast scores, and then the mean of the evening before it
    work: Doubles2  # a row for each component and one more, as long as the longest day
    square: Doubles2  # two rows for each component and one more, by components


@inner
def _seen(view: View, curve: Curve, position: int) -> float:
    """A reading as the components see it."""
    value = float(np.float64(view.tracks[FILLED, position]))
    if curve.residual:
        value = min(max((value - view.tracks[EXPECTED, position]) / view.tracks[SPREAD, position], -CLIP), CLIP)
    return value


@kernel
def forecast_scores(view: View, day: int, curve: Curve) -> None:
    """From the days before."""
    count, row, hour = len(curve.components), curve.work[0], view.slots // 24
    for k in range(count + 1):
        curve.scores[k] = 0.0
    for lag in range(min(curve.lags.shape[1], day - day_of(view.days, view.warm))):
        for slot in range(view.slots):
            row[slot] = _seen(view, curve, position_of(view.days, day - 1 - lag, slot)) - curve.mean[slot]
        for k in range(count):
            curve.scores[k] += curve.lags[k, lag] * dot(curve.components[k], row, view.slots)
        for slot in range(view.slots - hour, view.slots if lag == 0 else 0):
            curve.scores[count] += row[slot] / hour


@inner
def _value(curve: Curve, scores: Doubles, slot: int) -> float:
    total = float(curve.mean[slot])
    for k in range(len(curve.components)):
        total += scores[k] * curve.components[k, slot]
    return total


@inner
def _revise(view: View, day: int, first: int, curve: Curve, scores: Doubles) -> int:
    """Gaussian conditioning of the scores on the day's readings before ``first``. Returns how many there were."""
    count, known = len(curve.components), 0
    products, factor, gaps = curve.square[:count], curve.square[count : 2 * count], curve.work[count]
    for position in range(view.days[day, START], first):
        if not math.isnan(view.tracks[VALUE, position]):
            slot = slot_of(view, day, position)
            gaps[known] = _seen(view, curve, position) - _value(curve, curve.scores, slot)
            for k in range(count):
                curve.work[k, known] = curve.components[k, slot]
            known += 1
    for k in range(count):
        scores[k] = dot(curve.work[k], gaps, known)
        for j in range(k + 1):
            products[k, j] = dot(curve.work[k], curve.work[j], known)
        products[k, k] += curve.stiffness[k]
    cholesky(products, count, 0.0, factor)
    solve(factor, count, scores)
    for k in range(count):
        scores[k] += curve.scores[k]
    return known


@kernel
def rest_of_day(view: View, day: int, first: int, curve: Curve, rest: Doubles2) -> None:
    """Forecast from position ``first`` to the end of its day, knowing only what came before.

    ``rest`` has a column for each of those intervals. Its rows get the three lines, the SIZE of the error, and the
    SLOT.
    """
    start, hour, scores = view.days[day, START], view.slots // 24, curve.square[2 * len(curve.components)]
    known = _revise(view, day, first, curve, scores)
    misfit = 0.0 if known else curve.scores[len(curve.components)] - _value(curve, scores, slot_of(view, day, start))
    for position in range(max(first - hour, start), first):
        if not math.isnan(view.tracks[VALUE, position]):
            misfit += (_seen(view, curve, position) - _value(curve, scores, slot_of(view, day, position))) / hour
    for i in range(rest.shape[1]):
        slot, lead = slot_of(view, day, first + i), min(i, view.slots - 1)
        base = view.tracks[EXPECTED, first + i] if curve.residual else 0.0
        unit = view.tracks[SPREAD, first + i] if curve.residual else 1.0
        rest[POINT, i] = base + unit * (_value(curve, scores, slot) + curve.carry[lead] * misfit)
        rest[SIZE, i] = unit * (curve.narrowing[lead] if known else 1.0)
        rest[SLOT, i] = slot
        for side in range(2):
            rest[LOWER + side, i] = curve.stretch[side] * curve.band[side, slot] * rest[SIZE, i]


@kernel
def from_readings(rows: Doubles2, units: int, widening: float, lines: Doubles2) -> None:
    """``rows`` hold each horizon's value, lower and upper bound. ``widening`` is a factor on both widths."""
    for h in range(lines.shape[1]):
        centre = lines[POINT, h] = to_working(rows[h, POINT], units)
        for side in range(LOWER, UPPER + 1):
            lines[side, h] = abs(to_working(rows[h, side], units) - centre) * widening


@kernel
def join(lines: Doubles2, steps: Ints, known: Doubles2, interval_s: int, units: int, adjust: Adjustment) -> None:
    """Bend the lines so that they pass through a better forecast, which is ``known`` at some rising ``steps``.

    The centre is moved and the widths are scaled. The correction runs straight from one step to the next. After the
    last it fades.
    """
    for i in range(lines.shape[1]):
        lines[POINT, i] = possible(lines[POINT, i], units, adjust)
    for row in range(len(known)):
        line, start, before, fading = lines[row], 0, 0.0, _HANDOVER_S[row] / interval_s
        for k in range(len(steps)):
            own = line[steps[k] - 1]
            gap = known[row, k] - own if row == POINT else known[row, k] / max(own, _LEAST_WIDTH) - 1
            before = before if k else gap
            for i in range(start, len(line) if k == len(steps) - 1 else steps[k]):
                past = i + 1 - steps[k]
                correction = gap * math.exp(-past / fading) if past > 0 else gap
                correction += (gap - before) * min(past, 0) / (steps[k] - start)
                line[i] = line[i] + correction if row == POINT else line[i] * (1 + correction)
            start, before = steps[k], gap


@kernel
def to_readings(centre: Doubles, offsets: Doubles2, units: int, adjust: Adjustment, decimals: int) -> None:
    """Replace each row of ``offsets`` from the centre by what the detector would read there."""
    scale = 10.0**decimals
    for row in range(len(offsets)):
        for i in range(len(centre)):
            offsets[row, i] = np.rint(scale * as_read(centre[i], offsets[row, i], units, adjust)) / scale


@kernel
def to_bounds(lines: Doubles2, units: int, adjust: Adjustment, decimals: int) -> None:
    """Replace three lines by the value, lower and upper bound that the detector would read."""
    scale = 10.0**decimals
    for i in range(lines.shape[1]):
        centre, offsets = lines[POINT, i], (0.0, -lines[LOWER, i], lines[UPPER, i])
        for row in range(3):
            lines[row, i] = np.rint(scale * as_read(centre, offsets[row], units, adjust)) / scale
