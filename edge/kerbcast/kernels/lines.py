"""Forecasts for every interval ahead, as the day curve and the outlook give them.

A *line* is a row with a value for each interval. Three lines make a forecast: POINT is its centre, and LOWER and UPPER
are how far the band reaches below and above that. All are in working units until ``to_readings``.
"""

import math

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.compiler.binding import kernel
from kerbcast.kernels.stack import POINT, Adjustment, as_read, possible

_LEAST_WIDTH = 1e-9


@kernel
def join(lines: Doubles2, steps: Ints, known: Doubles2, fading: Doubles, units: int, adjust: Adjustment) -> None:
    """Bend the lines so that they pass through a better forecast, which is ``known`` at some rising ``steps``.

    The centre is moved and the widths are scaled. The correction runs straight from one step to the next. After the
    last it falls to 1/e in ``fading`` intervals, which has an entry for each row of ``known``.
    """
    for i in range(lines.shape[1]):
        lines[POINT, i] = possible(lines[POINT, i], units, adjust)
    for row in range(len(known)):
        line, start, before = lines[row], 0, 0.0
        for k in range(len(steps)):
            own = line[steps[k] - 1]
            gap = known[row, k] - own if row == POINT else known[row, k] / max(own, _LEAST_WIDTH) - 1
            before = before if k else gap
            for i in range(start, len(line) if k == len(steps) - 1 else steps[k]):
                past = i + 1 - steps[k]
                correction = gap * math.exp(-past / fading[row]) if past > 0 else gap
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
