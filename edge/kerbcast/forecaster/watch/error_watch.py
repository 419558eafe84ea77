"""Noticing that forecasts have been far worse than the bundle promised, for a day."""

from dataclasses import InitVar, dataclass, field

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle.archive import Parts

BLOCKS = 8  # of three hours
_FAR_ABOVE = 3.0  # over the day
_ABOVE = 2.0  # in most of its blocks, so that one incident is not enough


@dataclass
class ErrorWatch:
    """The last day's errors, in blocks, against the bundle's validation error."""

    parts: InitVar[Parts]
    blocks: Doubles2 = field(default_factory=lambda: np.zeros((BLOCKS, 2)))
    """Oldest first: how many forecasts were scored, and their summed error."""

    def __post_init__(self, parts: Parts) -> None:
        validation = parts["about"].settings.get("validation") if "about" in parts else None
        promised = validation.get("mae") if isinstance(validation, dict) else None
        self.promised = float(promised) if isinstance(promised, int | float) else 0.0

    def add(self, count: float, error: float) -> None:
        if count:
            self.blocks[:-1], self.blocks[-1] = self.blocks[1:], (count, error)

    def clear(self) -> None:
        self.blocks[:] = 0

    def excess(self, scale: float) -> float | None:
        """The day's error over the promised one, if that is far above 1. ``scale`` is how much the regime reads."""
        counts, errors = self.blocks.T
        if not self.promised or not counts.all():
            return None
        ratios = errors / counts / (self.promised * max(scale, 1))
        return float(ratios.mean()) if ratios.mean() > _FAR_ABOVE and np.median(ratios) > _ABOVE else None
