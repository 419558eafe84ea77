"""Announcing a box's series to Home Assistant, by its MQTT discovery."""

import hashlib
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kerbcast.box.faults import Faults
from kerbcast.box.state.side_files import read_side_file, write_side_file
from kerbcast.clock import format_duration
from kerbcast.forecaster.output.messages import BELIEVED, encode
from kerbcast.forecaster.output.warning import NOW, WARNING_STATES
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.mqtt.topics import Topics
from kerbcast.version import __version__

DEFAULT_PREFIX = "homeassistant"
_SOUND_REASONS = [reason or "" for reason in (*BELIEVED, "missing", "incomplete")]
_IS_ONLINE = "{{ 'online' if value_json.online else 'offline' }}"
# An automation must not take `clear` for a free road when nothing is known of it, or when its detector is doubted.
_CAN_WARN = (
    "{{ 'online' if value_json.warning is defined and value_json.warning.known | default(true) and "
    f"(value_json.warning.state == '{NOW}' or value_json.reason | default('') in {encode(_SOUND_REASONS)}) "
    "else 'offline' }}"
)
_CHANCE = "{{ (100 * value_json.warning.chance) | round if value_json.warning is defined else None }}"
_INCIDENT = (
    "{{ 'blocked' if value_json.incidents | selectattr('blocked') | list else "
    "'incident' if value_json.incidents else 'none' }}"
)
# Nor must it take `none` for a sound road when too few of the route's stations were read.
_KNOWS_OF_INCIDENTS = "{{ 'online' if value_json.incidents or value_json.sign else 'offline' }}"
_ATTRIBUTES = (
    "{{ dict(value_json.forecasts[0], quality=value_json.quality, reason=value_json.reason | default(none), "
    "observed=value_json.observed, forecasts=value_json.forecasts) | tojson }}"
)


def birth_topic(prefix: str) -> str:
    """Where Home Assistant says that it has started."""
    return f"{prefix}/status"


def _identifier(name: str) -> str:
    """Of the few characters that Home Assistant allows, and different for different names."""
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return f"kerbcast_{re.sub(r'[^A-Za-z0-9]', '_', name)[:40]}_{digest}"


def _entities(forecaster: SeriesForecaster, forecasts: str, status: str) -> dict[str, dict[str, Any]]:
    """By their names within the series. ``forecasts`` and ``status`` are topics.

    None has a ``state_class``, which Home Assistant keeps for what is measured now and rules out for a forecast.
    """
    task, what = forecaster.task, forecaster.series.variable.replace("_", " ").capitalize()
    unit = f"veh/{format_duration(forecaster.interval_s)}" if task.variable.is_count else task.unit
    online = {"topic": status, "value_template": _IS_ONLINE}
    forecast = {
        "name": f"{what} in {task.horizons_s[0] // 60} min",
        "value_template": "{{ value_json.forecasts[0].value }}",
        "json_attributes_topic": forecasts,
        "json_attributes_template": _ATTRIBUTES,
        "availability": [online],
    }
    entities = {"forecast": forecast | ({"unit_of_measurement": unit} if unit else {})}
    if not task.variable.follows_demand or forecaster.model.limits.in_force():
        conditions = [online, {"topic": forecasts, "value_template": _CAN_WARN}]
        can_warn: dict[str, Any] = {"availability": conditions, "availability_mode": "all"}
        entities["warning"] = can_warn | {
            "name": f"{what} warning",
            "value_template": "{{ value_json.warning.state if value_json.warning is defined else None }}",
            "device_class": "enum",
            "options": WARNING_STATES,
        }
        entities["chance"] = can_warn | {
            "name": f"{what} chance of congestion",
            "value_template": _CHANCE,
            "unit_of_measurement": "%",
        }
    if task.route:
        entities["incident"] = {
            "name": "Incident",
            "value_template": _INCIDENT,
            "device_class": "enum",
            "options": ["none", "incident", "blocked"],
            "json_attributes_topic": forecasts,
            "json_attributes_template": "{{ dict(incidents=value_json.incidents) | tojson }}",
            "availability": [online, {"topic": forecasts, "value_template": _KNOWS_OF_INCIDENTS}],
            "availability_mode": "all",
        }
    return entities


def announcements(prefix: str, forecasters: Iterable[SeriesForecaster], topics: Topics, status: str) -> dict[str, str]:
    """By topic. A station is a device, whose entities keep their ids if another box takes it over."""
    found = {}
    for forecaster in forecasters:
        (station, variable), forecasts = forecaster.series, topics.output(forecaster.series, "forecast")
        node = _identifier(f"{station} {topics.prefix}")
        device = {"identifiers": [node], "name": station, "manufacturer": "Kerbcast", "sw_version": __version__}
        for name, entity in _entities(forecaster, forecasts, status).items():
            common = {"unique_id": f"{node}_{variable}_{name}", "state_topic": forecasts, "device": device}
            found[f"{prefix}/sensor/{node}/{variable}_{name}/config"] = encode(entity | common)
    return found


class Announcer:
    """Queues the announcements that have changed, and withdraws those that no longer hold, after a restart too.

    ``post`` puts a message in the outbox, and ``commit`` saves that.
    """

    def __init__(
        self, folder: Path, post: Callable[[str, str], None], commit: Callable[[], None], faults: Faults
    ) -> None:
        self._path, self._post, self._commit = folder / "announced.json", post, commit
        self._announced: dict[str, str] = read_side_file(self._path, lambda text: isinstance(text, str), faults)

    def announce(self, wanted: dict[str, str], again: bool) -> None:
        """With ``again``, even what has not changed."""
        digests = {topic: hashlib.sha256(text.encode()).hexdigest()[:16] for topic, text in wanted.items()}
        for topic in self._announced.keys() - wanted.keys():
            self._post(topic, "")
        for topic, text in wanted.items():
            if again or digests[topic] != self._announced.get(topic):
                self._post(topic, text)
        if digests != self._announced:
            self._commit()
            self._announced = digests
            with suppress(OSError):  # the store reports a disk in trouble
                write_side_file(self._path, digests)
