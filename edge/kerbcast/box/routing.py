"""Handing each sample to the forecaster of its series."""

from collections.abc import Iterator

from kerbcast.box.faults import Refusals
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.messages import Message
from kerbcast.forecaster.reading import Parsed, Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId

Outcome = list[Message] | ReadingError


def serve(
    forecasters: dict[SeriesId, SeriesForecaster], parsed: Parsed, where: str, refusals: Refusals
) -> Iterator[tuple[SeriesForecaster, Sample | None, Outcome]]:
    """Each sample of a served series, with its messages or why it was refused. The others are passed over."""
    if parsed and not any(series in forecasters for series, _ in parsed):
        names = ", ".join(dict.fromkeys(series.variable for series, _ in parsed))
        refusals.add(
            where, ReadingError(f"no bundle for {names} at station {brief(parsed[0][0].station)}", "no_bundle")
        )
    for series, sample in parsed:
        if (forecaster := forecasters.get(series)) is None:
            continue
        outcome: Outcome
        try:
            outcome = sample if isinstance(sample, ReadingError) else forecaster.take(sample)
        except ReadingError as error:
            outcome = error
        if isinstance(outcome, ReadingError):
            refusals.add(where, outcome)
        yield forecaster, None if isinstance(sample, ReadingError) else sample, outcome
