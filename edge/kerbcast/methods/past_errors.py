"""Bands from the model's own past errors: HS and MDST (Arslan et al., section 6).

Errors are reading minus forecast. The paper defines them the other way round and still adds them, which would
mirror a skewed band.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kerbcast.arrays import Doubles, Floats, Floats2
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.kernels.algebra import sample_quantile
from kerbcast.kernels.stack import LOWER, UPPER

_FEWEST = 10


class PastErrors:
    """Takes each band from the quantiles of earlier errors: the latest ones (HS), or those after like errors (MDST)."""

    _errors: Floats2
    _newest: int

    def __init__(self, part: Part, bank: Bank, tail: float) -> None:
        self._bank, self._tail = bank, tail
        self._similar, self._seasonal = part.flag("similar"), part.flag("seasonal")
        self._count, self._radius = part.integer("count", 1, 100_000), part.integer("radius", 0, bank.slots // 4)
        self._lags = part.integer("lags", 1, bank.slots)
        self.load(part)

    def record(self, position: int, errors: Doubles) -> None:
        """Note each horizon's error at a position past the last one recorded."""
        newest = position + self._bank.dropped
        moved = min(newest - self._newest, self._errors.shape[1])
        if moved > 0:
            self._errors = np.roll(self._errors, -moved, axis=1)
            self._errors[:, -moved:] = np.nan
            self._errors[:, -1] = errors
            self._newest = newest

    def forget_after(self, position: int) -> None:
        """The bank has been wound back to this position."""
        moved = self._newest - position - self._bank.dropped
        if moved > 0:
            self._errors = np.roll(self._errors, moved, axis=1)
            self._errors[:, :moved] = np.nan
            self._newest -= moved

    def half_widths(self, origin: int, scales: Floats, offsets: Floats2) -> None:
        """Overwrite the half-widths of each horizon that has enough errors to go by."""
        for h, step in enumerate(self._bank.steps.tolist()):
            sample = np.sort(self._sample(self._errors[h], origin + step, step))
            if len(sample) >= _FEWEST:
                offsets[h, LOWER] = -sample_quantile(sample, len(sample), self._tail) / scales[h]
                offsets[h, UPPER] = sample_quantile(sample, len(sample), 1 - self._tail) / scales[h]

    def _sample(self, errors: Floats, target: int, step: int) -> Floats:
        bank = self._bank
        places = np.arange(len(errors))
        if self._seasonal:
            middles = bank.wall_positions(np.arange(bank.day_of(target)), np.array([bank.slot_of(target)]))
            positions = (middles + np.arange(-self._radius, self._radius + 1)).ravel()
            places = positions + bank.dropped - self._newest + len(errors) - 1
        places = places[(places >= self._lags + step) & (places < len(errors))]
        places = places[~np.isnan(errors[places])]
        if self._similar:
            trajectories = sliding_window_view(np.nan_to_num(errors), self._lags)
            gaps = trajectories[places - step - self._lags + 1] - trajectories[-1]
            distances = (gaps * gaps * np.arange(1, self._lags + 1)).sum(axis=1)
            places = places[np.argsort(-distances, kind="stable")]
        return errors[places[-self._count :]]

    def save(self) -> Part:
        return Part({"newest": self._newest}, {"errors": self._errors.copy()})

    def load(self, part: Part) -> None:
        shape = (len(self._bank.steps), range(self._bank.slots, 100 * self._bank.slots))
        self._errors = part.array("errors", np.float32, shape, gaps=True)
        self._newest = part.integer("newest", 0, 2**41)
