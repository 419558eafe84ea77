"""Reading an ``[[input]]`` table, which maps any JSON topic onto series, and the presets that fill one in.

In a field's name, ``a|b`` is the first of two fields that is present.
"""

from typing import Annotated, Any

from msgspec import Meta, field

from kerbcast.box.config.mapping import BOX, CLOCKS, DETECTOR, EITHER, FrigateStats, Input, ValueSource
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.intake.reading import COUNT, EVENTS, HEARTBEAT, MAX_LANES, MEASURES, TOTAL, VEHICLE, Sample
from kerbcast.toml_file import Table, Text, WrongKeyError, one_of, typed
from kerbcast.variables import FLOW, OCCUPANCY, SPEED, TRAVEL_TIME, VARIABLES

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

_NAMING = ("station", "station_field", "station_level")
_Fields = Annotated[Text | list[Text], Meta(description="a field's name in quotes, or a list of those to add up")]
_Scale = Annotated[float, Meta(gt=0, le=1e6)]


class InputTable(Table):
    """``docs/detectors.md`` explains each key."""

    topic: Text = ""
    preset: Annotated[str, one_of(PRESETS)] = ""
    variable: Annotated[str, one_of(VARIABLES)] = ""
    kind: Annotated[str, one_of(("reading", VEHICLE, HEARTBEAT))] = "reading"
    records: Text = ""
    where: dict[str, Any] = field(default_factory=dict)
    station: Text = ""
    station_field: Text = ""
    station_level: Annotated[int, Meta(ge=1, description="the number of one of the topic's levels")] = 0
    start_field: Text = ""
    end_field: Text = ""
    time_field: Text = ""
    sent_field: Text = ""
    interval_s: Annotated[int, Meta(ge=1, le=HOUR_S)] = 0
    clock: Annotated[str, one_of(CLOCKS)] = DETECTOR
    utc: bool = False
    lane: Text = ""
    lane_field: Text = ""
    lanes: Annotated[int, Meta(ge=1, le=MAX_LANES)] = 1
    measure: Annotated[str, one_of(MEASURES)] = COUNT
    on_change: bool = False
    missing: Annotated[list[int | float | str | bool], Meta(description="a list of numbers or texts")] = field(
        default_factory=list
    )
    absent_is_zero: bool = False
    id_field: Text = ""
    same_within_ms: Annotated[int, Meta(ge=1, le=60_000)] = 0
    flow_field: _Fields = ""
    flow_unit: Annotated[str, one_of(FLOW.units)] = ""
    flow_scale: _Scale | None = None
    speed_field: _Fields = ""
    speed_unit: Annotated[str, one_of(SPEED.units)] = ""
    speed_unit_field: Text = ""
    speed_scale: _Scale | None = None
    occupancy_field: _Fields = ""
    occupancy_unit: Annotated[str, one_of(OCCUPANCY.units)] = ""
    occupancy_scale: _Scale | None = None
    travel_time_field: _Fields = ""
    travel_time_unit: Annotated[str, one_of(TRAVEL_TIME.units)] = ""
    travel_time_scale: _Scale | None = None


def _with_preset(given: dict[str, Any]) -> InputTable:
    """The table's own keys go before its preset's."""
    own = typed(given, InputTable)
    preset = dict(PRESETS.get(own.preset, {}))
    if own.preset in ONE_VALUE_FIELDS:
        if not (variable := own.variable or preset.get("variable")):
            raise WrongKeyError(
                "variable", f"is needed: {own.preset.title()} sends one value a topic, so say which this is"
            )
        preset[f"{variable}_field"] = ONE_VALUE_FIELDS[own.preset]
    elif own.variable:
        presets = " and ".join(ONE_VALUE_FIELDS)
        raise WrongKeyError("variable", f"is only for the {presets} presets; use flow_field and its like")
    if given.keys() & _NAMING:
        preset = {key: value for key, value in preset.items() if key not in _NAMING}
    return typed(preset | given | {"where": preset.get("where", {}) | own.where}, InputTable)


