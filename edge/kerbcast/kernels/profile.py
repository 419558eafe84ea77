"""The weekly profile, from earlier days alone, and the tracks that follow: gaps filled, residuals and their means.

The profile is what each interval of a day is expected to read. Each slot's estimate is a weighted trimmed mean over
the most alike recent days. Broad features come from the days most alike; detail finer than the smoothing window, which
needs more days to show through noise, comes from the same days under flatter weights.
"""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Floats, Floats2, Ints
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels.layout import (
    DAILY,
    EXPECTED,
    FAST,
    FILLED,
    KIND,
    LENGTH,
    MEDIUM,
    NOISE,
    RESIDUAL,
    SLOT_MEAN,
    SPREAD,
    START,
    VALUE,
    View,
    next_mean,
    position_of,
    slot_of,
    to_working,
)

PEERS = 36
MEAN_DAYS = 80
_LEAST_DOUBT = 0.002
_SINGLE_ROWS = 6  # of the work space, between its blocks of a row for each peer
WORK_ROWS = 4 * PEERS + _SINGLE_ROWS


class ProfileSettings(NamedTuple):
    """How past days are weighed and smoothed into the profile."""

    affinity: Doubles2  # how much a day of one kind (column) says about a day of another (row)
    memory: float  # what is left of a day's weight a day later
    trim: float  # share of the weight cut from each end: 0 gives a mean, nearly 0.5 a median
    smoothing: int  # half-width, in slots
    detail: float  # how much of the fine detail is put back
    typical: float  # stands in until any day has been seen
    floor: float  # the least spread
    units: int
    doubt: float  # in a young bank: the spread that is added while few days are known, as a share of the profile


@inner
def _has_readings(view: View, day: int) -> bool:
    start = view.days[day, START]
    for position in range(start, start + view.days[day, LENGTH]):
        if not math.isnan(view.tracks[VALUE, position]):
            return True
    return False


@inner
def _choose_peers(
    view: View, day: int, settings: ProfileSettings, standing: Doubles, peers: Ints, weights: Floats
) -> int:
    count, recency, affinity = 0, 1.0, settings.affinity[view.days[day, KIND]]
    for other in range(day - 1, -1, -1):
        weight = max(recency * standing[other] * affinity[view.days[other, KIND]], 1e-12)
        recency *= settings.memory
        if (count == PEERS and weight <= weights[count - 1]) or not _has_readings(view, other):
            continue
        count = min(count + 1, PEERS)
        place = count - 1
        while place and weights[place - 1] < weight:
            peers[place], weights[place] = peers[place - 1], weights[place - 1]
            place -= 1
        peers[place], weights[place] = other, weight
    return count


@inner
def _read_day(view: View, day: int, out: Floats) -> None:
    """A day's readings, by the slot of the wall clock."""
    if view.days[day, LENGTH] == len(out):  # the clocks did not change, so this is a plain copy
        readings = view.tracks[VALUE, view.days[day, START] :]
        for s in range(len(out)):
            out[s] = readings[s]
    else:
        for s in range(len(out)):
            out[s] = view.tracks[VALUE, position_of(view.days, day, s)]


@inner
def _weigh_day(values: Floats, units: int, weight: float, sharp: Floats, flat: Floats) -> None:
    """Turn a day's readings into working units, and give each its two weights. A missing one has no weight."""
    root = math.sqrt(np.float32(weight))
    for s in range(len(values)):
        seen = values[s] == values[s]
        sharp[s], flat[s] = weight * seen, root * seen
    for s in range(len(values)):
        value = to_working(values[s], units)
        values[s] = value if value == value else 0.0


