"""The keys that each ``preset`` of an ``[[input]]`` fills in. ``a|b`` is the first of two fields that is present."""

from typing import Any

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
UNDECLARED_LANE_FIELDS = {"fiware": "laneId"}
"""Read even where no lanes are declared, so that several lanes under one station are noticed at once."""
