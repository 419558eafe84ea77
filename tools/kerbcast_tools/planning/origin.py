"""A series' forecaster as it stands at the end of a history, from a new bundle or from one on disk."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from kerbcast.bundle import read_bundle
from kerbcast.bundle.day_names import DayNames, Event
from kerbcast.bundle.limit import Limit
from kerbcast.clock import describe_duration, format_duration, format_time
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.output.publisher import WARMING_UP_DAYS
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast_tools.history import History
from kerbcast_tools.phrases import doubts_in_words, doubts_of
from kerbcast_tools.train.rebuilding import catch_up
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.route import with_travel_times

if TYPE_CHECKING:
    from kerbcast_tools.train.starter_file import Starter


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


class Origin(NamedTuple):
    """One series to forecast from the end of its history."""

    history: History
    source: Training | Loading

    @property
    def timezone(self) -> str:
        """The station's."""
        return self.source.recipe.timezone if isinstance(self.source, Training) else self.source.timezone

    def forecaster(self) -> tuple[SeriesForecaster, list[str]]:
        """A forecaster that has learned the whole history, and any reasons to take its forecasts with care."""
        history, source = self
        if isinstance(source, Training):
            from kerbcast_tools.train.assemble import train_bundle  # only where the work is done: it takes a second

            bundle = read_bundle(train_bundle(history, source.recipe, starter=source.starter), history.series.file_name)
            forecaster, doubts = SeriesForecaster(bundle), doubts_in_words(bundle.parts["about"].settings)
        else:
            forecaster = _brought_up_to_date(source, history)
            doubts = doubts_in_words({"doubted": doubts_of(forecaster.model.doubt)})
        if not forecaster.model.value_time:
            raise KerbcastError("none of its readings is sound, so there is nothing to forecast from")
        return forecaster, doubts + _cautions(forecaster, history)


def in_unit_of(forecaster: SeriesForecaster, history: History) -> History:
    """A history as the forecaster's bundle would have it."""
    task = forecaster.task
    return replace(history, values=history.values * task.variable.unit_factor(history.unit, task.unit))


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
    if history.along and task.route:
        if [each[:2] for each in history.along.sections] != [each[:2] for each in task.route.sections]:
            raise KerbcastError(f"{source.name} has other stations or lengths than this route; build it again")
        history = with_travel_times(history, task.route, task.calendar)
    forecaster.model.limits.override = source.limit
    if source.calendar is not None:
        learned.bank.rename_days(DayNames.of(source.calendar, task.names.holidays() if task.names else []))
    catch_up(forecaster, history)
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
