"""Turning a JSON message into samples, for detectors that do not send the native reading."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from kerbcast.clock import FIRST_SET_TIME, HOUR_S, INTERVALS_S, parse_instant, parse_stamp
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.counted import WINDOW_S
from kerbcast.forecaster.intake.reading import (
    EVENTS,
    SIGN_OF_LIFE,
    TOTAL,
    Parsed,
    Sample,
    key_of,
    parse_json,
    parse_name,
    to_events,
    to_samples,
    value_or_refusal,
)
from kerbcast.forecaster.intake.vehicles import LATE_S
from kerbcast.series import SeriesId

ABSENT = object()

Value = float | ReadingError | None
"""A number, why it is refused, or None where the detector says that it has none."""

_SPEED_UNITS = {
    **dict.fromkeys(("km/h", "kmph", "kmh", "kph"), ("km/h", 1.0)),
    **dict.fromkeys(("m/s", "mps"), ("m/s", 1.0)),
    **dict.fromkeys(("ft/s", "fps", "ftps"), ("m/s", 0.3048)),
    **dict.fromkeys(("cm/s", "cmps"), ("m/s", 0.01)),
    "mph": ("mph", 1.0),
}
"""As devices spell them: the unit that bundles know, and the factor to it."""

DETECTOR, BOX, EITHER = CLOCKS = ("detector", "box", "either")
"""Whose time a reading has. With EITHER it is the detector's, if that clock has been set."""
MAX_RECORDS = 500
_USUAL_SPANS_S = (10, 15, 20, 30, *INTERVALS_S)
_SPAN_JITTER_S = 5
_UNDECLARED_LANE_FIELDS = {"fiware": "laneId"}
"""By preset, a field that is read though no lanes are declared, so that several under one station are noticed."""


def find(record: Any, path: str) -> Any:
    """Follow a dotted path of keys and list indices. NGSI's wrappers around a value are taken off."""
    if "|" in path and not (isinstance(record, dict) and path in record):
        options = (find(record, option) for option in path.split("|"))
        return next((found for found in options if found is not ABSENT and found is not None), ABSENT)
    for step in [path] if isinstance(record, dict) and path in record else path.split("."):
        if isinstance(record, list) and step.isdecimal() and int(step) < len(record):
            record = record[int(step)]
        elif isinstance(record, dict) and step in record:
            record = record[step]
        else:
            return ABSENT
    while isinstance(record, dict) and ("value" in record or "@value" in record):
        record = record.get("value", record.get("@value"))
    return record


def need(record: Any, path: str) -> Any:
    if (found := find(record, path)) is ABSENT:
        raise ReadingError(f"the message has no field {path.replace('|', ' or ')}")
    return found


def passes(record: Any, filters: dict[str, Any]) -> bool:
    """A field that is a list passes if any of its items does."""
    for path, wanted in filters.items():
        found = find(record, path)
        if not any(_fits(item, wanted) for item in (found if isinstance(found, list) else [found])):
            return False
    return True


def _fits(found: Any, wanted: Any) -> bool:
    if not isinstance(wanted, dict):
        return found in (wanted if isinstance(wanted, list) else [wanted])
    try:
        return bool(wanted.get("above", float("-inf")) < float(found) < wanted.get("below", float("inf")))
    except (TypeError, ValueError, OverflowError):
        return False


@dataclass(frozen=True)
class ValueSource:
    """Where a variable is found."""

    paths: tuple[str, ...]
    unit: str
    scale: float
    missing: list[float | str]  # codes for no value
    absent_is_zero: bool  # the sender leaves out a field that is zero

    def is_in(self, record: Any) -> bool:
        return any(find(record, path) is not ABSENT for path in self.paths)

    def has_place_in(self, record: Any) -> bool:
        """Whether the object that would hold its fields is there."""
        parents = (path.rpartition(".")[0] for path in self.paths)
        return all(not parent or isinstance(find(record, parent), dict) for parent in parents)

    def read(self, record: Any) -> Value:
        """A sum with a part missing is missing."""
        total = 0.0
        for path in self.paths:
            if (found := find(record, path)) is ABSENT:
                if not self.absent_is_zero:
                    return ReadingError(f"the message has no field {path}")
                continue
            value = None if found in self.missing else value_or_refusal(path, found)
            if isinstance(value, ReadingError):
                return value
            if value is None or value in self.missing:
                return None
            if value < 0 and len(self.paths) > 1:
                return ReadingError(f"{path} is {value:g}; if that means no value, list it in `missing`", "value")
            total += value
        return total * self.scale


def in_known_unit(speed: float, spelling: object) -> tuple[Value, str]:
    """A speed whose message names its unit."""
    if (known := _SPEED_UNITS.get(str(spelling).strip().lower())) is None:
        return ReadingError(f"the speed's unit {brief(spelling)} is not one of {', '.join(_SPEED_UNITS)}", "value"), ""
    return speed * known[1], known[0]


