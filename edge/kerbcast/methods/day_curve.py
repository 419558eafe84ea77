"""The day's curve by functional principal components (Wagner-Muns, 2017).

Each past day is projected on the components, tomorrow's scores are a linear forecast from past scores, and the curve
is rebuilt from them. During the day the scores are revised by Gaussian conditioning on the part already seen.
``auto`` works on the residual from the profile, in spreads; ``fpca`` on the readings themselves.
"""

import numpy as np

from kerbcast.arrays import Columns, Doubles, Doubles2, Ints, scratch
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.kernels import day_curve
from kerbcast.kernels.day_curve import CLIP, REST_ROWS, SIZE, SLOT
from kerbcast.kernels.layout import DATE, EXPECTED, FILLED, LENGTH, SPREAD, START
from kerbcast.kernels.stack import POINT
from kerbcast.methods.member import Member

MAX_COMPONENTS = 32
_TRACKING_RATE = 0.6


def day_rows(bank: Bank, days: Ints, residual: bool) -> Doubles2:
    """Whole days by wall-clock slot, as the components see them."""
    positions = bank.wall_positions(days, np.arange(bank.slots))
    rows: Doubles2 = bank.tracks[FILLED][positions].astype(np.float64)
    if residual:
        rows = np.clip((rows - bank.tracks[EXPECTED][positions]) / bank.tracks[SPREAD][positions], -CLIP, CLIP)
    return rows


class DayCurve:
    """Forecasts the rest of a local day as ``mean + sum over k of score[k] * component[k]``, with a 90 % band.

    Each score is forecast from its own values on past days (Wagner-Muns, chapter 4). The band's two sides are stretched
    as days end.
    """

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank, slots = bank, bank.slots
        self.level = part.number("level", 0.5, 0.999)
        components = part.array("components", np.float64, (range(1, MAX_COMPONENTS + 1), slots), -1, 1)
        count, longest = len(components), 2 * slots
        self.stretch = np.ones(2)
        self._curve = day_curve.Curve(
            part.flag("residual"),
            part.array("mean", np.float64, (slots,)),
            components,
            part.array("lags", np.float64, (count, range(1, 121)), -100, 100),
            part.array("stiffness", np.float64, (count,), 1e-6),
            part.array("carry", np.float64, (slots,), 0, 1),
            part.array("narrowing", np.float64, (slots,), 0, 10),
            part.array("band", np.float64, (2, slots), 0),
            self.stretch,
            np.zeros(count + 1),
            scratch("day", (count + 1, longest)),
            np.zeros((2 * count + 1, count)),
        )
        self._scored = (-1, -1)  # the date and the bank's revision that the curve's scores are for
        bank.memory.keep(SPREAD, self._curve.lags.shape[1])

    def _rest_of_day(self, first: int) -> Doubles2:
        bank = self._bank
        day = bank.day_of(first)
        if (key := (bank.days.item(day, DATE), bank.revision)) != self._scored:
            self._scored = key
            day_curve.forecast_scores(bank.view, day, self._curve)
        rest = np.empty((REST_ROWS, bank.last_of(day) + 1 - first))
        day_curve.rest_of_day(bank.view, day, first, self._curve, rest)
        return rest

    def parts(self, first: int) -> tuple[Doubles, Doubles, Ints]:
        """From position ``first`` to the end of its day, knowing only what came before.

        Returns the curve in working units, the size of its error, and each position's slot.
        """
        rest = self._rest_of_day(first)
        return rest[POINT], rest[SIZE], rest[SLOT].astype(np.int64)

    def lines(self, first: int) -> Doubles2:
        """From position ``first`` to the end of its day: the curve, and its band's width below and above it."""
        return self._rest_of_day(first)[:SIZE]

    def learn(self, day: int) -> None:
        """Move each tail of the band towards its share of misses, given a day that has ended."""
        start, length = self._bank.days[day, [START, LENGTH]].tolist()
        readings = self._bank.values[start : start + length]
        seen = np.count_nonzero(~np.isnan(readings))
        centre, below, above = self.lines(start)
        lower, upper = self._bank.from_working(centre - below), self._bank.from_working(centre + above)
        misses = np.array([np.count_nonzero(readings < lower - 0.005), np.count_nonzero(readings > upper + 0.005)])
        excess = np.minimum(misses - seen * (1 - self.level) / 2, length / 3) / length
        self.stretch[:] = np.clip(self.stretch * (1 + _TRACKING_RATE * excess), 0.5, 3.0)


class CurveReader(Member):
    """Short-term forecasts read off the day's curve, as revised by the readings so far."""

    width = 1
    voters = ((0, "fpca"),)

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank, self._curve = bank, DayCurve(part, bank)

    def write(self, origins: Ints, out: Columns) -> None:
        steps = self._bank.steps
        for row, origin in zip(out, origins.tolist(), strict=True):
            values = self._curve.parts(origin + 1)[0]
            # Tomorrow's scores are not known until midnight, so a target past it sits out.
            row[:, 0] = np.where(steps <= len(values), values[np.minimum(steps, len(values)) - 1], np.nan)
