"""Local online kernel ridge regression (Haworth et al., 2014), in a low-rank form that quantises.

The paper keeps an inverse kernel matrix for each slot. Here a pivoted Cholesky factor K ~ G'G picks a few landmark
rows, the ridge problem is solved in that basis, and the solution is restated as weights on the landmarks. At full
rank this is equation 7. Horizons with the same inputs share the factor.
"""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Columns, Doubles, Doubles2, Doubles3, Floats2, Floats3, Ints, Ints2, Positions2
from kerbcast.compiler.binding import inner, kernel, unlocked_kernel
from kerbcast.kernels.algebra import centre, cholesky, decay, dot, gram, key_distance, make_key, select, solve
from kerbcast.kernels.layout import (
    EXPECTED,
    FILLED,
    OFFSET,
    RESIDUAL,
    TRACK,
    View,
    day_of,
    is_example,
    position_of,
    read_past,
    slot_of,
)

WINDOW, QUANTILE, FIRST_MULTIPLE = range(3)  # columns of Design.choices
INTERCEPT, WEIGHT_UNIT = range(2)  # columns of Kernels.outputs
MAX_WINDOW = 3
MIN_ROWS = 12
UNSOLVED = -1
_TOLERANCE = 1e-4  # a landmark that adds less would only bring large weights that cancel, and quantise badly
_PAIRS = 4  # each row is paired with this many others, to estimate quantiles of the distances


class Design(NamedTuple):
    """What is fixed when a bundle is built: inputs, window length and each slot's hyperparameters."""

    features: Ints2
    steps: Ints  # the horizons that these kernels serve
    residual: bool  # whether the target is the residual from the profile
    days: int  # length of the sliding window
    max_weight: float  # the largest whole number that a weight may become; 0 leaves weights as floats
    choices: Floats2  # for each slot: w, the quantile that gives sigma, then each horizon's lambda / lambda 0


class Kernels(NamedTuple):
    """What is learned: one solved kernel for each slot of the day."""

    solved: Ints  # for each slot, the newest position known when it was solved
    landmarks: Positions2  # 0 where unused
    scales: Floats2  # for each slot and input: 1 / (deviation * sigma * sqrt 2)
    weights: Floats3  # slot, horizon, landmark
    outputs: Floats3  # slot, horizon: INTERCEPT, and the WEIGHT_UNIT that a weight of 1 stands for


class Work(NamedTuple):
    """Scratch space, since kernels allocate nothing."""

    positions: Ints
    keys: Ints  # _PAIRS for each row
    pivots: Ints
    inputs: Doubles2  # a row for each input
    targets: Doubles2  # a row for each horizon, and one for the diagonal left to explain
    factor: Doubles2  # a row for each landmark
    products: Doubles2  # square, as large as the landmarks or inputs
    triangle: Doubles2  # the same
    small: Doubles2  # rows as below


SMALL_ROWS = 6
_SCALE, _MEAN, _BASE_RIDGE, _VECTOR, _INPUT, _DISTANCE = range(SMALL_ROWS)
KEYS_A_ROW = _PAIRS


@inner
def _load(view: View, design: Design, day: int, slot: int, window: int, known: int, work: Work) -> int:
    """The standardised rows of equations 15 and 16, and each horizon's lambda 0 (section 2.6.1)."""
    count, used, size = 0, 0, len(design.features)
    for other in range(day - 1, -1, -1):
        middle, before = position_of(view.days, other, slot), count
        for position in range(middle - window, middle + window + 1):
            if is_example(view, position, known):
                work.positions[count] = position
                count += 1
        used += count > before
        if used == design.days:
            break
    if count < MIN_ROWS:
        return 0
    for i in range(size):
        row, track = work.inputs[i], design.features[i, TRACK]
        for k in range(count):
            row[k] = work.positions[k]
        read_past(view, track, design.features[i, OFFSET], count, row)
        mean = centre(row, count)
        deviation = math.sqrt(dot(row, row, count) / count)
        scale = work.small[_SCALE, i] = 1 / deviation if deviation > 1e-6 * (abs(mean) + 1e-3) else 0.0
        for k in range(count):
            row[k] *= scale
    gram(work.inputs, size, count, work.products)
    cholesky(work.products, size, 1e-9 * count, work.triangle)
    vector, moments = work.small[_VECTOR], work.products[0]
    for h in range(len(design.steps)):
        target, track = work.targets[h], RESIDUAL if design.residual else FILLED
        for k in range(count):
            target[k] = work.positions[k]
        read_past(view, track, design.steps[h], count, target)
        work.small[_MEAN, h] = centre(target, count)
        for i in range(size):
            vector[i] = moments[i] = dot(work.inputs[i], target, count)
        solve(work.triangle, size, vector)
        explained = min(max(dot(vector, moments, size) / (dot(target, target, count) + 1e-18), 0.01), 0.999)
        work.small[_BASE_RIDGE, h] = (1 - explained) / explained
    return count


