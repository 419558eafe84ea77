"""One series' forecast for the days ahead, by the interval and by the day, with the cautions that it needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME, describe_duration
from kerbcast.forecaster.output.outlook import Distribution, Outlook
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.kernels.layout import FIRST_REST_DAY
from kerbcast.methods.days_ahead import ASSUMED_OF_COUNTS, MAX_DAYS_AHEAD
from kerbcast.series import SeriesId
from kerbcast_tools.history import History, Weather
from kerbcast_tools.phrases import listed, long_date, long_time
from kerbcast_tools.planning.closures import OVERRUN_S, PATHS, Closure, Plan, plan_closures
from kerbcast_tools.planning.origin import Origin, in_unit_of
from kerbcast_tools.train.weather_effect import WeatherEffect

_PATHS = 500
_MOST_MISSING = 0.1  # of a day that has begun, the share that may have gone unread; the usual readings stand in for it

_BANDS_ARE_WIDE = "Those rows are guesses: their bands hold all that the road has read, and their column known is false"
_TAILS_ARE_BORROWED = (
    "its history is too short to show how wrong a forecast can be, so its bands and risks lean on what other roads "
    "show. Leave a margin, above all if the days counted were not typical"
)
_DAYS_TO_SHOW_TAILS = 3 * ASSUMED_OF_COUNTS.days  # with fewer, the assumed errors make over a quarter of them

_SHOWN_S = 7 * DAY_S
_MOST_BEHIND_S = DAY_S  # files that were downloaded together end within this of each other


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


def named_days(forecaster: SeriesForecaster, outlook: Outlook) -> dict[int, str]:
    """Those of an outlook, by date."""
    calendar, bank = forecaster.task.calendar, forecaster.model.bank
    dates = range(calendar.date(int(outlook.times[0])), calendar.date(int(outlook.times[-1])) + 1)
    return {date: name for date in dates if (name := bank.name_of_date(date))}


def cautions_of_unseen(forecaster: SeriesForecaster, outlook: Outlook) -> list[str]:
    """Of hours that have never been read, of the user's named days that have not, and of dates that have run out."""
    bank, calendar, found = forecaster.model.bank, forecaster.task.calendar, []
    if not outlook.is_known.all():
        hours: dict[str, set[int]] = {"working days": set(), "weekends and holidays": set()}
        for time in outlook.times[~outlook.is_known].tolist():
            is_resting = calendar.kind(calendar.date(time)) >= FIRST_REST_DAY
            hours[list(hours)[is_resting]].add((time + calendar.offset(time)) // HOUR_S % 24)
        when = listed([f"on {sort}{_in_words(unseen)}" for sort, unseen in hours.items() if unseen])
        found.append(f"it has no readings {when}. {_BANDS_ARE_WIDE}")
    new_names: dict[str, int] = {}
    for date, name in named_days(forecaster, outlook).items():
        if bank.is_named_by_user(date) and not bank.has_precedent(date):
            new_names.setdefault(name, date)
    found += [
        f'{long_date(date)} is named "{name}", but no such day has been read yet, so it is forecast as an ordinary day'
        for name, date in new_names.items()
    ]
    return found + bank.outlived_dates(calendar.date(int(outlook.times[-1])))


def _in_words(hours: set[int]) -> str:
    """Such as " from 19:00 to 07:00"; empty for the whole day."""
    if len(hours) == 24:
        return ""
    first_seen = min(set(range(24)) - hours)
    runs = groupby(((first_seen + later) % 24 for later in range(24)), hours.__contains__)
    spans = [list(run) for is_unseen, run in runs if is_unseen]
    return " " + listed([f"from {span[0]:02}:00 to {(span[-1] + 1) % 24:02}:00" for span in spans])


class Request(NamedTuple):
    """What is wanted of every series."""

    ahead_s: int
    quantiles: tuple[float, ...] = ()
    weather: Weather | None = None
    wants_days: bool = False
    closure_of: Callable[[str], Closure] | None = None  # by station, if lanes are to be closed


class Result(NamedTuple):
    """A series' forecast, the readings that lead up to it, and any reasons to take it with care."""

    task: Task
    outlook: Outlook
    recent: History
    cautions: list[str]
    named_days: dict[int, str]  # by date
    of_weather: str  # what was learned of it, if it was given
    days: list[DayAhead]
    plan: Plan | None

    @property
    def series(self) -> SeriesId:
        return self.task.series

    def names_between(self, start: int, end: int) -> str:
        """Those of the named days that a stretch of time touches; empty for none."""
        dates = range(self.task.calendar.date(start), self.task.calendar.date(end - 1) + 1)
        return "; ".join(dict.fromkeys(self.named_days[date] for date in dates if date in self.named_days))


def run_job(request: Request, origin: Origin) -> Result:
    closure = request.closure_of(origin.history.series.station) if request.closure_of else None
    forecaster, cautions = origin.forecaster()
    effect = WeatherEffect(request.weather, forecaster.model.bank) if request.weather else None
    if effect:
        effect.learn()
    ahead_s = request.ahead_s
    outlook = (ahead := _distribution(forecaster, ahead_s, effect)).outlook(request.quantiles)
    rests_on_tails = closure or request.wants_days or request.quantiles
    if rests_on_tails and forecaster.task.variable.is_count and ahead.errors.judged_days < _DAYS_TO_SHOW_TAILS:
        cautions.append(_TAILS_ARE_BORROWED)
    days, plan = [], None
    if request.wants_days:
        whole_days = _distribution(forecaster, to_end_of_day_s(forecaster, ahead_s), effect)
        days = days_of(forecaster, whole_days, request.quantiles)
    if closure:
        further = _distribution(forecaster, min(ahead_s + OVERRUN_S, MAX_DAYS_AHEAD * DAY_S), effect)
        plan = plan_closures(closure, forecaster.task.calendar, further.times, further.paths(PATHS), further.is_known)
    recent = in_unit_of(forecaster, origin.history.between(int(outlook.times[0]) - _SHOWN_S, LAST_TIME))
    cautions += cautions_of_unseen(forecaster, outlook) + (effect.cautions(outlook.times) if effect else [])
    of_weather = effect.in_words() if effect else ""
    return Result(forecaster.task, outlook, recent, cautions, named_days(forecaster, outlook), of_weather, days, plan)


def _distribution(forecaster: SeriesForecaster, ahead_s: int, effect: WeatherEffect | None) -> Distribution:
    plain = forecaster.distribution(ahead_s)
    return replace(plain, factor=effect.factors(plain.times)) if effect else plain


def caution_of_early_ends(results: list[Result], others_end: int) -> None:
    """Add a caution to each series that stops well before the newest, as its forecast is for a time that has passed."""
    newest = max([others_end, *(int(result.outlook.times[0]) for result in results)])
    for result in results:
        if (early_s := newest - (start := int(result.outlook.times[0]))) > _MOST_BEHIND_S:
            result.cautions.append(
                f"its readings stop {describe_duration(early_s)} before those of the newest series, so its forecast "
                f"begins on {long_time(start, result.task.calendar.timezone)}, which has passed"
            )
