"""Handing each sample to the forecaster of its series, and finding the routes that a series feeds."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

from kerbcast.box.faults import Refusals
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.reading import Parsed, Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES

_INTERNAL = ReadingError("internal error", "internal")


def serve(
    forecasters: dict[SeriesId, SeriesForecaster],
    parsed: Parsed,
    where: str,
    refusals: Refusals,
    apart: Callable[[SeriesId], AbstractContextManager[object]] = nullcontext,
) -> Iterator[tuple[SeriesForecaster, Sample | None, ReadingError | None]]:
    """Each sample of a served series once it has been taken, and why it was refused, if it was.

    Each is taken within ``apart``, which may catch the exception of a defect.
    """
    if parsed and not any(series in forecasters for series, _ in parsed):
        names = ", ".join(dict.fromkeys(series.variable for series, _ in parsed))
        refusals.add(
            where, ReadingError(f"no bundle for {names} at station {brief(parsed[0][0].station)}", "no_bundle")
        )
    for series, sample in parsed:
        if (forecaster := forecasters.get(series)) is None:
            continue
        taken: Sample | None = None
        refusal: ReadingError | None = sample if isinstance(sample, ReadingError) else _INTERNAL
        if isinstance(sample, ReadingError):
            with apart(series):
                forecaster.refuse(sample.cause, is_vehicle=False)
        else:
            with apart(series):  # by itself, so that a defect in earlier work does not cost this reading
                forecaster.prepare()
            with apart(series):
                taken, refusal = sample, _take(forecaster, sample)
        if refusal:
            refusals.add(where, refusal)
        yield forecaster, taken, refusal


def routes_by_station(forecasters: dict[SeriesId, SeriesForecaster]) -> dict[SeriesId, list[SeriesId]]:
    """For each series that feeds a route, the routes that it feeds."""
    routes: dict[SeriesId, list[SeriesId]] = {}
    for name, forecaster in forecasters.items():
        for section in forecaster.task.route.sections if forecaster.task.route else ():
            routes.setdefault(section.series, []).append(name)
    return routes


def charge_station(forecasters: dict[SeriesId, SeriesForecaster], station: str | None) -> list[SeriesForecaster]:
    """The series that a message which could not be read is counted against: all of its station's, if that is known."""
    own = (SeriesId(station or "", variable) for variable in VARIABLES)
    return [forecasters[series] for series in own if series in forecasters]


def _take(forecaster: SeriesForecaster, sample: Sample) -> ReadingError | None:
    try:
        forecaster.take(sample)
    except ReadingError as error:
        return error
    return None
