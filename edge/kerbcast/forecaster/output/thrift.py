"""Saying less on a link that is paid for by the megabyte. What a series learns and warns of stays the same."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Floats
from kerbcast.forecaster.output.messages import Message

_FULL_DECIMALS = 3
_JUDGED_READINGS, _FEWEST_DIFFERENT = 2000, 5
_SLACK = 1e-6  # of a last place, so that a bound such as 0.3 is not moved by the error of a float


class Thrift(NamedTuple):
    """The defaults send everything."""

    day_every_hours: int = 1
    rounds_as_detector: bool = False


def detector_decimals(history: Floats, is_count: bool) -> int:
    """How many its readings have, going by its bundle's history. Too few different ones prove nothing."""
    readings = np.array(list(set(history[-_JUDGED_READINGS:].tolist())))
    if len(readings := readings[~np.isnan(readings)]) < _FEWEST_DIFFERENT:
        return 0 if is_count else _FULL_DECIMALS
    fitting = (places for places in range(_FULL_DECIMALS) if np.allclose(readings, readings.round(places), 1e-6, 0))
    return next(fitting, _FULL_DECIMALS)


def _number(last_places: int, decimals: int) -> float:
    """A whole number has no decimal point."""
    scale: int = 10**decimals
    return last_places / scale if last_places % scale else last_places // scale


def _rounded(value: float, decimals: int) -> float:
    return _number(round(value * 10**decimals), decimals)


def _with_band(value: float, lower: float, upper: float, decimals: int) -> tuple[float, ...]:
    """The bounds move inwards, to the nearest readings that the detector can give. So the band holds the same ones."""
    scale = 10**decimals
    middle = round(value * scale)
    least, most = min(math.ceil(lower * scale - _SLACK), middle), max(math.floor(upper * scale + _SLACK), middle)
    return tuple(_number(each, decimals) for each in (middle, least, most))


def round_forecast(message: Message, decimals: int) -> None:
    message["usual"] = _rounded(message["usual"], decimals)
    for entry in message["forecasts"]:
        bounded = _with_band(entry["value"], entry["lower"], entry["upper"], decimals)
        entry.update(zip(("value", "lower", "upper"), bounded, strict=True), usual=_rounded(entry["usual"], decimals))


def round_day(message: Message, decimals: int) -> None:
    rows = zip(message["values"], message["lower"], message["upper"], strict=True)
    lines = zip(*(_with_band(value, lower, upper, decimals) for value, lower, upper in rows), strict=True)
    message.update(zip(("values", "lower", "upper"), map(list, lines), strict=True))
    message["usual"] = [_rounded(each, decimals) for each in message["usual"]]