@inner
def _bandwidth(size: int, count: int, quantile: float, work: Work) -> float:
    """Sigma squared: a quantile of the squared distances between rows (section 2.6.2), from a fixed sample."""
    pairs = _PAIRS * count
    for turn in range(_PAIRS):
        apart = (turn + 1) * count // (2 * _PAIRS + 1)
        for k in range(count):
            other = k + apart if k + apart < count else k + apart - count
            total = 0.0
            for i in range(size):
                gap = work.inputs[i, k] - work.inputs[i, other]
                total += gap * gap
            work.keys[turn * count + k] = make_key(total, turn * count + k)
    wanted = max(int(quantile * pairs), 1)
    select(work.keys, pairs, wanted)
    largest = work.keys[0]
    for k in range(wanted):
        largest = max(largest, work.keys[k])
    return max(key_distance(largest), 0.01)


@inner
def _subtract_earlier(factor: Doubles2, rank: int, pivot: int, count: int) -> None:
    """Take from a new row what the earlier ones explain: four at a time, which spares loads and stores."""
    row = factor[rank]
    for j in range(0, rank - 3, 4):
        a, b, c, d = factor[j], factor[j + 1], factor[j + 2], factor[j + 3]
        of_a, of_b, of_c, of_d = a[pivot], b[pivot], c[pivot], d[pivot]
        for k in range(count):
            row[k] -= (of_a * a[k] + of_b * b[k]) + (of_c * c[k] + of_d * d[k])
    for j in range(rank - rank % 4, rank):
        a, of_a = factor[j], factor[j, pivot]
        for k in range(count):
            row[k] -= of_a * a[k]


@inner
def _factorise(size: int, count: int, gamma: float, work: Work) -> int:
    """Pivoted Cholesky of the kernel matrix of equation 8. Returns the rank, and leaves GG' in ``products``."""
    left = work.targets[len(work.targets) - 1]
    for k in range(count):
        left[k] = 1.0
    rank = 0
    while rank < len(work.pivots):
        pivot, most = 0, left[0]
        for k in range(count):
            if left[k] > most:
                pivot, most = k, left[k]
        if most < _TOLERANCE:
            break
        row = work.factor[rank]
        for k in range(count):
            row[k] = 0.0
        for i in range(size):
            values, at = work.inputs[i], work.inputs[i, pivot]
            for k in range(count):
                row[k] += (values[k] - at) * (values[k] - at)
        for k in range(count):
            row[k] = decay(gamma * row[k])
        _subtract_earlier(work.factor, rank, pivot, count)
        scale = 1 / math.sqrt(most)
        for k in range(count):
            row[k] *= scale
            left[k] -= row[k] * row[k]
        work.pivots[rank] = pivot
        rank += 1
    gram(work.factor, rank, count, work.products)
    return rank


@inner
def _fit(rank: int, count: int, h: int, multiple: float, work: Work) -> None:
    """Leave one horizon's weights on the landmarks in the _VECTOR row."""
    vector = work.small[_VECTOR]
    for j in range(rank):
        vector[j] = dot(work.factor[j], work.targets[h], count)
    cholesky(work.products, rank, multiple * work.small[_BASE_RIDGE, h], work.triangle)
    solve(work.triangle, rank, vector)
    for j in range(rank - 1, -1, -1):
        for later in range(j + 1, rank):
            vector[j] -= work.factor[j, work.pivots[later]] * vector[later]
        vector[j] /= work.factor[j, work.pivots[j]]


@inner
def _keep(design: Design, kernels: Kernels, slot: int, rank: int, count: int, gamma: float, work: Work) -> None:
    for j in range(kernels.landmarks.shape[1]):
        kernels.landmarks[slot, j] = work.positions[work.pivots[j]] if j < rank else 0
    for i in range(len(design.features)):
        kernels.scales[slot, i] = work.small[_SCALE, i] * math.sqrt(gamma) if rank else 0.0
    for h in range(len(design.steps)):
        _fit(rank, count, h, design.choices[slot, FIRST_MULTIPLE + h], work)
        vector, unit = work.small[_VECTOR], 1.0
        if design.max_weight:
            largest = 1e-20
            for j in range(rank):
                largest = max(largest, abs(vector[j]))
            unit = float(np.float32(largest / design.max_weight))
        for j in range(kernels.landmarks.shape[1]):
            weight = vector[j] / unit if j < rank else 0.0
            kernels.weights[slot, h, j] = np.rint(weight) if design.max_weight else weight
        kernels.outputs[slot, h, INTERCEPT] = work.small[_MEAN, h] if rank else 0.0
        kernels.outputs[slot, h, WEIGHT_UNIT] = unit