@inner
def _trimmed_mean(values: Floats2, weights: Floats2, count: int, trim: float, work: Floats2, out: Floats) -> None:
    """For every slot at once. ``weights`` come back summing to one, and ``out`` is NaN where there were none."""
    slots = len(out)
    total, below = work[0], work[_SINGLE_ROWS:]
    for s in range(slots):
        total[s] = out[s] = 0
    for i in range(count):
        for s in range(slots):
            total[s] += weights[i, s]
    for i in range(count):
        for s in range(slots):
            weights[i, s] /= max(total[s], np.float32(1e-30))
    low, high, zero = np.float32(trim), np.float32(1 - trim), np.float32(0)
    for i in range(count):
        own, own_weight, under_own = values[i], weights[i], below[i]
        for s in range(slots):
            under_own[s] = 0
        for j in range(i):  # each pair is compared once; of two equal values, the earlier counts as the lower
            other, weight, under_other = values[j], weights[j], below[j]
            for s in range(slots):  # both weights are read whichever is used, which makes quicker vector code
                is_lower, of_other, of_own = other[s] <= own[s], weight[s], own_weight[s]
                under_own[s] += of_other if is_lower else zero
                under_other[s] += zero if is_lower else of_own
    for i in range(count):
        for s in range(slots):
            out[s] += values[i, s] * max(min(below[i, s] + weights[i, s], high) - max(below[i, s], low), zero)
    for s in range(slots):
        out[s] = out[s] / (high - low) if total[s] > 0 else np.nan


@inner
def _fill(row: Floats, fallback: float) -> None:
    """Carry the nearest earlier estimate over slots that have none."""
    last = fallback
    for s in range(len(row) - 1, -1, -1):
        if not math.isnan(row[s]):
            last = row[s]
    for s in range(len(row)):
        if math.isnan(row[s]):
            row[s] = last
        last = row[s]


@inner
def _smooth(row: Floats, slot: int, half_width: int) -> float:
    total = weights = 0.0
    for s in range(max(slot - half_width, 0), min(slot + half_width + 1, len(row))):
        weight = half_width + 1 - abs(s - slot)
        total += weight * row[s]
        weights += weight
    return total / weights


@inner
def _slot_mean(view: View, day: int, slot: int, fallback: float) -> float:
    """Haworth et al., equation 21."""
    total, count = 0.0, 0
    for other in range(max(day - MEAN_DAYS, 0), day):
        value = view.tracks[VALUE, position_of(view.days, other, slot)]
        if not math.isnan(value):
            total += value
            count += 1
    return total / count if count else fallback


@kernel
def expect(
    view: View, first_day: int, last_day: int, settings: ProfileSettings, standing: Doubles, peers: Ints, work: Floats2
) -> None:
    """Write EXPECTED and SPREAD, and SLOT_MEAN if the bank has it.

    ``standing`` is a factor on the weight of each day. ``work`` is WORK_ROWS by max(slots, PEERS).
    """
    slots = view.slots
    values, sharp, flat, rest = work[:PEERS], work[PEERS : 2 * PEERS], work[2 * PEERS : 3 * PEERS], work[3 * PEERS :]
    broad, fine, spread, weights = rest[2, :slots], rest[3, :slots], rest[4, :slots], rest[5]
    for day in range(first_day, last_day + 1):
        count = _choose_peers(view, day, settings, standing, peers, weights)
        for i in range(count):
            _read_day(view, peers[i], values[i, :slots])
            _weigh_day(values[i, :slots], settings.units, weights[i], sharp[i], flat[i])
        _trimmed_mean(values, sharp, count, settings.trim, rest, broad)
        _trimmed_mean(values, flat, count, min(settings.trim, 0.3), rest, fine)
        _fill(broad, settings.typical)
        _fill(fine, settings.typical)
        for s in range(slots):
            spread[s] = 0
        for i in range(count):
            for s in range(slots):
                spread[s] += (sharp[i, s] + flat[i, s]) * abs(values[i, s] - broad[s])
        start, floor = view.days[day, START], settings.floor
        if settings.doubt:  # one day agrees with itself perfectly, so its spread says nothing
            mean = 0.0
            for s in range(slots):
                mean += broad[s] / slots
            floor += mean * (_LEAST_DOUBT + settings.doubt / (max(count, 1) * max(count, 1)))
        for position in range(start, start + view.days[day, LENGTH]):
            s = slot_of(view, day, position)
            detail = settings.detail * (fine[s] - _smooth(fine, s, settings.smoothing))
            view.tracks[EXPECTED, position] = _smooth(broad, s, settings.smoothing) + detail
            view.tracks[SPREAD, position] = 0.5 * _smooth(spread, s, max(slots // 48, 1)) + floor
            if len(view.tracks) > SLOT_MEAN:
                view.tracks[SLOT_MEAN, position] = _slot_mean(view, day, s, settings.typical)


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
