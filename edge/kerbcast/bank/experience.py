"""How much a series has seen, and how large its readings are: what the starter's trees are told about a road."""

import numpy as np

from kerbcast.arrays import Floats
from kerbcast.kernels.layout import FIRST_REST_DAY, KIND, START, VALUE, View, to_working
from kerbcast.kernels.trees import Experience

_MEDIAN_DAYS = 28


def experience_before(view: View, day: int, units: int, typical: float, first: int) -> Experience:
    """From the days before this row of the day table. ``typical`` stands in for the median if they hold no reading."""
    starts = view.days[: day + 1, START]
    values = view.tracks[VALUE, starts[0] : starts[-1]]
    seen = ~np.isnan(values)
    shares = np.add.reduceat(seen, starts[:-1] - starts[0], dtype=np.int16) / view.slots if day else seen
    recent = (values if seen.all() else values[seen])[-_MEDIAN_DAYS * view.slots :]
    median = to_working(_median(recent), units) if len(recent) else typical
    resting = float(shares[view.days[:day, KIND] >= FIRST_REST_DAY].sum())
    return Experience(max(median, 1e-3), float(shares.sum()), resting, first)


def _median(values: Floats) -> float:
    """As ``np.median``, which would load numpy's masked arrays, a megabyte, to check that these are not one."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return float(np.sort(values)[middle].mean())
