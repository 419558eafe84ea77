"""An outlook by the local day: each day's total or mean with its band, and its peak hour."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.output.outlook import Distribution
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.methods.days_ahead import MAX_DAYS_AHEAD

_PATHS = 500
_MOST_MISSING = 0.1  # of a day that has begun, the share that may have gone unread; the usual readings stand in for it


class DayAhead(NamedTuple):
    """One local day. A count is the day's total, and any other variable its mean."""

    start: int
    value: float
    lower: float
    upper: float
    usual: float
    quantiles: list[float]
    peak_hour: int  # when the busiest or the slowest 60 minutes begin
    peak_value: float  # their total or mean
    is_known: bool  # False if some of its hours have never been read on a day of its sort


def to_end_of_day_s(forecaster: SeriesForecaster, ahead_s: int) -> int:
    """How far to look so that the last day is whole, as far as an outlook may."""
    calendar, origin = forecaster.task.calendar, forecaster.model.time
    last_date = calendar.date(origin + max(ahead_s, calendar.interval_s))
    return min(calendar.midnight(last_date + 1) - calendar.interval_s - origin, MAX_DAYS_AHEAD * DAY_S)


def days_of(forecaster: SeriesForecaster, ahead: Distribution, quantiles: Sequence[float]) -> list[DayAhead]:
    """Each day that the distribution sees to its end. A day that has begun includes what has been read of it."""
    task, outlook, paths = forecaster.task, ahead.outlook(), ahead.paths(_PATHS)
    calendar, tail, days = task.calendar, (1 - task.level) / 2, []
    combine = np.sum if task.variable.is_count else np.mean
    for day in map(calendar.day, range(calendar.date(int(ahead.times[0])), calendar.date(int(ahead.times[-1])) + 1)):
        times = day.time + calendar.interval_s * np.arange(day.length)
        chosen = slice(*ahead.times.searchsorted([day.time, day.time + day.length * calendar.interval_s]))
        read, usual = _read_so_far(forecaster, times[times < ahead.times[0]])
        if not day.length or times[-1] > ahead.times[-1] or np.isnan(read).sum() > _MOST_MISSING * day.length:
            continue
        read = np.where(np.isnan(read), usual, read)
        wholes: Doubles2 = np.hstack([np.broadcast_to(read, (_PATHS, len(read))), paths[:, chosen]])
        value, lower, upper, *others = np.quantile(combine(wholes, axis=1), [0.5, tail, 1 - tail, *quantiles]).tolist()
        per_hour = HOUR_S // calendar.interval_s
        hours = combine(
            np.lib.stride_tricks.sliding_window_view(np.append(read, outlook.value[chosen]), per_hour), axis=1
        )
        peak = int((hours * (task.variable.jam_side or 1)).argmax())
        days.append(
            DayAhead(
                day.time,
                value,
                lower,
                upper,
                float(combine(np.append(usual, outlook.usual[chosen]))),
                others,
                int(times[peak]),
                float(hours[peak]),
                bool(outlook.is_known[chosen].all()),
            )
        )
    return days


def _read_so_far(forecaster: SeriesForecaster, times: Ints) -> tuple[Doubles, Doubles]:
    """The believed readings of the bank's newest intervals, with NaN for none, and the usual ones."""
    bank = forecaster.model.bank
    if not len(times):
        return np.zeros(0), np.zeros(0)
    return bank.readings_from(bank.head + 1 - len(times))[1], bank.weekly_profile_at(times, bank.head - len(times))
