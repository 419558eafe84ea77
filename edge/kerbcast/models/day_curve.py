"""The day's curve by functional principal components (Wagner-Muns, 2017).

Each past day is projected on the components, tomorrow's scores are a linear forecast from past scores, and the curve
is rebuilt from them. During the day the scores are revised by Gaussian conditioning on the part already seen.
``auto`` works on the residual from the profile, in spreads; ``fpca`` on the readings themselves.
"""

import numpy as np

from kerbcast.arrays import Columns, Doubles, Doubles2, Ints
from kerbcast.bundle.part import Part
from kerbcast.kernels.layout import DATE, EXPECTED, FILLED, LENGTH, SPREAD, START
from kerbcast.models.bank import Bank
from kerbcast.models.member import Member
from kerbcast.models.regimes import from_base

MAX_COMPONENTS = 32
LOWER_ROW = 1  # of a forecast
CLIP = 3.0  # spreads; an incident says little about the next day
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
        self._residual = part.flag("residual")
        self._mean = part.array("mean", np.float64, (slots,))
        self._components = part.array("components", np.float64, (range(1, MAX_COMPONENTS + 1), slots), -1, 1)
        count = len(self._components)
        self._lags = part.array("lags", np.float64, (count, range(1, 121)), -100, 100)  # yesterday first
        self._stiffness = np.diag(part.array("stiffness", np.float64, (count,), 1e-6))  # noise / score variance
        self._carry = part.array("carry", np.float64, (slots,), 0, 1)  # of the last hour's misfit, by lead
        self._band = part.array("band", np.float64, (2, slots), 0)
        self._narrowing = part.array("narrowing", np.float64, (slots,), 0, 10)  # by lead, once the day has begun
        self.stretch = np.ones(2)
        self._key, self._scores, self._evening = (-1, -1), np.zeros(count), 0.0

    def _prior(self, day: int) -> Doubles:
        bank = self._bank
        key = (int(bank.days[day, DATE]), bank.revision)
        if key != self._key:
            first = max(day - self._lags.shape[1], bank.day_of(bank.warm))
            rows = day_rows(bank, np.arange(day - 1, first - 1, -1), self._residual) - self._mean
            scores = np.einsum("ks,ds->kd", self._components, rows)
            self._key, self._scores = key, (self._lags[:, : len(rows)] * scores).sum(axis=1)
            self._evening = float(rows[0, -bank.slots // 24 :].mean()) if len(rows) else 0.0
        return self._scores

    def parts(self, first: int) -> tuple[Doubles, Doubles, Ints]:
        """From position ``first`` to the end of its day, knowing only what came before.

        Returns the curve in working units, the size of its error, and each position's slot.
        """
        bank = self._bank
        day = bank.day_of(first)
        start, length = bank.days[day, [START, LENGTH]].tolist()
        slots = np.arange(length) if length == bank.slots else bank.slots_of(start + np.arange(length))
        tracks, seen = bank.tracks[:, start : start + length], first - start
        base, unit = (tracks[EXPECTED], tracks[SPREAD]) if self._residual else (np.zeros(length), np.ones(length))
        components = self._components[:, slots]
        curve = self._mean[slots] + np.einsum("k,ks->s", self._prior(day), components)
        misfit = self._evening - curve[0]
        known = np.flatnonzero(~np.isnan(bank.values[start:first]))
        if len(known):
            rows = (tracks[FILLED, known] - base[known]) / unit[known]
            gaps = (np.clip(rows, -CLIP, CLIP) if self._residual else rows) - curve[known]
            part = components[:, known]
            change = np.linalg.solve(np.einsum("ks,js->kj", part, part) + self._stiffness, (part * gaps).sum(axis=1))
            curve += np.einsum("k,ks->s", change, components)
            recent = known >= seen - bank.slots // 24
            misfit = float((rows[recent] - curve[known[recent]]).sum()) * 24 / bank.slots
        lead = np.minimum(np.arange(length - seen), bank.slots - 1)
        values = base[seen:] + unit[seen:] * (curve[seen:] + self._carry[lead] * misfit)
        return values, unit[seen:] * (self._narrowing[lead] if len(known) else 1.0), slots[seen:]

    def forecast(self, first: int, reaches_zero: bool = False) -> Doubles2:
        """Rows of values, lower and upper bounds, in the reading's units. The band can be made to start at 0."""
        values, sizes, slots = self.parts(first)
        widths = self._band[:, slots] * sizes * self.stretch[:, None]
        curves = self._bank.from_working(np.array([values, values - widths[0], values + widths[1]]))
        curves[LOWER_ROW] *= not reaches_zero
        return np.round(from_base(self._bank.regimes.current, curves), 2)

    def learn(self, day: int) -> None:
        """Move each tail of the band towards its share of misses, given a day that has ended."""
        start, length = self._bank.days[day, [START, LENGTH]].tolist()
        readings = from_base(self._bank.regimes.current, self._bank.values[start : start + length].astype(np.float64))
        seen = np.count_nonzero(~np.isnan(readings))
        _, lower, upper = self.forecast(start)
        misses = np.array([np.count_nonzero(readings < lower - 0.005), np.count_nonzero(readings > upper + 0.005)])
        excess = np.minimum(misses - seen * (1 - self.level) / 2, length / 3) / length
        self.stretch[:] = np.clip(self.stretch * (1 + _TRACKING_RATE * excess), 0.5, 3.0)


class CurveReader(Member):
    """Short-term forecasts read off the day's curve, as revised by the readings so far."""

    width = 1

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank, self._curve = bank, DayCurve(part, bank)

    def write(self, origins: Ints, out: Columns) -> None:
        steps = self._bank.steps
        for row, origin in zip(out, origins.tolist(), strict=True):
            values = self._curve.parts(origin + 1)[0]
            # Tomorrow's scores are not known until midnight, so a target past it sits out.
            row[:, 0] = np.where(steps <= len(values), values[np.minimum(steps, len(values)) - 1], np.nan)
