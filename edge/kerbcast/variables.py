"""The four variables that Kerbcast forecasts, and all that differs between them."""

from dataclasses import dataclass
from typing import NamedTuple

from kerbcast.clock import DAY_S, HOUR_S

JAM_SHARE = 0.7
"""A road is jammed below this share of its free speed. A travel time is jammed above its free time divided by it."""
_LEAST_FLOW_LIMIT = 1000  # vehicles; no count up to this is refused, however short its span


class LevelLimits(NamedTuple):
    """How high or low readings may be before they are doubted. The *peak* is the station's 99.9th percentile."""

    over_peak: float  # the most that a day's upper quartile may be, in times the peak
    over_peak_now: float  # the most that the last ``hours_now`` hours may all be, in times the peak
    hours_now: int
    highest: float  # the most that two days running may each read, in times the usual
    lowest: float  # and the least


@dataclass(frozen=True, slots=True)
class Variable:
    """One kind of reading. ``VARIABLES`` has all four."""

    name: str
    units: dict[str, float]  # each as a multiple of the first
    is_count: bool  # lanes and spans add up, where the other variables are averaged
    follows_demand: bool  # it falls to almost nothing at night, where a speed or a travel time settles at free flow
    jam_side: int  # -1 if a jam lowers it, 1 if a jam raises it, and 0 if that depends on the jam
    free_quantile: float  # of all its readings, the one that stands for a road that flows freely
    most: float  # a reading above this is absurd on any road, in any unit; for a count it is an hour's worth
    ceiling: tuple[float, float]  # a reading above peak * first + second is out of range for its station
    room: tuple[float, float]  # how far a band may reach below and above all readings so far, as shares of their range
    level_limits: LevelLimits
    least_change: float  # the smallest lasting change that is followed, as the logarithm of a ratio
    unit_tolerance: float  # how near a ratio must be to a factor between units to be blamed on it, as a logarithm
    plainly_different: float  # a ratio between a bundle and a box's readings that no ordinary week has,
    compared_over_s: int  # once there are readings for this long

    def physical_limit(self, span_s: int) -> float:
        """The value above which a reading of this length is absurd on any road."""
        return max(self.most * span_s / HOUR_S, _LEAST_FLOW_LIMIT) if self.is_count else self.most

    def unit_factor(self, source: str, target: str) -> float:
        """What a value in ``source`` is multiplied by. With either unit unknown it is taken as it is."""
        units = self.units
        return units[source] / units[target] if source in units and target in units else 1.0


FLOW = Variable(
    name="flow",
    units={"veh": 1.0},
    is_count=True,
    follows_demand=True,
    jam_side=0,
    free_quantile=0.85,
    most=60_000,
    ceiling=(4, 30),
    room=(1.0, 0.5),
    level_limits=LevelLimits(over_peak=1.3, over_peak_now=1.5, hours_now=3, highest=3.0, lowest=0.3),
    least_change=0.12,
    unit_tolerance=0.2,
    plainly_different=1.8,
    compared_over_s=2 * HOUR_S,
)
SPEED = Variable(
    name="speed",
    units={"km/h": 1.0, "mph": 1.609344, "m/s": 3.6},
    is_count=False,
    follows_demand=False,
    jam_side=-1,
    free_quantile=0.85,
    most=400,
    ceiling=(1.6, 15),
    room=(1.0, 0.0),  # free flow is a wall that a speed meets every night, but a jam can always set a record
    level_limits=LevelLimits(over_peak=1.12, over_peak_now=1.15, hours_now=1, highest=1.45, lowest=0.68),
    least_change=0.07,
    unit_tolerance=0.1,
    plainly_different=1.3,
    compared_over_s=4 * HOUR_S,
)
OCCUPANCY = Variable(
    name="occupancy",
    units={"%": 1.0, "fraction": 100.0},
    is_count=False,
    follows_demand=True,
    jam_side=1,
    free_quantile=0.85,
    most=100,
    ceiling=(100, 0),
    room=(1.0, 1.0),
    level_limits=LevelLimits(over_peak=1.5, over_peak_now=10.0, hours_now=3, highest=5.0, lowest=0.15),
    least_change=0.2,
    unit_tolerance=0.5,
    plainly_different=3.0,
    compared_over_s=12 * HOUR_S,
)
TRAVEL_TIME = Variable(
    name="travel_time",
    units={"s": 1.0, "min": 60.0},
    is_count=False,
    follows_demand=False,
    jam_side=1,
    free_quantile=0.15,
    most=DAY_S,
    ceiling=(30, 60),
    room=(0.0, 2.0),
    level_limits=LevelLimits(over_peak=1.5, over_peak_now=10.0, hours_now=6, highest=5.0, lowest=0.5),
    least_change=0.1,
    unit_tolerance=0.3,
    plainly_different=1.5,
    compared_over_s=4 * HOUR_S,
)
VARIABLES = {variable.name: variable for variable in (FLOW, SPEED, OCCUPANCY, TRAVEL_TIME)}
