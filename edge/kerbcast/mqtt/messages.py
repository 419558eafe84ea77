"""What boxes publish, as typed structures, for the programs of ours that subscribe. ``schemas/`` has the formats.

Anyone who may publish on a broker can send these, so each field has a type and a limit. A field that is not named here
is passed over. Text is as it came, and must be made printable before it is shown.
"""

import json
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from kerbcast.bundle.route import MAX_SECTIONS
from kerbcast.clock import DAY_S, MAX_HORIZONS
from kerbcast.errors import ReadingError
from kerbcast.series import SeriesId

_LONGEST_DAY = 1700  # intervals
_MOST_LISTED = 10_000  # series or faults of one box

Number = Annotated[float, Meta(ge=-1e12, le=1e12)]
Share = Annotated[float, Meta(ge=0, le=1)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Time = str | float
"""As ``clock.parse_time`` takes it."""
_Curve = Annotated[list[Number], Meta(max_length=_LONGEST_DAY)]
_Texts = Annotated[tuple[str, ...], Meta(max_length=_MOST_LISTED)]
_OF_A_ROUTE = Meta(max_length=MAX_SECTIONS)


class Named(Struct):
    """Whatever is about one series."""

    station: str
    variable: str

    @property
    def series(self) -> SeriesId:
        return SeriesId(self.station, self.variable)


class SeriesMessage(Named, tag_field="kind", kw_only=True):
    """The heading of each message of a series."""

    seq: Count
    origin: Time
    interval_s: int
    unit: str = ""


class Point(Struct):
    """The forecast for one horizon."""

    horizon_s: Annotated[float, Meta(gt=0, lt=2**24)]
    value: Number
    lower: Number
    upper: Number


class Run(Struct):
    """Readings, one interval apart, that had no forecast of their own."""

    start: Time
    values: Annotated[list[Number], Meta(max_length=2 * _LONGEST_DAY)]


class LimitWarning(Struct):
    """It has one of ``below`` and ``above``."""

    state: str
    chance: Share
    within_s: Annotated[float, Meta(ge=0, le=DAY_S)]
    below: Number | None = None
    above: Number | None = None
    known: bool = True


class Trip(Struct):
    leaving_in_s: Number
    value: Number
    lower: Number
    upper: Number


class Queue(Struct):
    from_km: Number
    to_km: Number
    speed: Number


class Sign(Struct):
    text: str
    minutes: Number
    valid_until: Time | None = None  # which boxes before release 0.6 do not give


class Sections(Struct):
    speeds_kmh: Annotated[list[Number | None], _OF_A_ROUTE]
    usual_counts: Annotated[tuple[Number | None, ...], _OF_A_ROUTE] = ()


class Incident(Struct):
    id: Annotated[str, Meta(min_length=1)]
    since: Time
    at_km: Number
    tail_km: Number
    between: Annotated[list[str], Meta(min_length=1, max_length=2)]
    blocked: bool
    delay_s: Number


class Forecast(SeriesMessage, tag="forecast", kw_only=True):
    """Only a route's has ``trips`` and the fields after that."""

    observed: Number | None
    level: Share
    forecasts: Annotated[list[Point], Meta(min_length=1, max_length=MAX_HORIZONS)]
    reason: str | None = None  # why its quality is degraded
    bundle: str = ""
    usual: Number | None = None
    earlier: Annotated[tuple[Run, ...], Meta(max_length=100)] = ()
    warning: LimitWarning | None = None
    trips: Annotated[tuple[Trip, ...], _OF_A_ROUTE] | None = None
    sign: Sign | None = None
    sections: Sections | None = None
    estimated: Annotated[tuple[str, ...], _OF_A_ROUTE] = ()
    incidents: Annotated[tuple[Incident, ...], _OF_A_ROUTE] = ()
    queues: Annotated[tuple[Queue, ...], _OF_A_ROUTE] = ()
    queues_ahead: Annotated[tuple[Queue, ...], _OF_A_ROUTE] = ()


class Day(SeriesMessage, tag="day", kw_only=True):
    """The curve for the rest of a day."""

    start: Time
    level: Share
    values: _Curve
    lower: _Curve
    upper: _Curve
    usual: _Curve = msgspec.field(default_factory=list)


class DetectorNews(SeriesMessage, tag="detector", kw_only=True):
    """A change of the detector's state, or with ``event`` some other news."""

    state: str
    since: Time
    shift_s: Number = 0.0
    event: str | None = None
    text: str | None = None
    direction: str | None = None


class RouteSection(Named):
    unit: str
    length_km: Annotated[float, Meta(gt=0, le=1000)]
    free_kmh: Annotated[float, Meta(gt=0, le=1000)]
    at: tuple[Number, Number] | None = None  # longitude and latitude


class SeriesStatus(Named):
    """A status's entry for one series. A last will gives only its name."""

    timezone: str = ""
    problems: Annotated[tuple[str, ...], Meta(max_length=20)] = ()
    regime_since: Time | None = None
    batch_s: Annotated[float, Meta(ge=0, le=2 * DAY_S)] = 0.0
    route: Annotated[tuple[RouteSection, ...], _OF_A_ROUTE] = ()
    detector: str | None = None
    seq: Count = 0


class Outbox(Struct):
    depth: Count = 0
    dropped: Count = 0
    limit: Count = 0


class Status(Struct, tag_field="kind", tag="status"):
    """A box's status, or its last will."""

    box: str
    boot_id: str
    online: bool
    ok: bool
    connected: bool | None = None
    version: str | None = None
    last_connection_error: str | None = None
    last_refusal: str | None = None
    uptime_s: Number = 0.0
    faults: _Texts = ()
    warnings: _Texts = ()
    former_names: _Texts = ()
    outbox: Outbox | None = None
    series: Annotated[tuple[SeriesStatus, ...], Meta(max_length=_MOST_LISTED)] = ()


class Retired(Struct, tag_field="kind", tag="retired"):
    """The notice that ``kerbcast retire`` leaves: of a box and its last boot, or else of a series and its last seq."""

    id: str
    box: str | None = None
    boot_id: str = ""
    station: str = ""
    variable: str = ""
    seq: Count = 0


Published = Forecast | Day | DetectorNews | Status | Retired


def json_object(payload: bytes) -> dict[str, Any] | None:
    """None if the payload is anything else. msgspec's parser would refuse half a surrogate pair in a name."""
    try:
        found = json.loads(payload)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def as_typed(message: dict[str, Any] | None) -> Published:
    """Raises ``ReadingError``, which says where, if it is none of these."""
    try:
        typed: Published = msgspec.convert(message, Published)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise ReadingError(str(error)) from None
    return typed


def status_in(payload: bytes) -> Status | None:
    """None if the payload is anything else."""
    try:
        found = as_typed(json_object(payload))
    except ReadingError:
        return None
    return found if isinstance(found, Status) else None


def seq_in(payload: bytes) -> int:
    """Of a series' message, even one of a later schema; 0 if the payload has none."""
    seq = (json_object(payload) or {}).get("seq")
    return seq if type(seq) is int and 0 < seq < 2**52 else 0
