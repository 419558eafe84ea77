"""A place's weather, as it passes from the file to the regression."""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles2, Ints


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
