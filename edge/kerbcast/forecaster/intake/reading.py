"""Readings as they arrive: the native JSON form, and the samples that every form is turned into."""

import hashlib
import json
import math
from functools import lru_cache
from typing import Any

import msgspec
from msgspec.structs import replace

from kerbcast.clock import HOUR_S, parse_instant, parse_stamp
from kerbcast.errors import ReadingError, brief
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES

MAX_PAYLOAD_BYTES = 65_536
MAX_LANES = 32
COUNT, RATE, TOTAL = MEASURES = ("count", "rate", "total")
VEHICLE, HEARTBEAT, SIGN_OF_LIFE = EVENTS = ("vehicle", "heartbeat", "sign")  # measures of a sample that is one event

_USUAL_KEYS = frozenset(("station", "time", "kind", "id", "interval_s", "lane", "lanes", *VARIABLES))
_NUMBER_TYPES = (float, int, str)
_series = lru_cache(maxsize=1024)(SeriesId)


class Sample(msgspec.Struct, frozen=True):
    """One value of one series, for all or part of an interval. The journal saves its fields in this order."""

    time: int
    value: float | None  # None where the detector says it has no value
    span_s: int = 0  # 0 means the bundle's own interval
    lane: str = ""
    lanes: int = 1
    weight: float | None = None  # the flow behind a speed
    measure: str = COUNT
    ends: bool = False  # whether ``time`` is the end of the span
    unit: str = ""
    local: bool = False  # whether ``time`` is the station's wall clock, given as if it were UTC
    polled: bool = (
        False  # it is a sliding value or a total, which may be sent at any time and more often than the interval
    )
    received: float | None = None  # the box's own clock when it arrived, right or wrong; None in a replay
    fraction_s: float = 0.0  # of a second past ``time``, for an event
    key: str = ""  # a digest of a vehicle's id
    same_within_s: float | None = None  # reports with one key are one vehicle only while they come this close together
    clock_is_good: bool = False  # whether ``received`` is known to be right
    weight_is_rate: bool = False  # whether ``weight`` is in vehicles an hour, and not a count over the span
    is_covered: bool | None = None  # for a speed with no vehicles: whether some stood over the detector, if it tells
    is_resent: bool = False  # the broker has sent it before, so it may have been taken already


Parsed = list[tuple[SeriesId, Sample | ReadingError]]
"""What one message holds: for each series, a sample or why its value is refused."""


def _text_of(payload: bytes) -> str:
    encoding = json.detect_encoding(payload if b"\0" in payload[:4] else payload.rstrip(b"\0"))
    return payload.decode(encoding, "surrogatepass")


def parse_json(payload: bytes | str) -> Any:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ReadingError(f"the message is past the limit of {MAX_PAYLOAD_BYTES:,} bytes", "size")
    try:
        return msgspec.json.decode(payload)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return _parse_loose_json(payload)


def _parse_loose_json(payload: bytes | str) -> Any:
    """Python's own reader is slower, but takes more: NaN, a byte order mark, and UTF-16."""
    try:
        # Firmware written in C often sends its string's terminator too.
        return json.loads((payload if isinstance(payload, str) else _text_of(payload)).rstrip("\0\r\n"))
    except json.JSONDecodeError as error:
        raise ReadingError(f"not JSON ({error.msg.lower()} at character {error.pos + 1})") from None
    except (ValueError, RecursionError):
        raise ReadingError("not JSON text") from None


def parse_value(name: str, value: object) -> float | None:
    """A number, or text that is plainly one."""
    if value is None or value == "":
        return None
    try:
        number = float(value) if isinstance(value, _NUMBER_TYPES) and type(value) is not bool else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ReadingError(f"{name} must be a number, not {brief(value)}", "value")
    return number


def value_or_refusal(name: str, value: object) -> float | ReadingError | None:
    """As ``parse_value``, so that one bad variable does not cost a message its others."""
    try:
        return parse_value(name, value)
    except ReadingError as error:
        return error