def _value_source(table: InputTable, variable: str, default_path: str) -> ValueSource | None:
    """None if the table names no field for the variable."""
    fields, unit, scale = (getattr(table, f"{variable}_{suffix}") for suffix in ("field", "unit", "scale"))
    paths = fields if isinstance(fields, list) else list(filter(None, [fields or default_path]))
    if isinstance(fields, list) and (not paths or not all(paths) or len(set(paths)) < len(paths)):
        raise WrongKeyError(f"{variable}_field", "must list the fields to add up, each once")
    if scale and not paths:
        raise WrongKeyError(f"{variable}_scale", f"needs {variable}_field")
    absent_is_zero = table.absent_is_zero and variable == FLOW.name
    return ValueSource(tuple(paths), unit, scale or 1.0, table.missing, absent_is_zero) if paths else None


def _value_sources(table: InputTable) -> dict[str, ValueSource]:
    defaults = {"speed": "speed"} if table.kind in EVENTS else dict.fromkeys(VARIABLES, "")
    found = {name: source for name, path in defaults.items() if (source := _value_source(table, name, path))}
    if not found:
        raise WrongKeyError("flow_field", "or another variable's field is needed")
    return found


def _common_sample(table: InputTable) -> Sample:
    """What every sample of the input has."""
    if (table.lanes > 1) != bool(table.lane or table.lane_field):
        raise WrongKeyError("lanes", "must be the number of lanes, given together with lane or lane_field")
    if table.on_change and table.measure != TOTAL:
        raise WrongKeyError("on_change", 'is only for a running total, with measure = "total"')
    return Sample(
        time=0,
        value=None,
        span_s=table.interval_s,
        lane=table.lane,
        lanes=table.lanes,
        measure=table.kind if table.kind in EVENTS else table.measure,
        polled=table.on_change,
        same_within_s=table.same_within_ms / 1000 or None,
    )


def _check_where(filters: dict[str, Any]) -> None:
    """``where`` maps a field to a value, a list of values, or ``{ above = A, below = B }``."""
    for path, wanted in filters.items():
        bounds = wanted if isinstance(wanted, dict) else {}
        if not all(key in ("above", "below") and type(bound) in (int, float) for key, bound in bounds.items()):
            raise WrongKeyError(
                f"where.{path}", "must be a value, a list, or above and below; quote a field that has dots"
            )


def read_input(given: dict[str, Any]) -> Input:
    """From the table as it was written. Raises ``WrongKeyError``."""
    table = _with_preset(given)
    levels, start_field = table.topic.split("/"), table.time_field or table.start_field
    if not table.topic or "#" in levels[:-1] or any(len(level) > 1 and set("+#") & set(level) for level in levels):
        raise WrongKeyError("topic", "must be an MQTT topic filter")
    if sum(bool(getattr(table, key)) for key in _NAMING) != 1:
        raise WrongKeyError("station", "or station_field or station_level is needed, and only one of them")
    if table.station_level > len(levels):
        raise WrongKeyError("station_level", f"must be from 1 to {len(levels)}, not {table.station_level}")
    if not (start_field or table.end_field or table.clock == BOX):
        raise WrongKeyError("start_field", 'or end_field is needed; or clock = "box", if the detector sends no time')
    _check_where(table.where)
    return Input(
        topic=table.topic,
        records=table.records,
        station=table.station,
        station_field=table.station_field,
        station_level=table.station_level,
        start_field=start_field,
        end_field=table.end_field,
        lane_field=table.lane_field,
        clock=table.clock,
        is_utc=table.utc,
        preset=table.preset,
        values=_value_sources(table),
        common=_common_sample(table),
        filters=table.where,
        id_field=table.id_field,
        speed_unit_field=table.speed_unit_field,
        sent_field=table.sent_field,
    )


def signs_of_life(events: Input) -> list[Input]:
    """The input that a preset brings with it: for Frigate's ``events``, its ``stats`` beside them."""
    if events.preset != "frigate" or not events.topic.endswith("/events"):
        return []
    own: dict[str, Any] = {"topic": events.topic.removesuffix("events") + "stats"}
    own |= {"common": Sample(0, None, measure=HEARTBEAT)}
    own |= {"filters": {path: wanted for path, wanted in events.filters.items() if path == "after.camera"}}
    own |= {"start_field": "time", "clock": EITHER, "id_field": "", "sent_field": ""}
    return [FrigateStats(**vars(events) | own)]
