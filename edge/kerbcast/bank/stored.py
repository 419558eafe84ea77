"""A bank as a bundle or a snapshot holds it: a table of days, and a 16-bit code for each of their readings."""

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Floats, Ints, Ints2
from kerbcast.bundle.archive import Part
from kerbcast.clock import HOLIDAY, LAST_TIME, Calendar
from kerbcast.kernels.layout import DATE, KIND, LENGTH, SHIFT, START, TIME

MISSING = 65_535
TOP_CODE = MISSING - 1
_STEPS = (1000, 200, 50, 10, 5, 2, 1, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01, 0.001, 0.0001, 0.00001)

MAX_DAYS = 385
_LONGEST_CHANGE_HOURS = 3
_MISFIT = "is not a table of local days that fits the readings"


def choose_step(values: Doubles, counts: bool, ceiling: float) -> float:
    """The coarsest step that loses nothing, since it compresses best; else the finest that reaches the ceiling."""
    largest = float(values.max()) or 1.0
    roomy = [step for step in _STEPS if step * TOP_CODE >= ceiling]
    coarsest = 1.0 if counts else largest / 400
    for step in roomy:
        if step <= coarsest and np.allclose(values / step, np.rint(values / step), rtol=0, atol=1e-3):
            return float(step)
    return float(roomy[-1])


def encode(values: Floats | Doubles, step: float) -> NDArray[np.uint16]:
    codes = np.clip(np.rint(values.astype(np.float64) / step), 0, TOP_CODE)
    return np.where(np.isnan(values), MISSING, codes).astype(np.uint16)


def decode(codes: NDArray[np.uint16], step: float) -> Floats:
    return np.where(codes == MISSING, np.nan, codes * step).astype(np.float32)


def snap(value: float, step: float) -> float:
    """What one reading becomes on its way through a code."""
    return min(round(value / step), TOP_CODE) * step


def _read(part: Part) -> tuple[Ints2, Floats]:
    days = part.array("days", np.int64, (range(MAX_DAYS + 1), START), -1440, LAST_TIME)
    size, step = (range(MAX_DAYS * 1440),), part.number("step", 0, 1000)
    if step and "eras" not in part.settings:
        return days, decode(part.array("readings", np.uint16, size, 0, MISSING), step)
    return days, part.array("readings", np.float32, size, 0, 1e7, gaps=True)


def saved_readings(part: Part) -> tuple[Ints, Doubles]:
    """The time and value of every interval in a saved bank, NaN where missing. Needs no bundle."""
    days, values = _read(part)
    interval_s = part.integer("interval_s", 60, 3600)
    starts = np.cumsum(days[:, LENGTH]) - days[:, LENGTH]
    times = np.repeat(days[:, TIME] - interval_s * starts, days[:, LENGTH].clip(0, 1700))
    times += interval_s * np.arange(len(times))
    if len(times) < len(values):
        raise part.fault("days", _MISFIT)
    return times[: len(values)], values.astype(np.float64)


def read_checked(part: Part, calendar: Calendar, reach: int) -> tuple[Ints2, Floats]:
    """The days and readings. The days must be this calendar's, and go ``reach`` intervals past the last reading."""
    days, values = _read(part)
    if len(values) > days[:, LENGTH].sum() or (len(days) and not _is_sound(days, calendar, len(values) + reach)):
        raise part.fault("days", _MISFIT)
    return days, values


def _is_sound(days: Ints2, calendar: Calendar, needed: int) -> bool:
    slots, interval_s, total = calendar.slots, calendar.interval_s, days[:, LENGTH].sum()
    leeway, ends = _LONGEST_CHANGE_HOURS * slots // 24, days[:, TIME] + days[:, LENGTH] * interval_s
    return bool(
        (days[:, LENGTH] == slots + days[:, SHIFT]).all()
        and (abs(days[:, SHIFT]) <= leeway).all()
        and ((days[:, KIND] >= 0) & (days[:, KIND] <= HOLIDAY)).all()
        and (days[1:, TIME] >= ends[:-1]).all()
        and not ((days[:, TIME] - calendar.phase_s) % interval_s).any()
        and days[0, TIME] >= 0
        and days[-1, DATE] == calendar.date(int(ends[-1]) - slots // 2 * interval_s)
        and needed <= total <= min(needed + 2 * slots, MAX_DAYS * slots + leeway)
    )
