"""The likeliest causes, in plain words, of readings that are a steady multiple of the usual ones."""

import math
from itertools import permutations

from kerbcast.clock import HOUR_S
from kerbcast.forecaster.watch.level import is_towards_a_jam
from kerbcast.variables import Variable

_IN_WORDS = {"%": "per cent", "fraction": "a fraction", "s": "seconds", "min": "minutes"}
_HARDLY_ANY = 0.12  # of the usual count


def wrong_unit(variable: Variable, interval_s: int, ratio: float) -> str:
    """Such as ``km/h in place of mph``, for values that are ``ratio`` times the right ones; empty if none fits."""
    units = {"counts": 1.0, "hourly rates": interval_s / HOUR_S} if variable.is_count else variable.units
    for sent, right in permutations(units, 2) if ratio > 0 else ():
        factor = units[right] / units[sent]
        if factor != 1 and abs(math.log(ratio / factor)) <= variable.unit_tolerance:
            return f"{_IN_WORDS.get(sent, sent)} in place of {_IN_WORDS.get(right, right)}"
    return ""


def causes_of_level(variable: Variable, interval_s: int, ratio: float) -> str:
    """What the detector may have got wrong. If the road itself could read so, that comes first."""
    fault = wrong_unit(variable, interval_s, ratio)
    if is_towards_a_jam(ratio, variable):
        return f"severe weather or a long queue, or else {fault or 'a failing sensor'}"
    if not variable.follows_demand:
        return fault or "another unit"
    if ratio > 1:
        return f"a diversion or an event, or else {fault or 'another unit or more lanes'}"
    if ratio < _HARDLY_ANY:
        return f"a closed road, or else {fault or 'a cut loop'}"
    return f"road works or severe weather, or else {fault or 'another unit or lost lanes'}"
