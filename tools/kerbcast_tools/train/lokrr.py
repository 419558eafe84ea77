"""Training LOKRR: w, sigma and lambda for each slot and horizon (Haworth et al., section 2.6)."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles, Floats2
from kerbcast.bundle.archive import Part
from kerbcast.kernels import lokrr
from kerbcast.kernels.layout import EXPECTED, FAST, FILLED, MEDIUM, RESIDUAL, SLOT_MEAN
from kerbcast.kernels.stack import RELATIVE
from kerbcast.methods.lokrr import Lokrr
from kerbcast_tools.train.training_set import Trained, TrainingSet

WINDOWS = (1, 2, 3)
QUANTILES = np.array([0.25, 0.5, 0.75])
PAPER_MULTIPLES = np.array([1 / 8, 1 / 4, 1 / 2, 1, 2])
WIDE_MULTIPLES = np.array([1 / 32, 1 / 8, 1 / 2, 2, 8])
_FOLD_DAYS = 14
_STACK_DAYS = 80  # in a kernel's window
_SLIDE_SHARE = 1 / 4  # a kernel is solved again once this share of its window is new, as solving is costly
_LEAST_SLIDE_DAYS = 6


def _part(training: TrainingSet, features: list[tuple[int, int, int]], horizons: range, **settings: Any) -> Part:
    choices = np.tile(np.array([3, 0.5] + [1.0] * len(horizons), np.float32), (training.bank.slots, 1))
    fixed = {"kind": "lokrr", "first_horizon": horizons.start, "horizons": len(horizons)}
    return Part(
        fixed | {"quantised": bool(training.bank.step)} | settings, {"taps": np.array(features), "choices": choices}
    )


def _choose(
    training: TrainingSet, part: Part, multiples: Doubles, power: float, pooling: int, fold_days: int = _FOLD_DAYS
) -> Floats2:
    """Kernels are solved as of one day and tried on the next ``fold_days``. A slot pools its neighbours' errors."""
    bank, member = training.bank, Lokrr(part, training.bank)
    choices: Floats2 = part.arrays["choices"].copy()
    if not len(training.tuning):
        return choices
    own_scratch = deepcopy(member.work)
    stride = max(min(bank.slots // 48, pooling), 1)
    tried = np.arange(0, bank.slots, stride)
    errors = np.zeros((len(tried), len(WINDOWS), len(QUANTILES), len(multiples), choices.shape[1] - 2))
    last_day = bank.day_of(int(training.tuning[-1]))
    length = max(min(_FOLD_DAYS, (last_day - bank.day_of(int(training.tuning[0]))) // 2), 1)
    tried_days, length = (2 * length, length) if fold_days > 1 else (length, 1)
    for first_day in range(last_day + 1 - length, max(last_day - tried_days, 0), -length):
        for row, slot in zip(errors, tried.tolist(), strict=True):
            trial = lokrr.Trial(
                slot, first_day, first_day + length - 1, training.split - 1, power, QUANTILES, multiples
            )
            found = np.zeros_like(row)
            for out, window in zip(found, WINDOWS, strict=True):
                lokrr.try_grid(bank.view, trial, window, member.design, member.kernels, own_scratch, out)
            if found.all():  # else some window had too few rows, and would win by default
                row += found
    errors /= np.maximum(errors.mean(axis=(1, 2, 3), keepdims=True), 1e-12)
    for slot in range(bank.slots):
        apart = np.minimum((tried - slot) % bank.slots, (slot - tried) % bank.slots)
        pooled = np.tensordot(np.maximum(1 - apart / (pooling + 1), 0) + 0.1 * (pooling > 0), errors, 1)
        if pooled.any():
            w, q = np.unravel_index(pooled.min(axis=2).sum(axis=2).argmin(), pooled.shape[:2])
            choices[slot] = [WINDOWS[w], QUANTILES[q], *multiples[pooled[w, q].argmin(axis=0)]]
    return choices


def _choose_sliding(training: TrainingSet, part: Part) -> Floats2:
    """As in the paper: every slot for itself, by squared error, with its kernel solved again for each day tried."""
    return _choose(training, part, PAPER_MULTIPLES, 2.0, 0, fold_days=1)


def _finish(training: TrainingSet, part: Part, choices: Floats2, daily: bool) -> Trained:
    part = replace(part, arrays=part.arrays | {"choices": choices})
    columns = training.run(part, training.origins, daily)
    if training.bank.head >= training.bank.margin:
        member = Lokrr(part, training.bank)
        member.solve_all()
        part = replace(part, arrays=part.arrays | member.save().arrays)
    return Trained(part, columns, (RELATIVE,), {0: "lokrr"})


def train_for_stack(training: TrainingSet, tune: bool = True) -> Trained:
    """On the residual from the profile, with one set of inputs, and so one factor, for all horizons."""
    bank = training.bank
    features = [(RESIDUAL, 0, 0), (FAST, 0, 0), (MEDIUM, 0, 0), (EXPECTED, 0, 0), (EXPECTED, bank.reach, 0)]
    part = _part(training, features, range(len(bank.steps)), residual=True, days=_STACK_DAYS, rank=32)
    part.settings["every"] = 1 if bank.is_young else _LEAST_SLIDE_DAYS
    if not bank.is_young:
        part.settings["slide_days"] = max(int(_SLIDE_SHARE * min(training.days, _STACK_DAYS)), _LEAST_SLIDE_DAYS)
    choices = _choose(training, part, WIDE_MULTIPLES, 1.0, bank.slots // 12) if tune else part.arrays["choices"]
    return _finish(training, part, choices, daily=bank.is_young)


def train_published(training: TrainingSet, options: dict[str, Any]) -> list[Trained]:
    """Equation 23: for each horizon, lags a horizon apart and the slot's mean, on the raw values."""
    trained = []
    for h, step in enumerate(training.bank.steps.tolist()):
        features = [(FILLED, -lag * step, 0) for lag in range(options["embedding"])] + [(SLOT_MEAN, 0, 0)]
        part = _part(training, features, range(h, h + 1), residual=False, days=options["days"], rank=options["rank"])
        trained.append(_finish(training, part, _choose_sliding(training, part), daily=True))
    return trained
