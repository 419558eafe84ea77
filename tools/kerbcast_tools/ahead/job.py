"""One series' forecast for the days ahead."""

from typing import NamedTuple

from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, LAST_TIME, describe_duration, format_time
from kerbcast.forecaster.output.outlook import Outlook
from kerbcast.series import SeriesId
from kerbcast_tools.ahead.origin import Origin, in_unit_of
from kerbcast_tools.history import History

_SHOWN_S = 7 * DAY_S
_MOST_BEHIND_S = DAY_S  # files that were downloaded together end within this of each other


class Request(NamedTuple):
    """What is wanted of every series."""

    ahead_s: int
    quantiles: tuple[float, ...]


class Result(NamedTuple):
    """A series' forecast, the readings that lead up to it, and any reasons to take it with care."""

    task: Task
    outlook: Outlook
    recent: History
    cautions: list[str]

    @property
    def series(self) -> SeriesId:
        return self.task.series


def run_job(request: Request, origin: Origin) -> Result:
    forecaster, cautions = origin.forecaster()
    outlook = forecaster.outlook(request.ahead_s, request.quantiles)
    recent = in_unit_of(forecaster, origin.history.between(int(outlook.times[0]) - _SHOWN_S, LAST_TIME))
    return Result(forecaster.task, outlook, recent, cautions)


def caution_of_early_ends(results: list[Result]) -> None:
    """Add a caution to each series that stops well before the newest, as its forecast is for a time that has passed."""
    newest = max((int(result.outlook.times[0]) for result in results), default=0)
    for result in results:
        if (early_s := newest - (start := int(result.outlook.times[0]))) > _MOST_BEHIND_S:
            result.cautions.append(
                f"its readings stop {describe_duration(early_s)} before those of the newest series, so its forecast "
                f"begins at {format_time(start)}, which has passed"
            )
