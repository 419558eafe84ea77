"""The keys that each ``preset`` of an ``[[input]]`` fills in. ``a|b`` is the first of two fields that is present."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "fiware": {
        "records": "data|body.data",  # an NGSI v2 or an NGSI-LD notification
        "station_field": "id",
        "start_field": "dateObservedFrom|dateObserved",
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
        "end_field": "end|time",  # a sliding value has only the time at which it was measured
        "measure": "rate",
        "speed_unit": "km/h",
    },
}
UNDECLARED_LANE_FIELDS = {"fiware": "laneId"}
"""Read even where no lanes are declared, so that several lanes under one station are noticed at once."""
