"""The likeliest cause, in plain words, of readings that are a steady multiple of what they should be."""

import math

from kerbcast.clock import HOUR_S

_NEAR = {"flow": 0.2, "speed": 0.1, "occupancy": 0.5, "travel_time": 0.3}  # to a known factor, as a logarithm
_UNITS_APART = {
    "flow": [],
    "speed": [(1.609344, "km/h", "mph"), (3.6, "km/h", "m/s"), (2.236936, "mph", "m/s")],
    "occupancy": [(100.0, "per cent", "a fraction")],
    "travel_time": [(60.0, "seconds", "minutes")],
}


def cause_of_ratio(variable: str, interval_s: int, ratio: float) -> str:
    """Such as ``km/h in place of mph``, for values that are ``ratio`` times the right ones; empty if none fits."""
    pairs = _UNITS_APART[variable]
    if variable == "flow" and interval_s < HOUR_S:
        pairs = [(HOUR_S / interval_s, "hourly rates", "counts")]
    for factor, larger, smaller in pairs if ratio > 0 else ():
        if abs(math.log(ratio / factor)) <= _NEAR[variable]:
            return f"{larger} in place of {smaller}"
        if abs(math.log(ratio * factor)) <= _NEAR[variable]:
            return f"{smaller} in place of {larger}"
    return ""
