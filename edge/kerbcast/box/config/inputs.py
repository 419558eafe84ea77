"""Mapping any JSON topic onto series, for detectors that do not send the native reading."""

from dataclasses import dataclass
from typing import Any

from kerbcast.box.config.fields import ABSENT, find, need, passes, read_filters
from kerbcast.box.config.presets import PRESETS, UNDECLARED_LANE_FIELDS
from kerbcast.box.config.section import Section
from kerbcast.clock import HOUR_S, INTERVALS_S, parse_instant, parse_stamp
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.reading import (
    COUNT,
    EVENTS,
    HEARTBEAT,
    MAX_LANES,
    MEASURES,
    SIGN_OF_LIFE,
    VEHICLE,
    Parsed,
    Sample,
    key_of,
    parse_json,
    parse_name,
    to_events,
    to_samples,
    value_or_refusal,
)
from kerbcast.forecaster.intake.vehicle_ids import WINDOW_S
from kerbcast.series import UNITS, VARIABLES, SeriesId

KEYS = (
    *("topic", "preset", "variable", "records", "station", "station_field", "station_level"),
    *("start_field", "end_field", "interval_s", "lane", "lane_field", "lanes", "missing", "measure", "clock"),
    *("kind", "time_field", "id_field", "same_within_ms", "speed_unit_field", "sent_field", "where"),
    *(f"{variable}_{suffix}" for variable in VARIABLES for suffix in ("field", "unit")),
)
MAX_RECORDS = 500
_USUAL_SPANS_S = (10, 15, 20, 30, *INTERVALS_S)
_SPAN_JITTER_S = 5
_UNIT_SPELLINGS = {"mph": "mph", "kmph": "km/h", "km/h": "km/h", "mps": "m/s", "m/s": "m/s"}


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
    box_clock: bool  # the detector sends no time, so a reading ends when it arrives
    preset: str
    common: Sample
    fields: dict[str, str]
    units: dict[str, str]
    missing: list[float | str]
    filters: dict[str, Any]
    id_field: str
    speed_unit_field: str
    sent_field: str  # when a vehicle's message was sent, if its time is when the vehicle first appeared

    def parse(self, topic: str, payload: bytes, received: float | None = None, packet: int = 0) -> Parsed:
        message = parse_json(payload)
        inner = find(message, self.records) if self.records else ABSENT
        records = inner if isinstance(inner, list) else message if isinstance(message, list) else [message]
        if len(records) > MAX_RECORDS:
            raise ReadingError(f"the message is past the limit of {MAX_RECORDS} records", "size")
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
        instant = (received or 0.0, False) if self.box_clock else parse_instant(need(record, self.start_field))
        found = find(record, self.fields["speed"])
        speed = None if found is ABSENT or found in self.missing else value_or_refusal("the speed", found)
        unit = _UNIT_SPELLINGS.get(str(find(record, self.speed_unit_field)).lower(), self.units["speed"])
        common = self.common._replace(received=received, unit=unit, key=key)
        if self.id_field:
            common = common._replace(key=key_of(need(record, self.id_field), b"", 0))
        elif common.same_within_s:  # a radar has no ids, and tells the two directions by the speed's sign
            common = common._replace(key="away" if isinstance(speed, float) and speed < 0 else "towards")
        sent = find(record, self.sent_field) if self.sent_field else ABSENT
        sent_at = parse_instant(sent) if sent not in (ABSENT, None) else instant
        is_parked = sent_at[0] - instant[0] > WINDOW_S  # the device has been following it for that long
        lacks_radar_speed = common.same_within_s and not self.id_field and not isinstance(speed, float)
        if is_parked or lacks_radar_speed or not passes(record, self.filters):
            instant = sent_at if is_parked else instant
            common = common._replace(measure=SIGN_OF_LIFE, key="")
        return to_events(
            self._station(topic, record), instant, abs(speed) if isinstance(speed, float) else speed, common
        )

    def _timed(self, record: Any, received: float | None) -> Sample:
        """``common``, with the record's time and span."""
        common = self.common._replace(received=received)
        if self.box_clock:
            return common._replace(time=round(received or 0), ends=True)
        start, end = (find(record, path) if path else None for path in (self.start_field, self.end_field))
        if isinstance(start, str) and start.count("/") == 1:  # an ISO 8601 interval
            start, end = start.split("/")
        stamps = [parse_stamp(stamp) for stamp in (start, end) if stamp is not None and stamp is not ABSENT]
        if len(stamps) < bool(self.start_field) + bool(self.end_field) and not (self.preset and stamps):
            stamps = [parse_stamp(need(record, path)) for path in (self.start_field, self.end_field) if path]
        (time, local), ends = stamps[0], start is None or start is ABSENT
        common = common._replace(time=time, local=local, ends=ends, polled=ends and self.preset == "digitraffic")
        if len(stamps) < 2 or common.span_s:
            return common
        span = stamps[1][0] - time
        if local and not 0 < span <= HOUR_S + _SPAN_JITTER_S:  # the clocks changed in between
            span = (span - 1) % HOUR_S + 1
        if not 0 < span <= HOUR_S + _SPAN_JITTER_S:
            raise ReadingError(f"{self.start_field} and {self.end_field} are {span} s apart", "interval")
        # An end may be stamped with its last second, or a little late.
        usual = min(_USUAL_SPANS_S, key=lambda size: abs(size - span))
        return common._replace(span_s=usual if abs(usual - span) <= min(_SPAN_JITTER_S, usual / 10) else span)

    def _samples(self, topic: str, record: Any, received: float | None) -> Parsed:
        station, common = self._station(topic, record), self._timed(record, received)
        if self.lane_field:
            common = common._replace(lane=parse_name(self.lane_field, need(record, self.lane_field)))
        elif not common.lane and isinstance(
            lane := find(record, UNDECLARED_LANE_FIELDS.get(self.preset, "")), int | str
        ):
            common = common._replace(lane=str(lane)[:200])
        values = {}
        for variable, path in self.fields.items():
            if (found := find(record, path)) is not ABSENT:
                value = None if found in self.missing else value_or_refusal(path, found)
                values[variable] = None if value in self.missing else value
        if not values:
            raise ReadingError(f"the message has none of the fields {', '.join(self.fields.values())}")
        return [
            (
                series,
                sample._replace(unit=self.units.get(series.variable, "")) if isinstance(sample, Sample) else sample,
            )
            for series, sample in to_samples(station, values, common)
        ]

    def mismatch(self, intervals_s: dict[SeriesId, int]) -> str | None:
        """Why no message on this input could reach any of these series, if that is so."""
        level = self.topic.split("/")[self.station_level - 1] if self.station_level else "+"
        station = self.station or (None if level in ("+", "#") else level)
        reached = [s for s in intervals_s if s.variable in self.fields and station in (None, s.station)]
        if not reached:
            where = "at any station" if station is None else f"at station {brief(station)}"
            return f"no bundle is for {' or '.join(self.fields)} {where}; correct the input, or add the bundle"
        if self.common.span_s and all(intervals_s[series] % self.common.span_s for series in reached):
            return f"its interval_s of {self.common.span_s} does not divide the interval of {reached[0]}"
        return None


