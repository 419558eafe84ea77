"""Mapping any JSON topic onto series, for detectors that do not send the native reading."""

from dataclasses import dataclass
from typing import Any

from kerbcast.box.config.section import Section
from kerbcast.clock import HOUR_S, parse_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.reading import (
    COUNT,
    MAX_LANES,
    MEASURES,
    Sample,
    parse_json,
    parse_name,
    parse_value,
    to_samples,
)
from kerbcast.series import UNITS, VARIABLES, SeriesId

KEYS = (
    *("topic", "preset", "variable", "records", "station", "station_field", "station_level"),
    *("start_field", "end_field", "interval_s", "lane", "lane_field", "lanes", "missing", "measure"),
    *(f"{variable}_{suffix}" for variable in VARIABLES for suffix in ("field", "unit")),
)
MAX_RECORDS = 500
PRESETS: dict[str, dict[str, Any]] = {
    "fiware": {
        "records": "data",
        "station_field": "id",
        "start_field": "dateObservedFrom",
        "end_field": "dateObservedTo",
        "flow_field": "intensity",
        "speed_field": "averageVehicleSpeed",
        "speed_unit": "km/h",
        "occupancy_field": "occupancy",
        "occupancy_unit": "fraction",
    },
    "digitraffic": {
        "station_level": 2,
        "start_field": "start",
        "end_field": "end",
        "measure": "rate",
        "speed_unit": "km/h",
    },
}
_ABSENT = object()


def _find(record: Any, path: str) -> Any:
    """Follow a dotted path of keys and list indices. NGSI's wrappers around a value are taken off."""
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
        raise ReadingError(f"the message has no field {path}")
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
    common: Sample
    fields: dict[str, str]
    units: dict[str, str]
    missing: list[float | str]

    def parse(self, topic: str, payload: bytes) -> list[tuple[SeriesId, Sample]]:
        message = parse_json(payload)
        inner = _find(message, self.records) if self.records else _ABSENT
        records = inner if isinstance(inner, list) else message if isinstance(message, list) else [message]
        if len(records) > MAX_RECORDS:
            raise ReadingError(f"the message is past the limit of {MAX_RECORDS} records", "size")
        return [sample for record in records for sample in self._samples(topic, record)]

    def _samples(self, topic: str, record: Any) -> list[tuple[SeriesId, Sample]]:
        if self.station_level:
            station = parse_name("the station's topic level", [*topic.split("/"), ""][self.station_level - 1])
        else:
            station = self.station or parse_name(self.station_field, _need(record, self.station_field))
        stamps = [parse_time(_need(record, path)) for path in (self.start_field, self.end_field) if path]
        common = self.common._replace(time=stamps[0])
        if len(stamps) == 2 and not common.span_s:
            span = stamps[1] - stamps[0]
            if not 0 < span <= HOUR_S:
                raise ReadingError(f"{self.start_field} and {self.end_field} are {span} s apart", "interval")
            common = common._replace(span_s=span + (span % 10 == 9))  # an end may be stamped with its last second
        if self.lane_field:
            common = common._replace(lane=parse_name(self.lane_field, _need(record, self.lane_field)))
        values = {}
        for variable, path in self.fields.items():
            if (found := _find(record, path)) is not _ABSENT:
                value = None if found in self.missing else parse_value(path, found)
                values[variable] = None if value in self.missing else value
        if not values:
            raise ReadingError(f"the message has none of the fields {', '.join(self.fields.values())}")
        samples = to_samples(station, values, common)
        return [(series, sample._replace(unit=self.units.get(series.variable, ""))) for series, sample in samples]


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
    if not start and not end:
        raise section.error("start_field", "or end_field is needed: readings carry the time")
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
        Sample(0, None, span_s, section.text("lane"), lanes, None, measure, ends=not start),
        fields,
        {variable: section.text(f"{variable}_unit", "", UNITS[variable]) for variable in VARIABLES},
        section.items("missing", int | float | str),
    )