@dataclass(frozen=True)
class Input:
    """One ``[[input]]`` table: which topic it takes, and where in each message the station, time and values are."""

    topic: str
    records: str
    station: str
    station_field: str
    station_level: int
    start_field: str
    end_field: str
    lane_field: str
    clock: str  # one of CLOCKS; by the box's, a reading ends when it arrives
    is_utc: bool  # a time with no offset is UTC, and not the station's
    preset: str
    common: Sample
    values: dict[str, ValueSource]  # by variable; for vehicles, only the speed
    filters: dict[str, Any]
    id_field: str
    speed_unit_field: str
    sent_field: str  # when a vehicle's message was sent, if its time is when the vehicle first appeared

    def _records(self, payload: bytes) -> list[Any]:
        message = parse_json(payload)
        inner = find(message, self.records) if self.records else ABSENT
        records = inner if isinstance(inner, list) else message if isinstance(message, list) else [message]
        if len(records) > MAX_RECORDS:
            raise ReadingError(f"the message is past the limit of {MAX_RECORDS} records", "size")
        return records

    def _has_own_time(self, record: Any) -> bool:
        """Some devices count from when they were switched on."""
        if self.clock == EITHER:
            with suppress(ReadingError):
                return parse_instant(find(record, self.start_field or self.end_field))[0] >= FIRST_SET_TIME
        return self.clock == DETECTOR

    def needs_box_clock(self, payload: bytes) -> bool:
        return self.clock != DETECTOR and not all(map(self._has_own_time, self._records(payload)))

    def parse(self, topic: str, payload: bytes, received: float | None = None, packet: int = 0) -> Parsed:
        records = self._records(payload)
        if self.common.measure in EVENTS:
            keys = (key_of(None, payload + b"%d" % number, packet) for number in range(len(records)))
            return [
                each
                for record, key in zip(records, keys, strict=True)
                for each in self._events(topic, record, received, key)
            ]
        return [
            each
            for record in records
            if passes(record, self.filters)
            for each in self._samples(topic, record, received)
        ]

    def station_of(self, topic: str) -> str | None:
        """If it does not take the message's own content to tell."""
        return [*topic.split("/"), ""][self.station_level - 1] if self.station_level else self.station or None

    def _station(self, topic: str, record: Any) -> str:
        if self.station_level:
            return parse_name("the station's topic level", self.station_of(topic))
        return self.station or parse_name(self.station_field, need(record, self.station_field))

    def _events(self, topic: str, record: Any, received: float | None, key: str) -> Parsed:
        """A record that the filters stop is no vehicle, but still shows that the device is alive."""
        time, local = parse_instant(need(record, self.start_field) if self._has_own_time(record) else received or 0.0)
        instant, source = (time, local and not self.is_utc), self.values["speed"]
        found = source.read(record)
        speed = found if isinstance(found, float) else None  # a vehicle with a bad speed still counts
        stated = find(record, self.speed_unit_field) if self.speed_unit_field and speed is not None else ABSENT
        converted, unit = (speed, source.unit) if stated in (ABSENT, None) else in_known_unit(speed or 0.0, stated)
        common = replace(self.common, received=received, unit=unit, key=key)
        if self.id_field:
            common = replace(common, key=key_of(need(record, self.id_field), b"", 0))
        elif common.same_within_s:  # a radar has no ids, and tells the two directions by the speed's sign
            common = replace(common, key="away" if (speed or 0) < 0 else "towards")
        sent = find(record, self.sent_field) if self.sent_field else ABSENT
        sent_at = (parse_instant(sent)[0], instant[1]) if sent not in (ABSENT, None) else instant
        is_parked = sent_at[0] - instant[0] > WINDOW_S  # the device has been following it for that long
        lacks_radar_speed = common.same_within_s and not self.id_field and speed is None
        if is_parked or lacks_radar_speed or not passes(record, self.filters):
            instant, converted = sent_at if is_parked else instant, None
            common = replace(common, measure=SIGN_OF_LIFE, key="")
        size = abs(converted) if isinstance(converted, float) else None
        flow, timed = to_events(self._station(topic, record), instant, size, common)
        return [flow, (timed[0], converted) if isinstance(converted, ReadingError) else timed]

    def _timed(self, record: Any, received: float | None) -> Sample:
        """``common``, with the record's time and span."""
        common = replace(self.common, received=received)
        if not self._has_own_time(record):
            return replace(common, time=round(received or 0), ends=True)
        start, end = (find(record, path) if path else None for path in (self.start_field, self.end_field))
        if isinstance(start, str) and start.count("/") == 1:  # an ISO 8601 interval
            start, end = start.split("/")
        stamps = [parse_stamp(stamp) for stamp in (start, end) if stamp is not None and stamp is not ABSENT]
        if len(stamps) < bool(self.start_field) + bool(self.end_field) and not (self.preset and stamps):
            stamps = [parse_stamp(need(record, path)) for path in (self.start_field, self.end_field) if path]
        (time, local), ends = stamps[0], start is None or start is ABSENT
        is_sliding = ends and self.preset == "digitraffic"
        common = replace(
            common, time=time, local=local and not self.is_utc, ends=ends, polled=common.polled or is_sliding
        )
        if len(stamps) < 2 or common.span_s:
            return common
        span = stamps[1][0] - time
        if common.local and not 0 < span <= HOUR_S + _SPAN_JITTER_S:  # the clocks changed in between
            span = (span - 1) % HOUR_S + 1
        if not 0 < span <= HOUR_S + _SPAN_JITTER_S:
            raise ReadingError(f"{self.start_field} and {self.end_field} are {span} s apart", "interval")
        # An end may be stamped with its last second, or a little late.
        usual = min(_USUAL_SPANS_S, key=lambda size: abs(size - span))
        return replace(common, span_s=usual if abs(usual - span) <= min(_SPAN_JITTER_S, usual / 10) else span)

    def _samples(self, topic: str, record: Any, received: float | None) -> Parsed:
        station, common = self._station(topic, record), self._timed(record, received)
        if self.lane_field:
            common = replace(common, lane=parse_name(self.lane_field, need(record, self.lane_field)))
        elif not common.lane and isinstance(
            lane := find(record, _UNDECLARED_LANE_FIELDS.get(self.preset, "")), int | str
        ):
            common = replace(common, lane=str(lane)[:200])
        values: dict[str, Value] = {
            variable: source.read(record) for variable, source in self.values.items() if self._has(source, record)
        }
        if not values:
            paths = (path for source in self.values.values() for path in source.paths)
            raise ReadingError(f"the message has none of the fields {', '.join(paths)}")
        return to_samples(station, values, common, {variable: each.unit for variable, each in self.values.items()})

    def _has(self, source: ValueSource, record: Any) -> bool:
        """A count may be left out altogether for being zero, but a running total is not taken to be."""
        is_left_out_zero = source.absent_is_zero and self.common.measure != TOTAL and source.has_place_in(record)
        return is_left_out_zero or source.is_in(record)

    def mismatch(self, intervals_s: dict[SeriesId, int]) -> str | None:
        """Why no message on this input could reach any of these series, if that is so."""
        level = self.topic.split("/")[self.station_level - 1] if self.station_level else "+"
        station = self.station or (None if level in ("+", "#") else level)
        variables = ["flow", "speed"] if self.common.measure in EVENTS else list(self.values)
        reached = [s for s in intervals_s if s.variable in variables and station in (None, s.station)]
        if not reached:
            where = "at any station" if station is None else f"at station {brief(station)}"
            return f"no bundle is for {' or '.join(variables)} {where}; correct the input, or add the bundle"
        if self.common.span_s and all(intervals_s[series] % self.common.span_s for series in reached):
            return f"its interval_s of {self.common.span_s} does not divide the interval of {reached[0]}"
        return None