@inner
def _solve(view: View, design: Design, kernels: Kernels, day: int, slot: int, known: int, work: Work) -> None:
    count = _load(view, design, day, slot, int(design.choices[slot, WINDOW]), known, work)
    rank, gamma = 0, 0.0
    if count:
        gamma = 0.5 / _bandwidth(len(design.features), count, 1.0 * design.choices[slot, QUANTILE], work)
        rank = _factorise(len(design.features), count, gamma, work)
    _keep(design, kernels, slot, rank, count, gamma, work)
    kernels.solved[slot] = known


@inner
def _evaluate(view: View, design: Design, kernels: Kernels, slot: int, origin: int, work: Work) -> None:
    """Leave each horizon's forecast in the _VECTOR row."""
    landmarks, inputs, distances = kernels.landmarks[slot], work.small[_INPUT], work.small[_DISTANCE]
    rank = 0
    while rank < len(landmarks) and landmarks[rank]:
        distances[rank] = 0.0
        rank += 1
    for i in range(len(design.features)):
        track, offset = design.features[i, TRACK], design.features[i, OFFSET]
        for j in range(rank):
            inputs[j] = landmarks[j]
        read_past(view, track, offset, rank, inputs)
        own, scale = view.tracks[track, origin + offset], kernels.scales[slot, i]
        for j in range(rank):
            distances[j] += ((own - inputs[j]) * scale) * ((own - inputs[j]) * scale)
    for j in range(rank):
        distances[j] = decay(distances[j])
    for h in range(len(design.steps)):
        total = 0.0 if rank else math.nan
        for j in range(rank):
            total += distances[j] * kernels.weights[slot, h, j]
        total = kernels.outputs[slot, h, INTERCEPT] + kernels.outputs[slot, h, WEIGHT_UNIT] * total
        work.small[_VECTOR, h] = total + view.tracks[EXPECTED, origin + design.steps[h]] if design.residual else total


@kernel
def refresh(view: View, day: int, slot: int, known: int, design: Design, kernels: Kernels, work: Work) -> None:
    """Slide a slot's window: solve its kernel from the days before ``day``, as far as they are known."""
    _solve(view, design, kernels, day, slot, known, work)


@kernel
def forecast(
    view: View, origins: Ints, max_age: int, design: Design, kernels: Kernels, work: Work, out: Columns
) -> None:
    """Forecast from each origin, first solving a kernel that is missing or older than ``max_age`` intervals."""
    for n in range(len(origins)):
        origin = origins[n]
        day = day_of(view.days, origin)
        slot = slot_of(view, day, origin)
        if kernels.solved[slot] == UNSOLVED or origin - kernels.solved[slot] > max_age:
            _solve(view, design, kernels, day, slot, origin, work)
        _evaluate(view, design, kernels, slot, origin, work)
        for h in range(len(design.steps)):
            out[n, h, 0] = work.small[_VECTOR, h]


class Trial(NamedTuple):
    """One slot's hyperparameter search: which days it is judged on, and the values to try."""

    slot: int
    first_day: int  # kernels are solved as of this day,
    last_day: int  # and tried on the days up to this one
    known: int
    power: float  # 1 sums absolute errors, 2 squared ones
    quantiles: Doubles
    multiples: Doubles


@unlocked_kernel
def try_grid(
    view: View, trial: Trial, window: int, design: Design, kernels: Kernels, work: Work, errors: Doubles3
) -> None:
    """Add to ``errors`` by quantile, multiple of lambda 0 and horizon. Overwrites the slot's kernel and choices."""
    slot, size = trial.slot, len(design.features)
    as_of = min(position_of(view.days, trial.first_day, slot), trial.known)
    count = _load(view, design, trial.first_day, slot, window, as_of, work)
    for a in range(len(trial.quantiles) if count else 0):
        gamma = 0.5 / _bandwidth(size, count, trial.quantiles[a], work)
        rank = _factorise(size, count, gamma, work)
        for b in range(len(trial.multiples)):
            for h in range(len(design.steps)):
                design.choices[slot, FIRST_MULTIPLE + h] = trial.multiples[b]
            _keep(design, kernels, slot, rank, count, gamma, work)
            for day in range(trial.first_day, trial.last_day + 1):
                middle = position_of(view.days, day, slot)
                for origin in range(middle - 1, middle + 2):
                    if is_example(view, origin, trial.known):
                        _evaluate(view, design, kernels, slot, origin, work)
                        for h in range(len(design.steps)):
                            miss = abs(work.small[_VECTOR, h] - view.tracks[FILLED, origin + design.steps[h]])
                            errors[a, b, h] += miss if trial.power == 1 else miss * miss
