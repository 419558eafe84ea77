"""What it means when a detector times no vehicle. The box and the office both ask here.

Many detectors send a speed of 0 when no vehicle has passed, and so does one that has died. But so does a road that has
stopped. The occupancy tells them apart, and failing that, how traffic was moving just before.
"""

import numpy as np

from kerbcast.arrays import Doubles, Floats
from kerbcast.variables import OCCUPANCY, Variable

JUST_BEFORE_S = 1800
"""A speed from this long before a 0, or from the interval before if that is longer, shows how traffic was moving."""
COVERED_PER_CENT = 20.0
"""A detector that counts nothing, and is occupied for this much of the time, has vehicles standing over it. Stopped
traffic gives 50 to 100, and less in the interval in which it stops. A vehicle that just misses the count gives 1."""
_MOST_AT_A_STANDSTILL = 1200  # vehicles an hour: six lanes, bumper to bumper, at one mile an hour
_MOST_SAMPLED = 20_000  # readings; more would not change a quantile


def is_covered(occupancy: float, unit: str) -> bool | None:
    """Whether vehicles stand over a detector that has counted none. None if that turns on a unit that is not known."""
    factors = [OCCUPANCY.units[unit]] if unit in OCCUPANCY.units else OCCUPANCY.units.values()
    answers = {occupancy * factor >= COVERED_PER_CENT for factor in factors if factor == 1 or occupancy <= 1}
    return answers.pop() if len(answers) == 1 else None


def is_standstill(speed_before: float, slow_below: float, vehicles_per_hour: float) -> bool:
    """Whether a speed of 0 is a reading of stopped traffic. If not, it is no reading at all.

    ``speed_before`` is the last reading, which is 0 while a standstill goes on. ``vehicles_per_hour`` is the count that
    came with the 0. Either is NaN if there is none.
    """
    was_slow = speed_before == 0 or speed_before < slow_below
    return was_slow or is_creeping(vehicles_per_hour)


def is_creeping(vehicles_per_hour: float) -> bool:
    """Whether vehicles are being counted, but no more than a stopped road lets through.

    A speed of 0 beside a full flow of traffic only means that the vehicles were not timed.
    """
    return 0 < vehicles_per_hour <= _MOST_AT_A_STANDSTILL


def free_flow_of(readings: Doubles | Floats, variable: Variable) -> float:
    """What a road reads when it flows freely, going by all its readings; 0 if none is above 0."""
    positive = readings[readings > 0]
    stride = 2 * (len(positive) // _MOST_SAMPLED // 2) + 1  # an odd stride visits every time of day
    return float(np.quantile(positive[::stride], variable.free_quantile)) if len(positive) else 0.0