@dataclass(frozen=True)
class FrigateStats(Input):
    """Frigate's statistics, which come every minute, as a heartbeat of each camera that it is watching.

    A camera whose stream has stopped, or whose detection is off, gives none, so its intervals are missing and not 0.
    """

    def _records(self, payload: bytes) -> list[Any]:
        """In the form of its events, so that the events' own station and filters apply."""
        stats = parse_json(payload)
        cameras = found if isinstance(found := find(stats, "cameras"), dict) else {}
        time = find(stats, "service.last_updated")
        records = {name: {"after": {"camera": name}, "time": time} for name in list(cameras)[:MAX_RECORDS]}
        is_watched = {
            name: passes(cameras[name], _WATCHING) and find(cameras[name], "detection_enabled") not in (False, 0)
            for name, record in records.items()
            if passes(record, self.filters)
        }
        watched = [records[name] for name in is_watched if is_watched[name]]
        if self.station_field:
            return watched
        return watched[:1] if all(is_watched.values()) else []  # its cameras are one station

    def _events(self, topic: str, record: Any, received: float | None, key: str) -> Parsed:
        """An event comes some seconds after its start, so a beat vouches only for what lies that far back."""
        beats = super()._events(topic, record, received, key)
        return [(name, replace(each, time=each.time - LATE_S)) for name, each in beats if isinstance(each, Sample)]

    def mismatch(self, intervals_s: dict[SeriesId, int]) -> str | None:
        """Any is reported of the input for the events."""
        return None


_WATCHING = {"camera_fps": {"above": 0}}
