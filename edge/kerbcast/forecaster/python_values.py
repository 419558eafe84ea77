"""Times, durations and readings as Python, numpy and pandas hold them. pandas is never imported."""

import math
from contextlib import suppress
from datetime import date, timedelta
from numbers import Real
from typing import Any, SupportsFloat, TypeAlias

import numpy as np

from kerbcast.clock import parse_duration, parse_stamp
from kerbcast.errors import ReadingError, UsageError, brief

Time: TypeAlias = "date | np.datetime64 | str | float"
Duration: TypeAlias = "timedelta | np.timedelta64 | str | float"
Value: TypeAlias = "SupportsFloat | str | timedelta | np.timedelta64 | None"

_PANDAS_MISSING = ("NAType", "NaTType")


def stamp_of(time: Any) -> tuple[int, bool]:
    """Unix seconds, and whether they are really a local clock's, as the time had no zone. Raises ``ReadingError``."""
    time = getattr(time, "start_time", time)  # of a pandas Period
    if isinstance(time, np.datetime64):
        time = str(time.astype("datetime64[us]"))
    elif isinstance(time, date):
        time = time.isoformat()
    elif not isinstance(time, str | bool | np.bool_ | np.timedelta64):
        with suppress(TypeError, ValueError, OverflowError):
            time = float(time)
    return parse_stamp(time)


def seconds_in(duration: Any) -> float | None:
    """Of a ``timedelta`` of Python's, numpy's or pandas'; None for anything else."""
    if isinstance(duration, np.timedelta64):
        with suppress(TypeError):  # months and years have no fixed length
            return float(duration / np.timedelta64(1, "s"))
    return duration.total_seconds() if isinstance(duration, timedelta) else None


def duration_s(duration: Any) -> float:
    """Of a ``timedelta``, of text such as ``7d``, or of a number of seconds. Raises ``UsageError``."""
    if isinstance(duration, str):
        return parse_duration(duration)
    is_number = isinstance(duration, Real) and not isinstance(duration, bool | np.timedelta64)
    seconds = float(duration) if is_number else seconds_in(duration)
    if seconds is None:
        raise UsageError(f"{brief(duration)} is not a duration; give a timedelta, or text such as 15m or 7d")
    return seconds


def number_of(value: Any) -> float | None:
    """None for any of the ways to say that a value is missing. Raises ``ReadingError`` for what is no number."""
    if value is None or value is np.ma.masked or type(value).__name__ in _PANDAS_MISSING:
        return None
    number = math.inf
    if not isinstance(value, bool | np.bool_ | np.complexfloating | np.datetime64 | np.timedelta64):
        with suppress(TypeError, ValueError, OverflowError):
            number = float(value)
    if math.isinf(number) or (math.isnan(number) and isinstance(value, str)):
        raise ReadingError(f"the value must be a number, not {brief(value)}", "value")
    return None if math.isnan(number) else number
