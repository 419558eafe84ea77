"""What a route takes from one forecast message of one of its stations."""

import math
from typing import Any, NamedTuple

from kerbcast.clock import parse_time
from kerbcast.errors import ReadingError, brief

QUEUES_AHEAD_S = 1800
"""How far ahead a route says where its queues will be."""
_SOUND = (None, "gap", "backfill", "warming_up", "no_trees", "incomplete")  # the speed of some lanes will do


class Report(NamedTuple):
    """One station's word on one interval. Its values are in ``unit``."""

    station: str
    time: int
    interval_s: int
    value: float | None  # None if the station gave no reading
    is_sound: bool = True  # False if its own forecaster takes the detector to be faulty
    unit: str = ""
    ahead: float | None = None  # its forecast for QUEUES_AHEAD_S later, or for the horizon nearest to that
    received: float | None = None  # the box's own clock when it arrived; None in a replay


def report_of(message: Any, received: float | None = None) -> Report:
    """Raises ``ReadingError`` if it is not a forecast message, as one from another box may not be."""
    try:
        ahead, nearest_s = None, math.inf
        for forecast in message["forecasts"]:
            if (off_s := abs(forecast["horizon_s"] - QUEUES_AHEAD_S)) >= nearest_s:
                break
            ahead, nearest_s = forecast["value"], off_s
        report = Report(
            str(message["station"]),
            parse_time(message["origin"]),
            int(message["interval_s"]),
            message["observed"],
            message.get("reason") in _SOUND,
            str(message.get("unit", "")),
            ahead,
            received,
        )
    except (KeyError, TypeError, ValueError, OverflowError, AttributeError):
        raise ReadingError("not a forecast message") from None
    for number in (report.value, ahead):
        if number is not None and not (type(number) in (int, float) and 0 <= number < 1e12):
            raise ReadingError(f"{brief(number)} is not a reading", "value")
    return report
