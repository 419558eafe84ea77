"""Handing each sample to the forecaster of its series."""

from collections.abc import Iterator

from kerbcast.box.faults import Refusals
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.reading import Sample
from kerbcast.forecaster.series_forecaster import Message, SeriesForecaster
from kerbcast.series import SeriesId


def serve(
    forecasters: dict[SeriesId, SeriesForecaster],
    samples: list[tuple[SeriesId, Sample]],
    where: str,
    refusals: Refusals,
) -> Iterator[tuple[SeriesForecaster, Sample, list[Message]]]:
    """Each sample that changed its series, with its messages. One refused variable does not hold back another."""
    if samples and not any(series in forecasters for series, _ in samples):
        names = ", ".join(dict.fromkeys(series.variable for series, _ in samples))
        refusals.add(
            where, ReadingError(f"no bundle for {names} at station {brief(samples[0][0].station)}", "no_bundle")
        )
    for series, sample in samples:
        if forecaster := forecasters.get(series):
            before = forecaster.changes
            try:
                messages = forecaster.take(sample)
            except ReadingError as error:
                refusals.add(where, error)
                continue
            if forecaster.changes != before:
                yield forecaster, sample, messages
