"""One series' forecast: from a bundle that is built for it, or from one on disk and the readings since."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from kerbcast.bundle import Task, read_bundle
from kerbcast.bundle.day_names import DayNames, Event
from kerbcast.bundle.limit import Limit
from kerbcast.clock import DAY_S, LAST_TIME, describe_duration, format_duration, format_time
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.detector.reading_log import UNIT_CODES, Reading, ReadingLog
from kerbcast.forecaster.output.outlook import Outlook
from kerbcast.forecaster.output.publisher import WARMING_UP_DAYS
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES
from kerbcast_tools.cautions import doubts_in_words, doubts_of
from kerbcast_tools.history import History
from kerbcast_tools.train.recipe import Recipe

if TYPE_CHECKING:
    from kerbcast_tools.train.starter_file import Starter

_SHOWN_S = 7 * DAY_S
_MOST_BEHIND_S = DAY_S  # files that were downloaded together end within this of each other


class Training(NamedTuple):
    """Build the series' bundle from its history."""

    recipe: Recipe
    starter: "Starter"


class Loading(NamedTuple):
    """Use a bundle that has been built. Its content travels with the job, as a worker may not see the folder."""

    content: bytes
    name: str
    timezone: str
    calendar: tuple[Event, ...] | None  # in place of the bundle's own
    limit: Limit | None  # the same


class Job(NamedTuple):
    """One series to forecast."""

    history: History
    source: Training | Loading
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


def run_job(job: Job) -> Result:
    history, source = job.history, job.source
    if isinstance(source, Training):
        from kerbcast_tools.train.assemble import train_bundle  # only where the work is done: it takes a second

        content = train_bundle(history, source.recipe, starter=source.starter)
        bundle = read_bundle(content, history.series.file_name)
        forecaster, doubts = SeriesForecaster(bundle), doubts_in_words(bundle.parts["about"].settings)
    else:
        forecaster = _brought_up_to_date(source, history)
        doubts = doubts_in_words({"doubted": doubts_of(forecaster.model.doubt)})
    outlook = forecaster.outlook(job.ahead_s, job.quantiles)
    if not len(outlook.times):
        raise KerbcastError("none of its readings is sound, so there is nothing to forecast from")
    recent = history.between(int(outlook.times[0]) - _SHOWN_S, LAST_TIME)
    recent = replace(
        recent,
        values=recent.values * VARIABLES[history.series.variable].unit_factor(history.unit, forecaster.task.unit),
    )
    return Result(forecaster.task, outlook, recent, doubts + _cautions(forecaster, history))


def caution_of_early_ends(results: list[Result]) -> None:
    """Add a caution to each series that stops well before the newest, as its forecast is for a time that has passed."""
    newest = max((int(result.outlook.times[0]) for result in results), default=0)
    for result in results:
        if (early_s := newest - (start := int(result.outlook.times[0]))) > _MOST_BEHIND_S:
            result.cautions.append(
                f"its readings stop {describe_duration(early_s)} before those of the newest series, so its forecast "
                f"begins at {format_time(start)}, which has passed"
            )


def _brought_up_to_date(source: Loading, history: History) -> SeriesForecaster:
    forecaster = SeriesForecaster(read_bundle(source.content, source.name))
    task, learned = forecaster.task, forecaster.model
    if task.series != history.series:
        raise KerbcastError(f"{source.name} is a bundle for {task.series}")
    if task.calendar.timezone != source.timezone:
        raise KerbcastError(f"{source.name} is for the zone {task.calendar.timezone}, and not {source.timezone}")
    if history.interval_s != forecaster.interval_s:
        theirs, ours = format_duration(forecaster.interval_s), format_duration(history.interval_s)
        raise KerbcastError(f"{source.name} has {theirs} intervals, which cannot be made from readings of {ours}")
    forecaster.model.limits.override = source.limit
    if source.calendar is not None:
        learned.bank.rename_days(DayNames.of(source.calendar, task.names.holidays() if task.names else []))
    log, newer = ReadingLog(), history.between(learned.history_end + 1, LAST_TIME)
    unit = UNIT_CODES.index(history.unit) if history.unit in UNIT_CODES else 0
    log.add_many(Reading(time, value, history.interval_s, unit=unit) for time, value in newer.readings())
    forecaster.start_from_log(log)
    return forecaster


def _cautions(forecaster: SeriesForecaster, history: History) -> list[str]:
    learned, found = forecaster.model, []
    if learned.value_time < learned.time:
        span = describe_duration(learned.time - learned.value_time)
        found.append(f"the last {span} of readings look like a detector's fault, and were not used")
    if learned.time > history.times[-1]:
        found.append(
            f"its bundle has newer readings than the files, so the forecast follows {format_time(learned.time)}"
        )
    if learned.bank.is_young and learned.bank.experience().days < WARMING_UP_DAYS:
        found.append("it has under a week of readings, so some days of the week are guessed from others")
    return found