def parse_name(what: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not 0 < len(str(value).strip()) <= 200:
        raise ReadingError(f"{what} must be short text or a whole number, not {brief(value)}")
    return str(value).strip()


def _whole(fields: dict[str, Any], key: str, most: int) -> int:
    """0 if it is not given."""
    value = parse_value(key, fields[key]) if key in fields else None
    if value is not None and not (value.is_integer() and 1 <= value <= most):
        raise ReadingError(f"{key} must be a whole number from 1 to {most}, not {brief(fields[key])}")
    return 0 if value is None else int(value)


def to_samples(
    station: str, values: dict[str, float | ReadingError | None], common: Sample, units: dict[str, str]
) -> Parsed:
    """One sample a variable. A speed carries the flow that came with it, as its weight."""
    samples: Parsed = []
    for variable, value in values.items():
        sample = value if isinstance(value, ReadingError) else replace(common, value=value)
        if variable != "flow" and isinstance(sample, Sample):
            flow = values.get("flow")
            if variable == "speed" and isinstance(flow, float) and flow >= 0 and common.measure != TOTAL:
                sample = replace(sample, weight=flow, weight_is_rate=common.measure == RATE)
            if common.measure != COUNT:  # only a flow can be a rate or a total
                sample = replace(sample, measure=COUNT)
            if unit := units.get(variable):
                sample = replace(sample, unit=unit)
        samples.append((_series(station, variable), sample))
    return samples


def vehicle_key(name: object) -> str:
    """An id may be a number plate, so only a digest of it goes any further."""
    if isinstance(name, bool) or not isinstance(name, str | int | float):
        raise ReadingError("a vehicle's id must be text or a number")
    return hashlib.blake2b(str(name).encode(errors="replace"), digest_size=7).hexdigest()


def key_of(name: object, payload: bytes | str, packet: int) -> str:
    if name not in (None, ""):
        return vehicle_key(name)
    return vehicle_key(f"{packet} {payload!r}") if packet else ""


def to_events(station: str, instant: tuple[float, bool], speed: float | ReadingError | None, common: Sample) -> Parsed:
    """A vehicle or a heartbeat feeds its station's flow and its speed. A vehicle with a bad speed still counts."""
    seconds, local = instant
    event = replace(common, time=int(seconds), fraction_s=seconds % 1, local=local)
    with_speed = replace(event, value=None if isinstance(speed, ReadingError) else speed)
    return [(SeriesId(station, "flow"), event), (SeriesId(station, "speed"), with_speed)]


def parse_reading(
    payload: bytes | str, station: str | None = None, received: float | None = None, kind: str = "", packet: int = 0
) -> Parsed:
    """A native reading, vehicle or heartbeat. ``station`` and ``kind`` are what the topic says, if anything.

    ``packet`` is the message's MQTT id. A broker that sends it again gives it the same one, which tells a repeat from
    another vehicle with no id in the same second.
    """
    found = parse_json(payload)
    if not isinstance(found, dict):
        raise ReadingError("a reading must be a JSON object")
    return parse_fields(found, station, received, kind, payload, packet)


def parse_fields(
    found: dict[str, Any],
    station: str | None = None,
    received: float | None = None,
    kind: str = "",
    payload: bytes | str = "",
    packet: int = 0,
) -> Parsed:
    """As ``parse_reading``, for one whose JSON or row of CSV has been read."""
    fields = found if _USUAL_KEYS.issuperset(found) else {key.strip().lower(): value for key, value in found.items()}
    if fields.get("station") is not None:
        named = parse_name("station", fields["station"])
        if station not in (None, named):
            raise ReadingError(f"station {brief(named)} is not the topic's {brief(station)}")
        station = named
    if station is None:
        raise ReadingError("the reading has no station")
    try:
        return _samples_of(fields, station, payload, received, kind, packet)
    except ReadingError as error:
        error.station = station
        raise


def _samples_of(
    fields: dict[str, Any], station: str, payload: bytes | str, received: float | None, kind: str, packet: int
) -> Parsed:
    if "time" not in fields:
        raise ReadingError("the reading has no time")
    if (kind := fields.get("kind", kind)) in (VEHICLE, HEARTBEAT):
        common = Sample(0, None, measure=kind, received=received, key=key_of(fields.get("id"), payload, packet))
        return to_events(station, parse_instant(fields["time"]), value_or_refusal("speed", fields.get("speed")), common)
    values = {variable: value_or_refusal(variable, fields[variable]) for variable in VARIABLES if variable in fields}
    if not values:
        raise ReadingError(f"the reading has none of {', '.join(VARIABLES)}")
    time, local = parse_stamp(fields["time"])
    common = Sample(time, None, _whole(fields, "interval_s", HOUR_S), local=local, received=received)
    if fields.get("lane") is not None:
        if not (lanes := _whole(fields, "lanes", MAX_LANES)):
            raise ReadingError("a reading of one lane must also say how many lanes there are, in lanes")
        common = replace(common, lane=parse_name("lane", fields["lane"]), lanes=lanes)
    return to_samples(station, values, common, _stated_units(fields) if "units" in fields else {})


def _stated_units(fields: dict[str, Any]) -> dict[str, str]:
    if not isinstance(units := fields["units"], dict):
        return {}  # a field of the sender's own
    for variable in units.keys() & VARIABLES:
        if units[variable] not in list(VARIABLES[variable].units):
            known = ", ".join(VARIABLES[variable].units)
            raise ReadingError(f"the unit of {variable} must be one of {known}, not {brief(units[variable])}", "value")
    return units
