"""Which of a row's speeds to believe. Each is held against its own count and occupancy, and the stations beside it."""

from kerbcast.bundle.route import Route
from kerbcast.clock import HOUR_S
from kerbcast.route.corridor import Row
from kerbcast.standstill import COVERED_PER_CENT, is_creeping

_CONTRADICTS = 1.8  # a speed is this many times from what its occupancy implies; sound stations stay within 1.5
_FEWEST_FOR_FOOTPRINT = 10  # vehicles, for their mean length to be near the usual one


class Speeds:
    """A row's speeds, with those of detectors that are known or seen to be wrong put right or taken out."""

    def __init__(
        self, route: Route, interval_s: int, row: Row, ratios: dict[int, float], footprints: list[float]
    ) -> None:
        """``ratios`` are of the stations that disagree with their neighbours. ``usual.py`` explains ``footprints``."""
        self._route, self._counts = route, row.counts or [None] * len(row.speeds_kmh)
        self.kmh = kmh = row.speeds_kmh[:]
        self.corrected = set(row.doubted)
        """The sections whose speeds are not simply their stations' sound readings."""
        for section, ratio in ratios.items():
            if speed := kmh[section]:  # it may have been mended since, so it is not raised past a free road
                kmh[section] = min(speed / ratio, max(speed, route.free_kmh[section]))
                self.corrected.add(section)
        # A detector in a crawl looks stuck, so its reading stands if the next station either way is slow too. A 0 with
        # no vehicles stands in any case, for ``halts.py`` to judge.
        moving = (section for section in row.doubted if kmh[section] or self._counts[section])
        unbelieved = [i for i in moving if not (self.is_slow(i) and self._is_beside_a_queue(i))]
        for section in (*unbelieved, *self._untimed(interval_s)):
            kmh[section] = None
        for section, occupancy in enumerate(row.occupancies):
            if not occupancy or (speed := kmh[section]) is None:
                continue
            if occupancy >= COVERED_PER_CENT or speed < route.slow_below_kmh[section]:
                self._hold_against_occupancy(section, speed, footprints[section] / occupancy)

    def is_slow(self, section: int) -> bool:
        """False for a section with no speed, and past either end of the road."""
        speed = self.kmh[section] if 0 <= section < len(self.kmh) else None
        return speed is not None and speed < self._route.slow_below_kmh[section]

    def _is_beside_a_queue(self, section: int) -> bool:
        return self.is_slow(section - 1) or self.is_slow(section + 1)

    def _untimed(self, interval_s: int) -> list[int]:
        """The sections that read a speed of 0, though more vehicles passed than stopped traffic could."""
        if 0 not in self.kmh:
            return []
        per_hour = [(count or 0) * HOUR_S / interval_s for count in self._counts]
        return [i for i, speed in enumerate(self.kmh) if speed == 0 and per_hour[i] and not is_creeping(per_hour[i])]

    def _hold_against_occupancy(self, section: int, speed: float, kmh_per_vehicle: float) -> None:
        """Where a station's speed and its occupancy disagree on whether there is a queue, its neighbours decide."""
        if (count := self._counts[section] or 0) < _FEWEST_FOR_FOOTPRINT:
            return
        implied, slow_below = kmh_per_vehicle * count, self._route.slow_below_kmh[section]
        hides_a_queue = implied * _CONTRADICTS < slow_below <= speed
        invents_a_queue = speed < slow_below <= implied and speed * _CONTRADICTS < implied
        if hides_a_queue if self._is_beside_a_queue(section) else invents_a_queue:
            self.kmh[section] = min(implied, self._route.free_kmh[section])
            self.corrected.add(section)
