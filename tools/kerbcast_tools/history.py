"""What passes from the readers of files to training: one series' history, and a place's weather."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle.route import Section
from kerbcast.series import SeriesId


def look_up(times: Ints, values: Doubles, wanted: Ints) -> Doubles:
    """The values at some of their rising times, which may have any shape; NaN at any other time."""
    if not len(times):
        return np.full(wanted.shape, np.nan)
    places = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    return np.where(times[places] == wanted, values[places], np.nan)


class SectionReadings(NamedTuple):
    """What a route's stations read, with a row for each time and a column for each section."""

    sections: tuple[Section, ...]
    times: Ints
    speeds_kmh: Doubles2  # NaN where a station gave no reading
    is_doubted: NDArray[np.bool_]  # where its detector was stuck or dead
    counts: Doubles2
    occupancies: Doubles2  # in per cent

    def between(self, start: int, stop: int) -> "SectionReadings":
        chosen = slice(*np.searchsorted(self.times, [start, stop]))
        tables: list[Any] = [self.times, self.speeds_kmh, self.is_doubted, self.counts, self.occupancies]
        return SectionReadings(self.sections, *(table[chosen] for table in tables))


@dataclass(frozen=True)
class History:
    """One series' readings on a regular UTC grid."""

    series: SeriesId
    unit: str
    interval_s: int
    times: Ints  # interval starts, rising; a missing interval has no entry
    values: Doubles
    along: SectionReadings | None = None  # for a route: what its travel times were made from

    @property
    def missing_share(self) -> float:
        if not len(self.times):
            return 0.0
        return 1 - len(self.times) / (int(self.times[-1] - self.times[0]) // self.interval_s + 1)

    def readings(self) -> list[tuple[int, float]]:
        return list(zip(self.times.tolist(), self.values.tolist(), strict=True))

    def digest(self) -> str:
        digest = hashlib.sha256(repr((tuple(self.series), self.unit, self.interval_s)).encode())
        digest.update(self.times.astype("<i8").tobytes())
        digest.update(self.values.astype("<f8").tobytes())
        if self.along:
            digest.update(repr(self.along.sections).encode())
            for table in (self.along.speeds_kmh, self.along.counts, self.along.occupancies):
                digest.update(table.astype("<f8").tobytes())
        return digest.hexdigest()

    def coarsened(self, interval_s: int) -> "History":
        """Over a multiple of its interval: counts add up and the rest are averaged. Only whole intervals are kept."""
        if interval_s == self.interval_s:
            return self
        starts, owners, sizes = np.unique(self.times - self.times % interval_s, return_inverse=True, return_counts=True)
        sums, whole = np.bincount(owners, self.values), sizes == interval_s // self.interval_s
        values = sums if self.series.variable == "flow" else sums / sizes
        return replace(self, interval_s=interval_s, times=starts[whole], values=values[whole])

    def at(self, times: Ints) -> Doubles:
        """The readings at times of any shape; NaN where there is none."""
        return look_up(self.times, self.values, times)

    def between(self, start: int, stop: int) -> "History":
        chosen = slice(*np.searchsorted(self.times, [start, stop]))
        along = self.along and self.along.between(start, stop)
        return replace(self, times=self.times[chosen], values=self.values[chosen], along=along)


class Measure(NamedTuple):
    """One column of a weather file."""

    name: str
    unit: str  # empty if it is not known
    is_amount: bool  # it adds up over a day and is often nothing, as rain is; any other measure is averaged


class Weather(NamedTuple):
    """Each measure for each local day."""

    measures: tuple[Measure, ...]
    first_date: int  # proleptic Gregorian ordinal
    values: Doubles2  # by day and measure; NaN where it is not known

    def on(self, dates: Ints) -> Doubles2:
        """By date and measure; NaN outside the file's days."""
        rows = dates - self.first_date
        is_inside = (rows >= 0) & (rows < len(self.values))
        return np.where(is_inside[:, None], self.values[rows.clip(0, len(self.values) - 1)], np.nan)
