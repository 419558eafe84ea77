"""What a route takes from one forecast message of one of its stations."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from kerbcast.clock import parse_time
from kerbcast.errors import ReadingError, brief
from kerbcast.variables import FLOW, OCCUPANCY

QUEUES_AHEAD_S = 1800
"""How far ahead a route says where its queues will be."""
_SOUND = frozenset((None, "gap", "backfill", "warming_up", "no_trees", "incomplete"))  # some of its lanes will do
_NEEDS_NO_FORECAST = (FLOW.name, OCCUPANCY.name)
_NUMBER_TYPES = (int, float)  # not bool
_LARGEST = 1e12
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


def report_of(message: Any, received: float | None = None) -> Report:
    """Raises ``ReadingError`` if it is not a forecast message, as one from another box may not be."""
    try:
        variable, value, interval_s = str(message["variable"]), message["observed"], int(message["interval_s"])
        return Report(
            str(message["station"]),
            _time_of(message["origin"]),
            interval_s,
            value if value is None else _reading(value),
            message.get("reason") in _SOUND,
            str(message.get("unit", "")),
            None if variable in _NEEDS_NO_FORECAST else _forecast_for_queues(message["forecasts"]),
            received,
            variable,
            _earlier_readings(message["earlier"], interval_s) if "earlier" in message else (),
        )
    except (KeyError, TypeError, ValueError, OverflowError, AttributeError):
        raise ReadingError("not a forecast message") from None


def _reading(number: Any) -> float:
    if type(number) not in _NUMBER_TYPES or not 0 <= number < _LARGEST:
        raise ReadingError(f"{brief(number)} is not a reading", "value")
    return number  # type: ignore[no-any-return]


def _forecast_for_queues(forecasts: Any) -> float | None:
    nearest, nearest_s = None, math.inf
    for forecast in forecasts:
        if (off_s := abs(forecast["horizon_s"] - QUEUES_AHEAD_S)) >= nearest_s:
            break
        nearest, nearest_s = forecast["value"], off_s
    return nearest if nearest is None else _reading(nearest)


def _earlier_readings(runs: Any, interval_s: int) -> list[tuple[int, float]]:
    return [
        (_time_of(run["start"]) + number * interval_s, _reading(value))
        for run in runs
        for number, value in enumerate(run["values"])
    ]
