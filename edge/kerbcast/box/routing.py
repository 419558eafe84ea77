"""Handing each sample to the forecaster of its series."""

from collections.abc import Iterator

from kerbcast.box.faults import Refusals
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.reading import Parsed, Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId


def serve(
    forecasters: dict[SeriesId, SeriesForecaster], parsed: Parsed, where: str, refusals: Refusals
) -> Iterator[tuple[SeriesForecaster, Sample | None, ReadingError | None]]:
    """Each sample of a served series once it has been taken, and why it was refused, if it was."""
    if parsed and not any(series in forecasters for series, _ in parsed):
        names = ", ".join(dict.fromkeys(series.variable for series, _ in parsed))
        refusals.add(
            where, ReadingError(f"no bundle for {names} at station {brief(parsed[0][0].station)}", "no_bundle")
        )
    for series, sample in parsed:
        if (forecaster := forecasters.get(series)) is None:
            continue
        refusal = sample if isinstance(sample, ReadingError) else None
        if isinstance(sample, Sample):
            try:
                forecaster.take(sample)
            except ReadingError as error:
                refusal = error
        if refusal:
            refusals.add(where, refusal)
        yield forecaster, sample if isinstance(sample, Sample) else None, refusal
