"""Training the HS and MDST bands: the first errors, and how many of them a band is drawn from."""

from itertools import product

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle.part import Part
from kerbcast.kernels.stack import LOWER, UPPER
from kerbcast.methods.past_errors import PastErrors
from kerbcast_tools.train.training_set import TrainingSet, spread_out

_DAYS = 56
_TRIALS = 150


def train_past_errors(training: TrainingSet, errors: Doubles2, method: str) -> Part:
    """``errors`` are by ``training.origins`` and horizon, in working units. K and L are chosen by Winkler score."""
    bank, tail = training.bank, (1 - training.task.level) / 2
    similar, seasonal = method.startswith("mdst"), method.endswith("-s")
    size = _DAYS * bank.slots
    by_target = np.full((len(bank.steps), size + bank.head + bank.reach + 1), np.nan, np.float32)
    by_target[np.arange(len(bank.steps)), size + training.origins[:, None] + bank.steps] = errors

    def part(count: int, lags: int, newest: int) -> Part:
        settings = {"similar": similar, "seasonal": seasonal, "count": count, "lags": lags, "newest": newest}
        settings["radius"] = min(4, bank.slots // 12) * similar
        return Part(settings, {"errors": by_target[:, newest + 1 : newest + 1 + size]})

    def winkler(choice: tuple[int, int]) -> float:
        total = 0.0
        for origin in spread_out(training.tuning, _TRIALS).tolist():
            widths = np.full((len(bank.steps), 3), np.nan, np.float32)
            PastErrors(part(*choice, origin), bank, tail).half_widths(origin, np.ones(len(widths), np.float32), widths)
            found = by_target[np.arange(len(widths)), size + origin + bank.steps]
            outside = np.maximum(np.maximum(-widths[:, LOWER] - found, found - widths[:, UPPER]), 0)
            total += float(np.nansum(widths[:, LOWER] + widths[:, UPPER] + outside / tail))
        return total

    counts = (60, 120, 240) if similar else (_DAYS,) if seasonal else tuple(days * bank.slots for days in (2, 7, 28))
    return part(*min(product(counts, (2, 4, 8) if similar else (4,)), key=winkler), bank.head)
