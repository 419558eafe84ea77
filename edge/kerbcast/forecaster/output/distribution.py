"""What may be read in each interval ahead, and the three ways to ask: as rows, as a chance, or as whole paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.profiles import in_working_units
from kerbcast.bank.regimes import from_base, to_base
from kerbcast.bundle.limit import BELOW, Limit
from kerbcast.errors import UsageError
from kerbcast.kernels import lines as line_kernels
from kerbcast.kernels.stack import LARGEST, LOWER, POINT, UPPER, Adjustment
from kerbcast.methods.days_ahead import Errors
from kerbcast.methods.error_paths import ranks_of_paths

MAX_PATH_VALUES = 25_000_000  # paths times intervals; so many take about a gigabyte to draw
DECIMALS = 3


class Outlook(NamedTuple):
    """A value for each interval ahead in each field, in the reading's units."""

    times: Ints
    value: Doubles
    lower: Doubles
    upper: Doubles
    usual: Doubles
    quantiles: Doubles2  # by interval and level
    is_known: NDArray[np.bool_]  # False where no reading has been seen at that time of that kind of day
    chance: Doubles | None = None  # that the interval's reading is past the series' limit, if it has one
    limit: Limit | None = None

    def figures(self) -> dict[str, Doubles]:
        """The fields that are one number a row, by name."""
        named = {"value": self.value, "lower": self.lower, "upper": self.upper, "usual": self.usual}
        return named if self.chance is None else named | {"chance": self.chance}


@dataclass(frozen=True)
class Distribution:
    """A reading is the centre of its interval plus one of the past errors, which is scaled by the size on its side."""

    times: Ints
    lines: Doubles2  # in working units: the centre, and the size of an error below it and above it
    usual: Doubles
    is_known: NDArray[np.bool_]
    factor: Doubles  # what each interval's reading is multiplied by, for a cause such as the weather
    errors: Errors
    leads: Ints  # for each interval, the column of ``errors.runs`` at the same time of day and about the same lead
    slots: int  # intervals in a day
    units: int
    adjust: Adjustment
    level: float  # of the band
    limit: Limit | None

    def outlook(self, quantiles: Sequence[float] = ()) -> Outlook:
        """The median, the band and any other quantiles of each interval."""
        tail = (1 - self.level) / 2
        table = self._readings(np.array([0.0, *self.errors.quantiles([tail, 1 - tail, *quantiles])])[:, None])
        found = Outlook(self.times, table[POINT], table[LOWER], table[UPPER], self.usual, table[3:].T, self.is_known)
        return found._replace(chance=self._chance(self.limit), limit=self.limit) if self.limit else found

    def paths(self, count: int) -> Doubles2:
        """A row for each path. In each interval the paths are its evenly spaced quantiles, in some order."""
        if not 0 < count <= (most := MAX_PATH_VALUES // max(len(self.times), 1)):
            raise UsageError(f"there can be from 1 to {most:,} paths of this length")
        errors = np.array(self.errors.quantiles(((np.arange(count) + 0.5) / count).tolist()))
        ranks = ranks_of_paths(self.errors.runs, self.leads, self.slots, count)
        ranks[:, ~self.is_known] = ranks[:, self.is_known.argmin(), None]  # a guess is wrong in all its hours alike
        return self._readings(errors[ranks])

    def _readings(self, errors: Doubles2) -> Doubles2:
        """``errors`` has a column for each interval, or one for all."""
        table: Doubles2 = np.ascontiguousarray(errors * np.where(errors < 0, self.lines[LOWER], self.lines[UPPER]))
        line_kernels.to_readings(self.lines[POINT], table, self.units, self.adjust, DECIMALS)
        if (self.factor == 1).all():
            return table
        highest = np.maximum(table, from_base(self.adjust.knots, np.array([min(self.adjust.most, LARGEST)])))
        return np.minimum(table * self.factor, highest).round(DECIMALS)

    def _chance(self, limit: Limit) -> Doubles:
        adjust, (_, below, above) = self.adjust, self.lines
        edge = to_base(adjust.knots, limit.value / self.factor)
        value = to_base(adjust.knots, self._readings(np.zeros((1, 1)))[0] / self.factor)
        gaps = in_working_units(edge, self.units) - in_working_units(value, self.units)
        under = self.errors.share_below(gaps / np.maximum(np.where(gaps < 0, below, above), 1e-9))
        under = np.where(edge > adjust.most, 1.0, np.where(edge < adjust.least, 0.0, under))
        return (under if limit.side == BELOW else 1 - under).round(DECIMALS)
