"""When a series' last few intervals arrived, by the box's own clock. A replay knows nothing of that."""

import math
from dataclasses import InitVar, dataclass, field
from itertools import pairwise

_REMEMBERED = 3
_HURRIED = 1 / 4  # of an interval: readings that come closer together than this are a backlog
_CLOCKS_AGREE_S = 300
_USUAL_DELAY_INTERVALS = 2  # from an interval's start to its arrival, at most
_PAUSE_GAPS, _LEAST_PAUSE_S = 3, 1.5  # a backlog has ended after this many of its own gaps, or this long


@dataclass
class Arrivals:
    """Only the gaps between arrivals are relied on, unless the box's clock happens to agree with the detector's."""

    interval: InitVar[int]
    times: list[float] = field(default_factory=list)

    def __post_init__(self, interval: int) -> None:
        self.interval_s = interval

    def note(self, received: float | None) -> None:
        """An interval has arrived."""
        if received is not None:
            self.times = [*self.times, received][-_REMEMBERED:]

    def _gaps_s(self) -> list[float]:
        return [abs(later - earlier) for earlier, later in pairwise(self.times)]

    def are_hurried(self, intervals: int = 1) -> bool:
        """Whether any of the last few intervals came hard on the heels of the one before."""
        return any(gap < _HURRIED * self.interval_s for gap in self._gaps_s()[-intervals:])

    def bear_out(self, time: int) -> bool:
        """Whether the box's clock agrees that the interval that has just arrived began at this time."""
        delay_s = self.times[-1] - time if self.times else math.inf
        return -_CLOCKS_AGREE_S <= delay_s <= _USUAL_DELAY_INTERVALS * self.interval_s + _CLOCKS_AGREE_S

    @property
    def pause_s(self) -> float:
        """How long a pause would show that a backlog has ended."""
        gap_s = self._gaps_s()[-1] if self.are_hurried() else 0.0
        return min(max(_PAUSE_GAPS * gap_s, _LEAST_PAUSE_S), _HURRIED * self.interval_s)
