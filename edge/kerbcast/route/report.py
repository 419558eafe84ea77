"""What a route takes from one forecast message of one of its stations."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct, ValidationError, convert

from kerbcast.clock import parse_time
from kerbcast.errors import ReadingError
from kerbcast.variables import FLOW, OCCUPANCY

QUEUES_AHEAD_S = 1800
"""How far ahead a route says where its queues will be."""
_SOUND = frozenset((None, "gap", "backfill", "warming_up", "no_trees", "incomplete"))  # some of its lanes will do
_NEEDS_NO_FORECAST = (FLOW.name, OCCUPANCY.name)
_Reading = Annotated[float, Meta(ge=0, lt=1e12)]
_time_of = lru_cache(maxsize=64)(parse_time)  # every station of a route sends the same origin


class Report(NamedTuple):
    """What one series of one station says of one interval. Its values are in ``unit``."""

    station: str
    time: int
    interval_s: int
    value: float | None  # None if the station gave no reading
    is_sound: bool = True  # False if its own forecaster takes the detector to be faulty
    unit: str = ""
    ahead: float | None = None  # its forecast for QUEUES_AHEAD_S later, or for the horizon nearest to that
    received: float | None = None  # the box's own clock when it arrived; None in a replay
    variable: str = ""  # if empty, the speed or the travel time that the route takes from this station
    earlier: Sequence[tuple[int, float]] = ()  # the times and values of readings that came late, or in a backlog


class _Point(Struct):
    horizon_s: float
    value: _Reading


class _Run(Struct):
    start: str | float
    values: list[_Reading]


class _Heard(Struct):
    """The few fields of a forecast message that a route needs. It hears many, so it checks no others."""

    station: str
    variable: str
    origin: str | float
    interval_s: int
    observed: _Reading | None
    reason: str | None = None
    unit: str = ""
    earlier: tuple[_Run, ...] = ()


class _HeardAhead(_Heard, kw_only=True):
    """Of a speed or a travel time, whose forecast says where the queues will be."""

    forecasts: list[_Point]


def report_of(message: Any, received: float | None = None) -> Report:
    """Raises ``ReadingError`` if it is not a forecast message, as one from another box may not be."""
    try:
        needs_forecast = isinstance(message, dict) and message.get("variable") not in _NEEDS_NO_FORECAST
        heard = convert(message, _HeardAhead if needs_forecast else _Heard)
    except (ValidationError, UnicodeError) as error:
        raise ReadingError(f"not a forecast message ({error})") from None
    return Report(
        heard.station,
        _time_of(heard.origin),
        heard.interval_s,
        heard.observed,
        heard.reason in _SOUND,
        heard.unit,
        _forecast_for_queues(heard.forecasts) if isinstance(heard, _HeardAhead) else None,
        received,
        heard.variable,
        _earlier_readings(heard) if heard.earlier else (),
    )


def _forecast_for_queues(points: list[_Point]) -> float | None:
    nearest, nearest_s = None, math.inf
    for point in points:
        if (off_s := abs(point.horizon_s - QUEUES_AHEAD_S)) < nearest_s:
            nearest, nearest_s = point.value, off_s
    return nearest


def _earlier_readings(heard: _Heard) -> list[tuple[int, float]]:
    return [
        (_time_of(run.start) + number * heard.interval_s, value)
        for run in heard.earlier
        for number, value in enumerate(run.values)
    ]
