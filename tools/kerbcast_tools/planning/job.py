"""One series' forecast for the days ahead, and the answers that are worked out from it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, LAST_TIME, describe_duration
from kerbcast.forecaster.output.outlook import Distribution, Outlook
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.methods.days_ahead import MAX_DAYS_AHEAD
from kerbcast.series import SeriesId
from kerbcast_tools.history import History
from kerbcast_tools.phrases import counted, long_date, long_time
from kerbcast_tools.planning.closures import OVERRUN_S, PATHS, Closure, Plan, plan_closures
from kerbcast_tools.planning.days import DayAhead, days_of, to_end_of_day_s
from kerbcast_tools.planning.origin import Origin, in_unit_of
from kerbcast_tools.planning.unseen import cautions_of_unseen, named_days
from kerbcast_tools.train.weather_effect import WeatherEffect
from kerbcast_tools.weather import Weather

_SHOWN_S = 7 * DAY_S
_MOST_BEHIND_S = DAY_S  # files that were downloaded together end within this of each other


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
    outlook = _distribution(forecaster, ahead_s, effect).outlook(request.quantiles)
    days, plan = [], None
    if request.wants_days:
        whole_days = _distribution(forecaster, to_end_of_day_s(forecaster, ahead_s), effect)
        days = days_of(forecaster, whole_days, request.quantiles)
    if closure:
        further = _distribution(forecaster, min(ahead_s + OVERRUN_S, MAX_DAYS_AHEAD * DAY_S), effect)
        plan = plan_closures(closure, forecaster.task.calendar, further.times, further.paths(PATHS), further.is_known)
    recent = in_unit_of(forecaster, origin.history.between(int(outlook.times[0]) - _SHOWN_S, LAST_TIME))
    cautions += cautions_of_unseen(forecaster, outlook)
    of_weather = _weather_in_words(effect, outlook) if effect else ""
    return Result(forecaster.task, outlook, recent, cautions, named_days(forecaster, outlook), of_weather, days, plan)


def _distribution(forecaster: SeriesForecaster, ahead_s: int, effect: WeatherEffect | None) -> Distribution:
    plain = forecaster.distribution(ahead_s)
    return replace(plain, factor=effect.factors(plain.times)) if effect else plain


def _weather_in_words(effect: WeatherEffect, outlook: Outlook) -> str:
    if effect.fit.weights is None or not (dates := effect.dates_without_weather(outlook.times)):
        return effect.in_words()
    return (
        f"{effect.in_words()} The plain forecast stands on {counted(len(dates), 'day')} with no weather, "
        f"from {long_date(dates[0])}."
    )


def caution_of_early_ends(results: list[Result]) -> None:
    """Add a caution to each series that stops well before the newest, as its forecast is for a time that has passed."""
    newest = max((int(result.outlook.times[0]) for result in results), default=0)
    for result in results:
        if (early_s := newest - (start := int(result.outlook.times[0]))) > _MOST_BEHIND_S:
            result.cautions.append(
                f"its readings stop {describe_duration(early_s)} before those of the newest series, so its forecast "
                f"begins on {long_time(start, result.task.calendar.timezone)}, which has passed"
            )
