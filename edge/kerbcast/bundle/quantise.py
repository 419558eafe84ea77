"""Readings as 16-bit codes."""

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Floats

MISSING = 65_535
TOP_CODE = MISSING - 1
_STEPS = (1000, 200, 50, 10, 5, 2, 1, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01, 0.001, 0.0001, 0.00001)


def choose_step(values: Doubles, counts: bool, ceiling: float) -> float:
    """The coarsest step that loses nothing, since it compresses best; else the finest that reaches the ceiling."""
    largest = float(values.max()) or 1.0
    roomy = [step for step in _STEPS if step * TOP_CODE >= ceiling]
    coarsest = 1.0 if counts else largest / 400
    for step in roomy:
        if step <= coarsest and np.allclose(values / step, np.rint(values / step), rtol=0, atol=1e-3):
            return float(step)
    return float(roomy[-1])


def encode(values: Floats | Doubles, step: float) -> NDArray[np.uint16]:
    codes = np.clip(np.rint(values.astype(np.float64) / step), 0, TOP_CODE)
    return np.where(np.isnan(values), MISSING, codes).astype(np.uint16)


def decode(codes: NDArray[np.uint16], step: float) -> Floats:
    return np.where(codes == MISSING, np.nan, codes * step).astype(np.float32)


def snap(value: float, step: float) -> float:
    """What one reading becomes on its way through a code."""
    return min(round(value / step), TOP_CODE) * step
