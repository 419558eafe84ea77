"""The level of some readings against the usual ones. The judge, the status and the check of a new bundle all use it."""

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.forecaster.watch.hours import quantile_of
from kerbcast.variables import Variable

FREE_SHARE = 0.85
"""Traffic flows freely down to this share of its free speed."""
_CUSHION = 1e-3  # added to both sides of a ratio, so that an empty road has one


def level_ratio(read: Doubles, usual: Doubles, variable: Variable) -> float:
    """Readings over what is usual at the same times. Missing readings are left out, and with none it is NaN.

    A count or an occupancy is compared by its total. A speed or a travel time is compared at free flow, since a jam
    says nothing about its detector's scale.
    """
    present = read == read
    if not present.any():
        return np.nan
    pair = read[present], usual[present]
    ours, theirs = (
        each.sum() if variable.follows_demand else quantile_of(each, variable.free_quantile) for each in pair
    )
    return float((ours + _CUSHION) / (theirs + _CUSHION))


def distance(read: Doubles, usual: Doubles) -> Doubles:
    """How far apart each pair is, as the size of the logarithm of their ratio."""
    found: Doubles = np.abs(np.log((read + _CUSHION) / (usual + _CUSHION)))
    return found


def is_slower(
    read: Doubles | Doubles2, than: Doubles | Doubles2 | float, share: float, variable: Variable
) -> NDArray[np.bool_]:
    """Whether each reading shows traffic at under a share of the speed that another does.

    For a travel time or an occupancy, slower means higher. A count or a missing reading never shows it.
    """
    return read < than * share if variable.jam_side < 0 else read * (share * variable.jam_side) > than


def is_towards_a_jam(ratio: float, variable: Variable) -> bool:
    """Whether a jam would move the readings in the direction of this ratio."""
    return variable.jam_side * (ratio - 1) > 0
