"""Whether a series' numbers and stamps behave like what they were taken for."""

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import HOUR_S

_SAMPLE = 4000
_BUSIEST_HOUR = 12_000  # a median; only a few motorways reach it even at their peak
_FEWEST_KINDS = 10  # different values, for numbers to be measurements and not codes or a row's number
_LONGEST_RISE_S = 20 * HOUR_S  # traffic falls again well within this
_MOST_RESETS = 0.05  # of a running total's steps: one a day at hourly intervals
_MOST_IMPOSSIBLE = 0.1  # of the values, for the rest to be believed
_CODES = (99, 99.9, 127, 254, 255, 999, 999.9, 9999, 32767, 65535)  # all nines, or the most that some bits hold
_FEWEST_CODES = 3
_FAR_ABOVE = 1.5  # times the highest reading


def codes_for_no_value(variable: str, values: Doubles) -> list[float]:
    """Those of the usual codes that come again and again, with no reading anywhere near them."""
    if variable == "occupancy" or values.max(initial=0) not in _CODES:  # a queue does leap to 99 %
        return []
    readings = values[~np.isin(values, _CODES)]
    if len(np.unique(readings)) < _FEWEST_KINDS:
        return []
    far_above = (code for code in _CODES if code >= _FAR_ABOVE * readings.max())
    return [code for code in far_above if np.count_nonzero(values == code) >= _FEWEST_CODES]


def looks_like_rates(values: Doubles, step_s: int) -> bool:
    """More than any road carries, or all multiples of what one vehicle is as a rate."""
    some, per_hour = values[:: max(len(values) // _SAMPLE, 1)], HOUR_S // max(step_s, 1)
    some = some[some > 0]
    if per_hour == 1 or len(some) < 20:
        return False
    are_multiples = len(set(some[:200])) >= _FEWEST_KINDS and not (some % per_hour).any()
    return bool(np.median(some) * per_hour > _BUSIEST_HOUR or are_multiples)


def looks_like_a_running_total(times: Ints, values: Doubles) -> bool:
    """It rises by varying amounts, day and night, and falls only when it is reset."""
    sound = values[:_SAMPLE] >= 0
    times, values = times[:_SAMPLE][sound], values[:_SAMPLE][sound]
    if len(times) <= _FEWEST_KINDS or np.ptp(times) < _LONGEST_RISE_S:
        return False
    changes = np.diff(values[np.argsort(times, kind="stable")])
    rises = changes[changes > 0]
    return bool(np.count_nonzero(changes < 0) <= _MOST_RESETS * len(rises) and len(set(rises)) >= _FEWEST_KINDS)


def looks_wrongly_scaled(values: Doubles, limit: float) -> bool:
    """Many are past what any road reaches, and are not just a code for no value, such as 65535."""
    impossible = values[values > limit]
    return len(impossible) > _MOST_IMPOSSIBLE * len(values) and len(np.unique(impossible)) >= _FEWEST_KINDS


def looks_like_a_twelve_hour_clock(wall_times: Ints) -> bool:
    """Every hour is from 1 to 12, and 1 follows 12."""
    if not (wall_times[:_SAMPLE] // HOUR_S % 24 <= 12).all():
        return False
    hours = wall_times // HOUR_S % 24
    goes_back = np.diff(wall_times) < 0
    return bool(hours.min() >= 1 and hours.max() == 12 and ((hours[:-1] == 12) & (hours[1:] == 1) & goes_back).any())
