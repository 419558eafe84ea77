"""What the intake makes of samples: the reading of one whole interval."""

import math
from typing import NamedTuple


class Interval(NamedTuple):
    """One interval as the detector gave it."""

    time: int
    value: float  # NaN where missing
    whole: bool = True  # False if it is an estimate, or is missing for lack of parts
    lanes: tuple[str, ...] = ()  # those that gave no count
    corrects: bool = False  # it replaces an earlier estimate of the same interval
    crowded: bool = False  # its stamp came too soon after the last for it to be a whole interval
    extra: float = 0.0  # the sum of other values that were given for the same spans
    source: str = ""  # a lane that the message named, though no lanes are declared
    empty: bool = False  # no vehicle passed a working detector, which is why there is no speed
    recounts: bool = False  # it corrects a count of vehicles, which may have seemed whole before the late ones came
    inputs: int = 0  # the samples behind it that have yet to be accounted for
    loss: str = ""  # why some that came for it were dropped, if any were
    vehicles: float = 0.0  # the count that came with a speed; 0 if none did
    gave_zero: bool = False  # it is missing because the detector sent a speed of 0 that is no reading
    is_covered: bool | None = None  # for a speed with no vehicles: whether some stood over the detector, if it tells

    @property
    def is_missing(self) -> bool:
        """Whether it has no value."""
        return math.isnan(self.value)


def or_nan(value: float | None) -> float:
    """A sample's value as an interval holds it."""
    return math.nan if value is None else value