def read_input(section: Section) -> Input:
    preset = dict(PRESETS.get(name := section.text("preset", "", PRESETS), {}))
    if name == "digitraffic":
        if not section.text("variable", "", VARIABLES):
            raise section.error("variable", "is needed: Digitraffic sends one value a topic, so say which this is")
        preset[f"{section.text('variable')}_field"] = "value"
    elif "variable" in section.values:
        raise section.error("variable", "is only for the digitraffic preset; use flow_field and its like")
    naming = ("station", "station_field", "station_level")
    if any(key in section.values for key in naming):
        preset = {key: value for key, value in preset.items() if key not in naming}
    if isinstance(own := section.values.get("where"), dict):
        section.values["where"] = preset.get("where", {}) | own
    section.values = preset | section.values
    topic, levels = section.text("topic"), section.text("topic").split("/")
    if not topic or "#" in levels[:-1] or any(len(level) > 1 and set("+#") & set(level) for level in levels):
        raise section.error("topic", "must be an MQTT topic filter")
    if sum(bool(section.values.get(key)) for key in naming) != 1:
        raise section.error("station", "or station_field or station_level is needed, and only one of them")
    start, end = section.text("time_field") or section.text("start_field"), section.text("end_field")
    kind = section.text("kind", "reading", ("reading", VEHICLE, HEARTBEAT))
    box_clock = section.text("clock", "detector", ("detector", "box")) == "box"
    if not (start or end or box_clock):
        raise section.error("start_field", 'or end_field is needed; or clock = "box", if the detector sends no time')
    fields = {variable: path for variable in VARIABLES if (path := section.text(f"{variable}_field"))}
    if kind in EVENTS:
        fields = {"flow": "", "speed": fields.get("speed", "speed")}
    elif not fields:
        raise section.error("flow_field", "or another variable's field is needed")
    lanes = section.number("lanes", 1, 1, MAX_LANES)
    if (lanes > 1) != bool(section.text("lane") or section.text("lane_field")):
        raise section.error("lanes", "must be the number of lanes, given together with lane or lane_field")
    span_s, measure = section.number("interval_s", 0, 1, HOUR_S), section.text("measure", COUNT, MEASURES)
    return Input(
        topic,
        section.text("records"),
        section.text("station"),
        section.text("station_field"),
        section.number("station_level", 0, 1, len(levels)),
        start,
        end,
        section.text("lane_field"),
        box_clock,
        name,
        Sample(
            0,
            None,
            span_s,
            section.text("lane"),
            lanes,
            None,
            kind if kind in EVENTS else measure,
            same_within_s=section.number("same_within_ms", 0, 1, 60_000) / 1000 or None,
        ),
        fields,
        {variable: section.text(f"{variable}_unit", "", UNITS[variable]) for variable in VARIABLES},
        section.items("missing", int | float | str),
        read_filters(section),
        section.text("id_field"),
        section.text("speed_unit_field"),
        section.text("sent_field"),
    )
