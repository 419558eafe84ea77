"""The text for a roadside sign: whole minutes, rounded up, that do not flicker."""

import math
from dataclasses import dataclass
from typing import Any

from kerbcast.bundle.route import Route

_OVER_FROM, _OVER_UNTIL = 4.0, 3.5  # times the free travel time; in so deep a jam an exact number would mislead
_OVER_STEP = 5  # minutes
_SMALL_DROP = 0.1  # of the minutes shown, or else one minute
_STEADY_S = 600  # a small change is shown once it has lasted this long, and a blank sign is lit again after it


@dataclass
class Sign:
    """A change is shown at once if the sign would otherwise promise too much. A small one of another kind must last."""

    minutes: int = 0  # as shown; 0 for a blank sign
    is_over: bool = False  # it says OVER so many minutes
    _needed_at: int = 0  # the last interval that called for what is shown

    def show(self, route: Route, time: int, trip_s: float | None) -> dict[str, Any] | None:
        """The message's field for an interval. ``trip_s`` is for leaving now, and None if it should not be shown."""
        is_fresh = 0 < time - self._needed_at < _STEADY_S or (time == self._needed_at and self.minutes > 0)
        if trip_s is None:
            self.minutes, self.is_over, self._needed_at = 0, False, time
        elif self.minutes or not is_fresh:
            self._choose(route, time, trip_s, is_fresh)
        if not self.minutes:
            return None
        if self.is_over:
            return {"minutes": self.minutes, "text": f"OVER {self.minutes} MIN", "over": True}
        return {"minutes": self.minutes, "text": f"{self.minutes} MIN"}

    def _choose(self, route: Route, time: int, trip_s: float, is_fresh: bool) -> None:
        trip = max(trip_s, route.least_lawful_s) / 60
        step = int(trip // _OVER_STEP) * _OVER_STEP
        is_deep_jam = trip_s > (_OVER_UNTIL if self.is_over else _OVER_FROM) * route.free_s
        is_over = is_deep_jam and step * 60 >= max(route.least_lawful_s, 1)
        minutes = step if is_over else max(math.ceil(trip), 1)
        # What is shown stays true through these changes, so they can wait.
        is_one_step_up = is_over and self.is_over and minutes == self.minutes + _OVER_STEP
        is_small_drop = not (is_over or self.is_over) and 0 < self.minutes - minutes <= max(
            _SMALL_DROP * self.minutes, 1
        )
        if not (is_fresh and (is_one_step_up or is_small_drop)):
            self.minutes, self.is_over, self._needed_at = minutes, is_over, time
