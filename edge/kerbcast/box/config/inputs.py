"""Reading an ``[[input]]`` table, which maps any JSON topic onto series, and the presets that fill one in.

In a field's name, ``a|b`` is the first of two fields that is present.
"""

from typing import Any

from kerbcast.box.config.mapping import (
    BOX,
    CLOCKS,
    DETECTOR,
    SUFFIXES,
    Input,
    ValueSource,
    read_filters,
    read_value_source,
)
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.intake.reading import COUNT, EVENTS, HEARTBEAT, MAX_LANES, MEASURES, TOTAL, VEHICLE, Sample
from kerbcast.toml_file import Section
from kerbcast.variables import VARIABLES

PRESETS: dict[str, dict[str, Any]] = {
    "fiware": {
        "records": "data|body.data",  # an NGSI v2 or an NGSI-LD notification
        "station_field": "id",
        "start_field": "dateObservedFrom|dateObserved",
        "end_field": "dateObservedTo",
        "utc": True,
        "flow_field": "intensity",
        "speed_field": "averageVehicleSpeed",
        "speed_unit": "km/h",
        "occupancy_field": "occupancy",
        "occupancy_unit": "fraction",
    },
    "digitraffic": {
        "station_level": 2,
        "start_field": "start",
        "end_field": "end|time",  # a sliding value has only the time at which it was measured
        "measure": "rate",
        "speed_unit": "km/h",
    },
    "frigate": {
        "kind": "vehicle",
        "station_field": "after.camera",
        "time_field": "after.start_time",
        "sent_field": "after.frame_time",
        "id_field": "after.id",
        "speed_field": "after.average_estimated_speed",
        "speed_unit": "km/h",  # unless Frigate is set to imperial
        # A parked car comes back under a new id, but has not moved.
        "where": {
            "after.label": ["car", "truck", "bus", "motorcycle"],
            "after.false_positive": False,
            "after.position_changes": {"above": 0},
        },
    },
    "omnipresense": {
        "kind": "vehicle",
        "time_field": "time",
        "clock": "either",  # unless its clock has been set, its time counts from when it was switched on
        "speed_field": "DetectedObjectVelocity|speed",
        "speed_unit": "m/s",
        "speed_unit_field": "unit",
        "same_within_ms": 1000,
    },
    "sensorthings": {"variable": "flow", "start_field": "phenomenonTime", "utc": True},
    "things-stack": {
        "station_field": "end_device_ids.device_id",
        "end_field": "received_at",
    },
    "axis": {
        "station_level": 2,
        "end_field": "timestamp",
        "flow_field": [f"message.data.total{kind}" for kind in ("Car", "Truck", "Bus", "OtherVehicle")],
        "absent_is_zero": True,  # a scenario sends only the kinds that it counts
        "measure": "total",
        "on_change": True,
    },
}
ONE_VALUE_FIELDS = {"digitraffic": "value", "sensorthings": "result"}
"""For the feeds that send one value a topic, where ``variable`` says which it is."""

KEYS = (
    *("topic", "preset", "variable", "records", "station", "station_field", "station_level"),
    *("start_field", "end_field", "interval_s", "lane", "lane_field", "lanes", "missing", "measure", "clock"),
    *("kind", "time_field", "id_field", "same_within_ms", "speed_unit_field", "sent_field", "where"),
    *("utc", "absent_is_zero", "on_change"),
    *(f"{variable}_{suffix}" for variable in VARIABLES for suffix in SUFFIXES),
)
_NAMING = ("station", "station_field", "station_level")


def _fill_from_preset(section: Section, name: str) -> None:
    preset = dict(PRESETS.get(name, {}))
    if name in ONE_VALUE_FIELDS:
        if not (variable := section.text("variable", preset.get("variable", ""), VARIABLES)):
            raise section.error("variable", f"is needed: {name.title()} sends one value a topic, so say which this is")
        preset[f"{variable}_field"] = ONE_VALUE_FIELDS[name]
    elif "variable" in section.values:
        presets = " and ".join(ONE_VALUE_FIELDS)
        raise section.error("variable", f"is only for the {presets} presets; use flow_field and its like")
    if any(key in section.values for key in _NAMING):
        preset = {key: value for key, value in preset.items() if key not in _NAMING}
    if isinstance(own := section.values.get("where"), dict):
        section.values["where"] = preset.get("where", {}) | own
    section.values = preset | section.values


def _value_sources(section: Section, kind: str) -> dict[str, ValueSource]:
    defaults = {"speed": "speed"} if kind in EVENTS else dict.fromkeys(VARIABLES, "")
    if kind in EVENTS and not section.values.get("speed_field"):
        section.values.pop("speed_field", None)
    found = {name: source for name, path in defaults.items() if (source := read_value_source(section, name, path))}
    if not found:
        raise section.error("flow_field", "or another variable's field is needed")
    return found


def _common_sample(section: Section, kind: str) -> Sample:
    """What every sample of the input has."""
    lanes, measure = section.number("lanes", 1, 1, MAX_LANES), section.text("measure", COUNT, MEASURES)
    if (lanes > 1) != bool(section.text("lane") or section.text("lane_field")):
        raise section.error("lanes", "must be the number of lanes, given together with lane or lane_field")
    if section.flag("on_change") and measure != TOTAL:
        raise section.error("on_change", 'is only for a running total, with measure = "total"')
    return Sample(
        time=0,
        value=None,
        span_s=section.number("interval_s", 0, 1, HOUR_S),
        lane=section.text("lane"),
        lanes=lanes,
        measure=kind if kind in EVENTS else measure,
        polled=section.flag("on_change"),
        same_within_s=section.number("same_within_ms", 0, 1, 60_000) / 1000 or None,
    )


def read_input(section: Section) -> Input:
    _fill_from_preset(section, preset := section.text("preset", "", PRESETS))
    topic, levels = section.text("topic"), section.text("topic").split("/")
    if not topic or "#" in levels[:-1] or any(len(level) > 1 and set("+#") & set(level) for level in levels):
        raise section.error("topic", "must be an MQTT topic filter")
    if sum(bool(section.values.get(key)) for key in _NAMING) != 1:
        raise section.error("station", "or station_field or station_level is needed, and only one of them")
    start, end = section.text("time_field") or section.text("start_field"), section.text("end_field")
    kind, clock = (
        section.text("kind", "reading", ("reading", VEHICLE, HEARTBEAT)),
        section.text("clock", DETECTOR, CLOCKS),
    )
    if not (start or end or clock == BOX):
        raise section.error("start_field", 'or end_field is needed; or clock = "box", if the detector sends no time')
    return Input(
        topic=topic,
        records=section.text("records"),
        station=section.text("station"),
        station_field=section.text("station_field"),
        station_level=section.number("station_level", 0, 1, len(levels)),
        start_field=start,
        end_field=end,
        lane_field=section.text("lane_field"),
        clock=clock,
        is_utc=section.flag("utc"),
        preset=preset,
        values=_value_sources(section, kind),
        common=_common_sample(section, kind),
        filters=read_filters(section),
        id_field=section.text("id_field"),
        speed_unit_field=section.text("speed_unit_field"),
        sent_field=section.text("sent_field"),
    )
