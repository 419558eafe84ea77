"""How the bank lies in memory, and how a model's features are read from it.

A *position* is an index into the bank's tracks, one for each interval of the UTC grid. A *slot* is an interval of
the local wall clock. The day table ties the two together across clock changes.

A *feature* is one of a model's inputs: the value of one track at some distance from the origin or the target.
"""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Columns, Doubles, Doubles2, Floats2, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel

# Tracks. VALUE is the reading, NaN where missing. The others are never NaN, and are in working units.
VALUE, FILLED, EXPECTED, SPREAD, RESIDUAL, FAST, MEDIUM, SLOW, DAILY, NOISE, SLOT_MEAN = range(11)

# Columns of the day table: the fields of clock.Day, then the day's first position.
DATE, TIME, LENGTH, CHANGE, SHIFT, KIND, START = range(7)

FIRST_REST_DAY = 5  # the KIND of the weekend's first day; its second day and holidays follow

# Working units: counts are forecast on their square root, travel times on their logarithm.
PLAIN, ROOT, LOG = range(3)

INDEX = 0xFFFFFFFF  # masking an index shows that it is not negative, which spares a test in each step of a loop

# The columns of a table of features. FROM_TARGET is 1 if OFFSET counts from the target, and 0 if from the origin.
TRACK, OFFSET, FROM_TARGET = range(3)
CALENDAR_COLUMNS = 3


class View(NamedTuple):
    """The bank, as kernels see it."""

    tracks: Floats2
    days: Ints2
    steps: Ints  # the horizons, in intervals, rising
    slots: int
    warm: int  # positions before this have too young a profile to learn from
    resident: int  # before this position, only ``read_past`` can give RESIDUAL, FAST and MEDIUM
    means: Floats2  # FAST and MEDIUM (columns) at every position that is a multiple of 2 ** stride_bits
    stride_bits: int
    fast: float  # what one interval leaves of FAST,
    medium: float  # and of MEDIUM


@inner
def next_mean(mean: float, decay: float, residual: float) -> float:
    """One step of a decaying mean."""
    moved = decay * mean + (1 - decay) * residual
    return float(np.float32(moved)) if abs(moved) > 1e-20 else 0.0  # denormals are slow


@inner
def read_past(view: View, track: int, shift: int, count: int, row: Doubles) -> None:
    """Replace each of the first ``count`` positions in ``row`` with the track's value ``shift`` after it.

    Three tracks are not kept far back, and are worked out again to the same bit.
    """
    values, filled, expected, bits = view.tracks[track], view.tracks[FILLED], view.tracks[EXPECTED], view.stride_bits
    kept_from, decay = view.resident if RESIDUAL <= track <= MEDIUM else 0, view.fast if track == FAST else view.medium
    if kept_from == 0:
        for k in range(count):
            row[k] = values[(int(row[k]) + shift) & INDEX]
        return
    if bits == 0 and track != RESIDUAL:
        for k in range(count):
            row[k] = view.means[(int(row[k]) + shift) & INDEX, (track - FAST) & INDEX]
        return
    for k in range(count):
        position = (int(row[k]) + shift) & INDEX
        if position >= kept_from:
            row[k] = values[position]
        elif track == RESIDUAL:
            row[k] = np.float32(np.float64(filled[position]) - expected[position])
        else:
            mean = float(np.float64(view.means[position >> bits, track - FAST]))
            for at in range(((position >> bits) << bits) + 1, position + 1):
                mean = next_mean(mean, decay, float(np.float64(filled[at]) - expected[at]))
            row[k] = mean


@inner
def to_working(value: float, units: int) -> float:
    if units == ROOT:
        return math.sqrt(value + 1.0)
    return math.log(value + 1.0) if units == LOG else value


@inner
def from_working(value: float, units: int) -> float:
    if units == ROOT:
        value = max(value, 1.0) * max(value, 1.0) - 1.0
    elif units == LOG:
        value = math.exp(min(value, 30.0)) - 1.0
    return max(value, 0.0)


@inner
def day_of(days: Ints2, position: int) -> int:
    low, high = 0, len(days) - 1
    while low < high:
        middle = (low + high + 1) // 2
        if days[middle, START] <= position:
            low = middle
        else:
            high = middle - 1
    return low


@inner
def slot_of(view: View, day: int, position: int) -> int:
    index: int = position - view.days[day, START]
    if index >= view.days[day, CHANGE]:
        index -= view.days[day, SHIFT]
    return min(max(index, 0), view.slots - 1)


@inner
def position_of(days: Ints2, day: int, slot: int) -> int:
    """Where a wall-clock slot lies on a day. One that a clock change skips borrows from the hour before."""
    index = slot + days[day, SHIFT] if slot >= days[day, CHANGE] else slot
    position: int = days[day, START] + min(max(index, 0), days[day, LENGTH] - 1)
    return position


@inner
def is_example(view: View, position: int, known: int) -> bool:
    """Whether a position was observed, and its furthest target too, by the time ``known``."""
    reach = view.steps[len(view.steps) - 1]
    if position < view.warm or position + reach > known:
        return False
    return not math.isnan(view.tracks[VALUE, position] + view.tracks[VALUE, position + reach])


@inner
def feature_value(view: View, features: Ints2, i: int, position: int, step: int) -> float:
    """Feature ``i``, for an origin at ``position`` and a target ``step`` intervals after it."""
    return float(view.tracks[features[i, TRACK], position + features[i, OFFSET] + features[i, FROM_TARGET] * step])


@kernel
def window(view: View, origins: Ints, features: Ints2, out: Columns) -> None:
    """The features, then the target's hour of day and kind of day, and the horizon."""
    for n in range(len(origins)):
        for h in range(len(view.steps)):
            step = view.steps[h]
            for i in range(len(features)):
                out[n, h, i] = feature_value(view, features, i, origins[n], step)
            day = day_of(view.days, origins[n] + step)
            out[n, h, len(features)] = slot_of(view, day, origins[n] + step) * 24 / view.slots
            out[n, h, len(features) + 1] = view.days[day, KIND]
            out[n, h, len(features) + 2] = step


@kernel
def linear(view: View, origins: Ints, features: Ints2, weights: Doubles2, out: Columns) -> None:
    """For each horizon, a weighted sum of the features plus an intercept."""
    for n in range(len(origins)):
        for h in range(len(view.steps)):
            total = weights[h, len(features)]
            for i in range(len(features)):
                total += weights[h, i] * feature_value(view, features, i, origins[n], view.steps[h])
            out[n, h, 0] = total
