"""What a station's days are like, from days that were not doubted. Recent readings are held against it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2
from kerbcast.forecaster.watch.level import DAY_TYPES, SATURDAY, SUNDAY, Hours, level_ratio, present, quantile_of
from kerbcast.kernels.unusual import summed_misfits
from kerbcast.variables import Variable

REMEMBERED_DAYS = 84
FEWEST_DAYS = 7
FEWEST_HOURS = 18  # of a day's 24, for it to be remembered or judged
_ALIKE_DAYS = 12  # the latest so many of each type give its usual day
_MEASURED_DAYS = 28  # the latest so many show how much days usually differ from that
_PEAK = 0.999


def misfits(days: Doubles2, usual: Doubles2) -> Doubles2:
    """For each day (rows) and each usual day (columns): how far its hours lie from that shape, in all.

    Both have a row of hourly means for each day. ``kernels/unusual.py`` gives the measure.
    """
    found = np.empty((len(days), len(usual)))
    summed_misfits(np.ascontiguousarray(days), np.ascontiguousarray(usual), found)
    return found


def mean_misfits(means: Doubles, usual: Doubles2) -> Doubles:
    """For each usual day: how far the mean hour of one day lies from that shape."""
    found: Doubles = misfits(means[None], usual)[0] / max(len(present(means)), 1)
    return found


def roughness(
    readings: Doubles, variable: Variable, left_out: NDArray[np.bool_] | None = None, stand_in: float = 0.0
) -> float:
    """The typical second difference of the square roots.

    The difference at each reading that is ``left_out`` is taken to be ``stand_in``.
    """
    roots = np.sqrt(readings)
    steps = roots[1:] - roots[:-1]
    differences = np.abs(steps[1:] - steps[:-1])
    if left_out is not None:
        differences[left_out[1:-1]] = stand_in
    # Half of a count's readings may be an empty night's, and a quarter of another variable's may be a jam's.
    return quantile_of(differences, 0.75 if variable.is_count else 0.5)


def _median_day(days: Doubles2) -> list[float]:
    return [quantile_of(hour, 0.5) for hour in days.T]


@dataclass
class LongMemory:
    """It is made anew every few days, and not at all while the readings are in doubt."""

    usual: Doubles2  # by day type and hour: the median reading
    peak: float  # the 99.9th percentile of the readings
    misfit: float  # a usual day's ``mean_misfits``, against the type that it fits best
    scatter: float  # how far a usual day's level lies from its type's, as a logarithm
    roughness: float  # a usual day's value of ``roughness``

    @classmethod
    def of(cls, hours: Hours, variable: Variable) -> "LongMemory | None":
        """None if these hours hold too few days."""
        midnights = np.flatnonzero(hours.of_day[: max(len(hours.of_day) - 23, 0)] == 0)
        rows = midnights[:, None] + np.arange(24)
        rows = rows[(hours.of_day[rows[:, -1]] == 23) & (np.isfinite(hours.means[rows]).sum(axis=1) >= FEWEST_HOURS)]
        if len(rows) < FEWEST_DAYS:
            return None
        days, types = hours.means[rows], hours.day_types[rows[:, 0]]
        usual = np.array([_median_day(days[types == each][-_ALIKE_DAYS:]) for each in DAY_TYPES])
        if np.isnan(usual).any():
            for stand_in in (usual[[SATURDAY, SUNDAY, SATURDAY]], _median_day(days), 0.0):
                usual = np.where(~np.isnan(usual), usual, stand_in)
        recent, own = days[-_MEASURED_DAYS:], usual[types[-_MEASURED_DAYS:]]
        best_misfits = misfits(recent, usual).min(axis=1) / np.isfinite(recent).sum(axis=1)
        ratios = [level_ratio(day, its_usual, variable) for day, its_usual in zip(recent, own, strict=True)]
        rough = [roughness(day.ravel(), variable) for day in hours.readings[rows[-_MEASURED_DAYS:]]]
        peak = quantile_of(hours.readings[rows].ravel(), _PEAK)
        typical = (quantile_of(np.asarray(each), 0.5) for each in (best_misfits, np.abs(np.log(ratios)), rough))
        return cls(usual, peak, *typical)

    def for_hours(self, hours: Hours) -> Doubles:
        """What each of them usually reads."""
        found: Doubles = self.usual[hours.day_types, hours.of_day]
        return found
