"""What the journal records of a series, and the text that each record is saved as."""

import json
from contextlib import suppress
from typing import Any, NamedTuple

from msgspec.structs import astuple

from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output.messages import encode
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.route.report import Report


class Refused(NamedTuple):
    """A message for the series that held no sample."""

    cause: str
    is_vehicle: bool  # it may have been one


class Silence(NamedTuple):
    """So many intervals were overdue, by the box's clock."""

    intervals: int


class Settled(NamedTuple):
    """Readings that came in a hurry had paused."""


class DayPosted(NamedTuple):
    """A ``day`` message was queued. That is no input, but it moved the series' ``seq`` on."""


class GraceEnded(NamedTuple):
    """A route stopped waiting for the stations that had not reported the interval at this time."""

    time: int


JournalEvent = Sample | Refused | Silence | Settled | DayPosted | Report | GraceEnded
_BY_NAME: dict[str, Any] = {  # the names are part of the state's format
    "sample": Sample,
    "refused": Refused,
    "silence": Silence,
    "settled": Settled,
    "day": DayPosted,
    "report": Report,
    "grace_ended": GraceEnded,
}
_NAMES = {kind: name for name, kind in _BY_NAME.items()}


def as_text(event: JournalEvent) -> str:
    """Such as ``{"silence":[2]}``."""
    return encode({_NAMES[type(event)]: astuple(event) if isinstance(event, Sample) else event})


def from_text(text: str) -> JournalEvent:
    """Of any version of the state."""
    saved = json.loads(text)
    ((name, values),) = (saved if isinstance(saved, dict) else _named(saved)).items()
    event: JournalEvent = _BY_NAME[name](*values)
    return event


def _named(old: list[Any] | int | str) -> dict[str, list[Any]]:
    """Up to version 3 an event had no name, and is known by its form."""
    if isinstance(old, list):
        return {"refused" if len(old) == len(Refused._fields) else "sample": old}
    return {"silence": [old]} if isinstance(old, int) else {{"settle": "settled", "day": "day"}[old]: []}


def replay(event: JournalEvent, forecaster: SeriesForecaster) -> None:
    """Give a forecaster the input that an event records."""
    match event:
        case Sample():
            with suppress(ReadingError):  # it was refused then too, or the bundle has changed since
                forecaster.take(event)
        case Refused(cause, is_vehicle):
            forecaster.refuse(cause, is_vehicle)
        case Silence(intervals):
            forecaster.silence(intervals)
        case Settled():
            forecaster.settle()
        case Report():
            with suppress(ReadingError):
                forecaster.hear(event)
        case GraceEnded(time):
            forecaster.end_grace(time)
