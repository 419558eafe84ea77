"""How far apart a series' rows are, and whether its stamps and numbers behave like what they were taken for."""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import HOUR_S, INTERVALS_S, format_duration
from kerbcast.errors import KerbcastError

_STEPS_S = (10, 15, 20, 30, *INTERVALS_S)
_SAMPLE = 4000
_LONG_RUN = 24  # gaps in a row that are all one longer step, which missing rows would not leave

_BUSIEST_HOUR = 12_000  # a median; only a few motorways reach it even at their peak
_FEWEST_KINDS = 10  # different values, for numbers to be measurements and not codes or a row's number
_LONGEST_RISE_S = 20 * HOUR_S  # traffic falls again well within this
_MOST_RESETS = 0.05  # of a running total's steps: one a day at hourly intervals
_MOST_IMPOSSIBLE = 0.1  # of the values, for the rest to be believed
_CODES = (99, 99.9, 127, 254, 255, 999, 999.9, 9999, 32767, 65535)  # all nines, or the most that some bits hold
_FEWEST_CODES = 3
_FAR_ABOVE = 1.5  # times the highest reading


class Rhythm(NamedTuple):
    """How far apart a file's rows are, and where in each step they are stamped."""

    step_s: int  # 0 where samples are irregular
    phase_s: int = 0  # 840 where a quarter-hour is stamped with its last minute


def find_rhythm(times: Ints) -> Rhythm | None:
    """None with too few rows to tell."""
    middle = len(times) // 2
    in_order = (np.diff(times[middle : middle + 100]) >= 0).all()
    sample = np.sort(times[max(middle - _SAMPLE, 0) : middle + _SAMPLE] if in_order else times)
    sample = sample[np.append(True, sample[1:] != sample[:-1])]
    gaps = np.diff(sample)
    if not len(gaps):
        return None
    least = int(gaps.min())
    if least in _STEPS_S and 2 * np.count_nonzero(gaps == least) > len(gaps) and (gaps // least * least == gaps).all():
        return Rhythm(least, int(sample[0] % least))
    gaps = (
        np.where(gaps >= 50, (gaps + 30) // 60 * 60, (gaps + 2) // 5 * 5)
        if np.median(gaps) >= 50
        else (gaps + 2) // 5 * 5
    )
    sizes, counts = np.unique(gaps, return_counts=True)
    commonest = int(sizes[counts.argmax()])
    if commonest > HOUR_S and not (sizes <= HOUR_S).any():
        raise KerbcastError(f"its rows are {format_duration(commonest)} apart, and the longest interval is 1h")
    for step in (step for step in reversed(_STEPS_S) if step <= commonest and commonest % step == 0 and step in sizes):
        phases, shares = np.unique(sample % step, return_counts=True)
        phase = int(phases[shares.argmax()])
        if shares.max() * 2 < len(sample) and step >= 60:  # stamps jitter
            phase = int(np.bincount((sample + 30) // 60 % (step // 60)).argmax()) * 60
        if np.mean(np.abs((sample - phase + step // 2) % step - step // 2) <= tolerance(step)) >= 0.9:
            return Rhythm(step, phase)
    return Rhythm(0)


def tolerance(step: int) -> int:
    return max(step // 10, 3)


def marks_last_minute(phase_s: int, step_s: int) -> bool:
    """Whether stamps so far into their steps are the steps' last minutes, of which some may be cut short."""
    return phase_s >= step_s - max(60, tolerance(step_s)) and phase_s * 2 > step_s


def longer_rows(times: Ints, step_s: int) -> tuple[Ints, int]:
    """Of rising times: the indices of a stretch whose rows are steadily further apart, if any; and how far."""
    if len(times) > _LONG_RUN and times[-1] - times[0] > step_s * (len(times) + _LONG_RUN - 2):
        gaps = np.diff(times)
        wide = np.flatnonzero((gaps > step_s) & (gaps <= HOUR_S))
        edges = np.r_[0, np.flatnonzero((np.diff(wide) > 1) | (np.diff(gaps[wide]) != 0)) + 1, len(wide)]
        longest = int(np.diff(edges).argmax())
        if len(run := wide[edges[longest] : edges[longest + 1]]) >= _LONG_RUN:
            return run, int(gaps[run[0]])
    return np.zeros(0, np.int64), 0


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
