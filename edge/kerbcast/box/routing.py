"""Handing each sample to the forecaster of its series, and finding the routes that a series feeds."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from msgspec.structs import replace

from kerbcast.box.faults import Refusals
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.account import Outcome
from kerbcast.forecaster.intake.reading import Parsed, Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId
from kerbcast.standstill import is_covered
from kerbcast.variables import OCCUPANCY, VARIABLES

_INTERNAL = ReadingError("internal error", "internal")


class Taken(NamedTuple):
    """What became of one sample of a message."""

    forecaster: SeriesForecaster
    sample: Sample | None  # as the forecaster was given it; None if its value could not be read
    outcome: Outcome
    refusal: ReadingError | None


def serve(
    forecasters: dict[SeriesId, SeriesForecaster],
    parsed: Parsed,
    where: str,
    refusals: Refusals,
    catching_defects: Callable[[SeriesId], AbstractContextManager[object]] = nullcontext,
) -> Iterator[Taken]:
    """Each sample of a served series once it has been taken.

    Each is taken within ``catching_defects``, which may catch the exception of a defect.
    """
    if parsed and not any(series in forecasters for series, _ in parsed):
        names = ", ".join(dict.fromkeys(series.variable for series, _ in parsed))
        refusals.add(
            where, ReadingError(f"no bundle for {names} at station {brief(parsed[0][0].station)}", "no_bundle")
        )
    for series, sample in parsed:
        if (forecaster := forecasters.get(series)) is None:
            continue
        if isinstance(sample, ReadingError):
            taken = Taken(forecaster, None, Outcome(), sample)
            with catching_defects(series):
                forecaster.refuse(sample.cause, is_vehicle=False)
        else:
            if sample.weight == 0:
                sample = _with_occupancy(series, sample, parsed, forecasters)
            taken = Taken(forecaster, sample, Outcome(), _INTERNAL)  # unless it is taken with no defect
            with catching_defects(series):  # by itself, so that a defect in earlier work does not cost this reading
                forecaster.prepare()
            with catching_defects(series):
                taken = _take(forecaster, sample)
        if taken.refusal:
            refusals.add(where, taken.refusal)
        yield taken


def routes_by_station(forecasters: dict[SeriesId, SeriesForecaster]) -> dict[SeriesId, list[SeriesId]]:
    """For each series that feeds a route, the routes that it feeds."""
    routes: dict[SeriesId, list[SeriesId]] = {}
    for name, forecaster in forecasters.items():
        for series in forecaster.task.route.heard if forecaster.task.route else ():
            routes.setdefault(series, []).append(name)
    return routes


def charge_station(forecasters: dict[SeriesId, SeriesForecaster], station: str | None) -> list[SeriesForecaster]:
    """The series that a message which could not be read is counted against: all of its station's, if that is known."""
    own = (SeriesId(station or "", variable) for variable in VARIABLES)
    return [forecasters[series] for series in own if series in forecasters]


def _with_occupancy(
    series: SeriesId, speed: Sample, parsed: Parsed, forecasters: dict[SeriesId, SeriesForecaster]
) -> Sample:
    """A speed that came with a count of 0, and what the occupancy in the same message says of it."""
    wanted = SeriesId(series.station, OCCUPANCY.name)
    bundle_unit = forecasters[wanted].task.unit if wanted in forecasters else ""
    for name, other in parsed:
        if name != wanted or not isinstance(other, Sample) or (other.time, other.lane) != (speed.time, speed.lane):
            continue
        if other.value is not None and 0 <= other.value <= OCCUPANCY.most:
            covered = is_covered(other.value, other.unit or bundle_unit)
            return replace(speed, value=0.0 if covered else speed.value, is_covered=covered)
    return speed


def _take(forecaster: SeriesForecaster, sample: Sample) -> Taken:
    try:
        return Taken(forecaster, sample, forecaster.take(sample), None)
    except ReadingError as error:
        return Taken(forecaster, sample, Outcome(), error)
