"""The text for a roadside sign: whole minutes, rounded up, that do not flicker. In a deep jam it is a lower bound."""

import math
from dataclasses import dataclass
from typing import Any

from kerbcast.bundle.route import Route
from kerbcast.clock import HOUR_S, format_time
from kerbcast.route.corridor import DEFAULT_GRACE_S
from kerbcast.route.trips import Trip

_DEEP_JAM_KMH, _DEEP_JAM_TIMES = 24.0, 4.0  # a trip is a deep jam at this mean speed, and this many times the free one
_LEAST_OVER, _MOST_OVER, _OVER_STEP = 10, 60, 5  # minutes
_OVER_FROM = 1.5  # the trip is at least this many times the number after OVER
_OVER_LEEWAY = 0.93  # once OVER is up, its bound may dip to this share of the number, so that the sign does not flicker
_SMALL_DROP = 0.1  # of the minutes shown, or else one minute
_STEADY_S = 600  # a small change is shown once it has lasted this long, and a blank sign is lit again after it
_DELIVERY_S = 60  # allowed for a message to reach the sign


def least_over(route: Route) -> int:
    """The fewest minutes that a route's sign shows after OVER. Any fewer would tell a driver nothing."""
    deep_jam_s = max(HOUR_S * route.length_km / _DEEP_JAM_KMH, _DEEP_JAM_TIMES * route.free_s, sum(route.lawful_s))
    return max(_rounded_down(deep_jam_s / 60), _LEAST_OVER)


def _rounded_down(minutes: float) -> int:
    return int(minutes // _OVER_STEP) * _OVER_STEP


def lawful_trip_s(route: Route, trip_s: float, speeds_kmh: list[float]) -> float:
    """A trip for a driver who keeps to the limit in each section, where the traffic does not."""
    sections = zip(route.lawful_s, route.lengths_km, speeds_kmh, strict=True)
    slower_s = [max(lawful_s - HOUR_S * length_km / speed, 0) for lawful_s, length_km, speed in sections]
    is_all_speeding = all(slower_s)  # then the limits alone set the time, unless a queue is forecast
    return max(trip_s + (0 if is_all_speeding else sum(slower_s)), sum(route.lawful_s))


def valid_until(time: int, interval_s: int) -> int:
    """When the message after the one from ``time`` is overdue."""
    return time + 2 * interval_s + DEFAULT_GRACE_S + _DELIVERY_S


@dataclass
class Sign:
    """A change is shown at once if the sign would otherwise be untrue. A small one of another kind must last."""

    minutes: int = 0  # as shown; 0 for a blank sign
    is_over: bool = False  # it says OVER so many minutes
    _needed_at: int = 0  # the last interval that called for what is shown

    def show(self, route: Route, time: int, interval_s: int, trip: Trip | None) -> dict[str, Any] | None:
        """The message's field for an interval. ``trip`` is for leaving now, and None if it should not be shown."""
        is_fresh = 0 < time - self._needed_at < _STEADY_S or (time == self._needed_at and self.minutes > 0)
        if trip is None:
            self.minutes, self.is_over, self._needed_at = 0, False, time
        elif self.minutes or not is_fresh:
            self._choose(route, time, trip, is_fresh)
        if not self.minutes:
            return None
        words = {"text": f"OVER {self.minutes} MIN", "over": True} if self.is_over else {"text": f"{self.minutes} MIN"}
        return {"minutes": self.minutes, **words, "valid_until": format_time(valid_until(time, interval_s))}

    def _choose(self, route: Route, time: int, trip: Trip, is_fresh: bool) -> None:
        minutes = trip.value / 60
        sure, least = min(trip.at_least / 60, minutes / _OVER_FROM), least_over(route)
        is_past_the_ceiling = minutes > max(_MOST_OVER, _OVER_FROM * least)
        if is_over := is_past_the_ceiling or sure >= least * (_OVER_LEEWAY if self.is_over else 1):
            shown = max(min(_rounded_down(sure), _MOST_OVER), least)
            can_wait = self.is_over and shown == self.minutes + _OVER_STEP
        else:
            shown = max(math.ceil(minutes), 1)
            can_wait = not self.is_over and 0 < self.minutes - shown <= max(_SMALL_DROP * self.minutes, 1)
        if not (is_fresh and can_wait):
            self.minutes, self.is_over, self._needed_at = shown, is_over, time
