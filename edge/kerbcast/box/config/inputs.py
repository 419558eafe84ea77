"""Mapping any JSON topic onto series, for detectors that do not send the native reading."""

from dataclasses import dataclass
from typing import Any

from kerbcast.box.config.presets import PRESETS, UNDECLARED_LANE_FIELDS
from kerbcast.box.config.section import Section
from kerbcast.clock import HOUR_S, INTERVALS_S, parse_stamp
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.reading import (
    COUNT,
    MAX_LANES,
    MEASURES,
    Parsed,
    Sample,
    parse_json,
    parse_name,
    to_samples,
    value_or_refusal,
)
from kerbcast.series import UNITS, VARIABLES, SeriesId

KEYS = (
    *("topic", "preset", "variable", "records", "station", "station_field", "station_level"),
    *("start_field", "end_field", "interval_s", "lane", "lane_field", "lanes", "missing", "measure", "clock"),
    *(f"{variable}_{suffix}" for variable in VARIABLES for suffix in ("field", "unit")),
)
MAX_RECORDS = 500
_USUAL_SPANS_S = (10, 15, 20, 30, *INTERVALS_S)
_SPAN_JITTER_S = 5
_ABSENT = object()


def _find(record: Any, path: str) -> Any:
    """Follow a dotted path of keys and list indices. NGSI's wrappers around a value are taken off."""
    if "|" in path and not (isinstance(record, dict) and path in record):
        options = (_find(record, option) for option in path.split("|"))
        return next((found for found in options if found is not _ABSENT and found is not None), _ABSENT)
    for step in [path] if isinstance(record, dict) and path in record else path.split("."):
        if isinstance(record, list) and step.isdecimal() and int(step) < len(record):
            record = record[int(step)]
        elif isinstance(record, dict) and step in record:
            record = record[step]
        else:
            return _ABSENT
    while isinstance(record, dict) and ("value" in record or "@value" in record):
        record = record.get("value", record.get("@value"))
    return record


def _need(record: Any, path: str) -> Any:
    if (found := _find(record, path)) is _ABSENT:
        raise ReadingError(f"the message has no field {path.replace('|', ' or ')}")
    return found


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

    def parse(self, topic: str, payload: bytes, received: float | None = None) -> Parsed:
        message = parse_json(payload)
        inner = _find(message, self.records) if self.records else _ABSENT
        records = inner if isinstance(inner, list) else message if isinstance(message, list) else [message]
        if len(records) > MAX_RECORDS:
            raise ReadingError(f"the message is past the limit of {MAX_RECORDS} records", "size")
        return [sample for record in records for sample in self._samples(topic, record, received)]

    def _timed(self, record: Any, received: float | None) -> Sample:
        """``common``, with the record's time and span."""
        common = self.common._replace(received=received)
        if self.box_clock:
            return common._replace(time=round(received or 0), ends=True)
        start, end = (_find(record, path) if path else None for path in (self.start_field, self.end_field))
        if isinstance(start, str) and start.count("/") == 1:  # an ISO 8601 interval
            start, end = start.split("/")
        stamps = [parse_stamp(stamp) for stamp in (start, end) if stamp is not None and stamp is not _ABSENT]
        if len(stamps) < bool(self.start_field) + bool(self.end_field) and not (self.preset and stamps):
            stamps = [parse_stamp(_need(record, path)) for path in (self.start_field, self.end_field) if path]
        (time, local), ends = stamps[0], start is None or start is _ABSENT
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
        if self.station_level:
            station = parse_name("the station's topic level", [*topic.split("/"), ""][self.station_level - 1])
        else:
            station = self.station or parse_name(self.station_field, _need(record, self.station_field))
        common = self._timed(record, received)
        if self.lane_field:
            common = common._replace(lane=parse_name(self.lane_field, _need(record, self.lane_field)))
        elif not common.lane and isinstance(
            lane := _find(record, UNDECLARED_LANE_FIELDS.get(self.preset, "")), int | str
        ):
            common = common._replace(lane=str(lane)[:200])
        values = {}
        for variable, path in self.fields.items():
            if (found := _find(record, path)) is not _ABSENT:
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
    section.values = preset | section.values
    topic, levels = section.text("topic"), section.text("topic").split("/")
    if not topic or "#" in levels[:-1] or any(len(level) > 1 and set("+#") & set(level) for level in levels):
        raise section.error("topic", "must be an MQTT topic filter")
    if sum(bool(section.values.get(key)) for key in naming) != 1:
        raise section.error("station", "or station_field or station_level is needed, and only one of them")
    start, end = section.text("start_field"), section.text("end_field")
    box_clock = section.text("clock", "detector", ("detector", "box")) == "box"
    if not (start or end or box_clock):
        raise section.error("start_field", 'or end_field is needed; or clock = "box", if the detector sends no time')
    fields = {variable: path for variable in VARIABLES if (path := section.text(f"{variable}_field"))}
    if not fields:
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
        Sample(0, None, span_s, section.text("lane"), lanes, None, measure),
        fields,
        {variable: section.text(f"{variable}_unit", "", UNITS[variable]) for variable in VARIABLES},
        section.items("missing", int | float | str),
    )
