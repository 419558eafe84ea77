"""Each lane's share of a station's count, and the total when a lane is dead."""

import math
from dataclasses import dataclass, field

_HOURS = 24
_HOUR_MEMORY, _DAY_MEMORY = 0.97, 0.998  # what one interval leaves of the counts that shares are taken from
_DAY_WEIGHT = 30.0  # an hour's share is drawn towards the all-day one, as if by this many vehicles
_FEWEST_VEHICLES = 100.0
_LEAST_SHARE = 0.1
_DEAD_AFTER = 12.0  # a lane that reads 0 while this many vehicles should have used it is not just quiet


@dataclass
class Lane:
    """What is known of one lane."""

    counts: list[float] = field(default_factory=lambda: [0.0] * (_HOURS + 1))  # by local hour, then all day
    reached: int = 0  # the start of its last sample
    absent: bool = False  # it has been given up on, so no interval waits for it
    missed: float = 0.0  # the vehicles that it should have counted while it has read 0
    misfit: float = 0.0  # over the same time: positive if the other lanes have taken its traffic


def share_of(lanes: dict[str, Lane], names: set[str], hour: int) -> float:
    """The part of the station's traffic that these lanes carry at this hour; NaN until enough has been seen."""
    day, now = (sum(lane.counts[i] for lane in lanes.values()) for i in (_HOURS, hour))
    if day < _FEWEST_VEHICLES:
        return math.nan
    own_day, own_now = (sum(lanes[name].counts[i] for name in names) for i in (_HOURS, hour))
    return (own_now + _DAY_WEIGHT * own_day / day) / (now + _DAY_WEIGHT)


def learn_shares(lanes: dict[str, Lane], counts: dict[str, float], hour: int) -> None:
    for name, count in counts.items():
        own = lanes[name].counts
        own[hour], own[_HOURS] = _HOUR_MEMORY * own[hour] + count, _DAY_MEMORY * own[_HOURS] + count


def watch_zeros(lanes: dict[str, Lane], counts: dict[str, float], hour: int, expected: float) -> None:
    """Gather evidence against lanes that read 0 while the others count. ``expected`` is the profile's total."""
    total, others = math.fsum(counts.values()), share_of(lanes, {name for name in counts if counts[name]}, hour)
    for name, count in counts.items():
        lane = lanes[name]
        if count:
            lane.missed = lane.misfit = 0.0
        elif others >= _LEAST_SHARE:
            lane.missed += total / others * share_of(lanes, {name}, hour)
            if not math.isnan(expected):
                lane.misfit = 0.95 * lane.misfit + abs(total / others - expected) - abs(total - expected)


def reads_only_zeros(lane: Lane) -> bool:
    return lane.missed >= _DEAD_AFTER


def estimate_total(lanes: dict[str, Lane], counts: dict[str, float], hour: int) -> float:
    """From the lanes that counted. One that reads 0 is dead, unless the others have its traffic: then it is closed."""
    sound = {name for name in counts if not reads_only_zeros(lanes[name]) or lanes[name].misfit > 0}
    share = share_of(lanes, sound, hour)
    return float(round(math.fsum(counts[name] for name in sound) / share)) if share >= _LEAST_SHARE else math.nan
