"""Regimes: lasting changes in what a road reads, such as road works, a speed limit or a recalibrated detector.

The models always work in the *base* regime, the one that their bundle was built in. A reading from another is mapped
into it on the way in, and forecasts are mapped back on the way out. So the profile, neighbours, kernels, trees and
bands all carry over at once, and nothing has to be unlearned when the change ends.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle.archive import Part
from kerbcast.clock import LAST_TIME
from kerbcast.kernels.stack import IN_BASE, IN_REGIME

MAX_ERAS = 64
MAX_KNOTS = 16
IDENTITY: Doubles2 = np.zeros((2, 0))


def from_base(knots: Doubles2, values: Doubles) -> Doubles:
    return np.interp(values, knots[IN_BASE], knots[IN_REGIME]) if knots.size else values


def to_base(knots: Doubles2, values: Doubles) -> Doubles:
    return np.interp(values, knots[IN_REGIME], knots[IN_BASE]) if knots.size else values


class Era(NamedTuple):
    """A stretch of time in one regime. It lasts until the next one starts."""

    start: int
    fitted: int  # when its map was last fitted; LAST_TIME if it is final
    knots: Doubles2  # a rising piecewise-linear map, with rows IN_BASE and IN_REGIME; empty for the base regime


@dataclass(frozen=True)
class Regimes:
    """A series' eras, oldest first. Before the first, it is in the base regime."""

    eras: tuple[Era, ...] = ()

    @cached_property
    def current(self) -> Doubles2:
        return self.eras[-1].knots if self.eras else IDENTITY

    def knots_at(self, time: int) -> Doubles2:
        index = bisect_right([era.start for era in self.eras], time)
        return self.eras[index - 1].knots if index else IDENTITY

    def convert(self, times: Ints, values: Doubles, into_base: bool) -> Doubles:
        """Map each value by the era of its time. ``times`` rise."""
        converted = values.astype(np.float64)
        edges = [*np.searchsorted(times, [era.start for era in self.eras]).tolist(), len(times)]
        for era, first, stop in zip(self.eras, edges, edges[1:], strict=False):
            converted[first:stop] = (to_base if into_base else from_base)(era.knots, converted[first:stop])
        return converted

    def length_s(self, era: Era, now: int) -> int:
        """How long an era lasted, or has lasted so far."""
        return min((later.start for later in self.eras if later.start > era.start), default=now) - era.start

    def until(self, time: int) -> "Regimes":
        return Regimes(tuple(era for era in self.eras if era.start <= time))

    def save(self) -> dict[str, list[object]]:
        return {"eras": [[era.start, era.fitted, era.knots.tolist()] for era in self.eras]} if self.eras else {}

    @classmethod
    def load(cls, part: Part) -> "Regimes":
        try:
            eras = [
                Era(int(start), int(fitted), np.array(knots, np.float64).reshape(2, -1))
                for start, fitted, knots in part.settings.get("eras", [])
            ]
        except (TypeError, ValueError, OverflowError):
            raise part.fault("eras", "is not a list of eras") from None
        starts = [0, *(era.start for era in eras), LAST_TIME]
        if len(eras) > MAX_ERAS or starts != sorted(starts) or not all(map(_is_map, (era.knots for era in eras))):
            raise part.fault("eras", "are out of order, or have a map that does not rise")
        return cls(tuple(eras))


def _is_map(knots: Doubles2) -> bool:
    return (
        knots.shape[1] != 1
        and knots.shape[1] <= MAX_KNOTS
        and bool(np.isfinite(knots).all() and (np.diff(knots) > 0).all())
    )
