"""The likeliest cause, in plain words, of readings that are a steady multiple of what they should be."""

import math
from itertools import permutations

from kerbcast.clock import HOUR_S
from kerbcast.variables import Variable

_IN_WORDS = {"%": "per cent", "fraction": "a fraction", "s": "seconds", "min": "minutes"}


def cause_of_ratio(variable: Variable, interval_s: int, ratio: float) -> str:
    """Such as ``km/h in place of mph``, for values that are ``ratio`` times the right ones; empty if none fits."""
    units = {"counts": 1.0, "hourly rates": interval_s / HOUR_S} if variable.is_count else variable.units
    for sent, right in permutations(units, 2) if ratio > 0 else ():
        factor = units[right] / units[sent]
        if factor != 1 and abs(math.log(ratio / factor)) <= variable.unit_tolerance:
            return f"{_IN_WORDS.get(sent, sent)} in place of {_IN_WORDS.get(right, right)}"
    return ""
