"""The box's configuration: a TOML file, with the environment and flags laid over it."""

import re
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, field

from kerbcast.box import home_assistant, operating_system
from kerbcast.box.config import controllers, inputs, overrides
from kerbcast.box.config.mapping import Input
from kerbcast.box.preferences import EVERY_STATION, Preferences
from kerbcast.bundle.limit import LARGEST_LIMIT, OFF, SIDES, Limit
from kerbcast.errors import brief
from kerbcast.forecaster.output.thrift import Thrift
from kerbcast.methods.trees import KERNEL, RUNNERS
from kerbcast.mqtt.endpoint import BrokerTable, Endpoint, read_endpoint
from kerbcast.mqtt.orders import parse_public_key
from kerbcast.mqtt.topics import DEFAULT_PREFIX, Topics
from kerbcast.route.corridor import DEFAULT_GRACE_S
from kerbcast.series import SeriesId
from kerbcast.toml_file import Table, Text, WrongKeyError, in_file, in_table, one_of, path_beside, read_toml, typed
from kerbcast.variables import VARIABLES

OUTBOX_MESSAGES = 1_100_000  # seven days of 100 series at the shortest interval
_FULL, _AS_DETECTOR = "full", "detector"
METERED: dict[str, dict[str, Any]] = {
    "messages": {"day_every_hours": 12, "decimals": _AS_DETECTOR},
    "health": {"status_every_s": 3600},
    "uplink": {"keepalive_s": 360},  # longer than five minutes, so that such forecasts need no pings between them
}
"""What ``metered = true`` sets, where the file does not."""
_Limit = Annotated[float, Meta(gt=0, le=LARGEST_LIMIT)]


class WarningTable(Table, kw_only=True):
    """A limit in place of a bundle's."""

    station: Text = EVERY_STATION
    variable: Annotated[str, one_of(VARIABLES)]
    below: _Limit | None = None
    above: _Limit | None = None
    off: bool = False


class OutboxTable(Table):
    max_messages: Annotated[int, Meta(ge=10, le=100_000_000)] = OUTBOX_MESSAGES
    messages_per_s: Annotated[int, Meta(ge=1, le=100_000)] = 500


class HealthTable(Table):
    grace_s: Annotated[int, Meta(ge=0, le=86_400)] = DEFAULT_GRACE_S
    status_every_s: Annotated[int, Meta(ge=1, le=86_400)] = 300
    clock: Annotated[str, one_of(operating_system.SETTINGS)] = operating_system.AUTO


class MessagesTable(Table):
    day_every_hours: Annotated[Literal[1, 2, 3, 4, 6, 8, 12, 24], Meta(description="a divisor of 24, such as 6")] = 1
    decimals: Annotated[str, one_of((_FULL, _AS_DETECTOR))] = _FULL

    def thrift(self) -> Thrift:
        return Thrift(self.day_every_hours, self.decimals == _AS_DETECTOR)


class UpdatesTable(Table):
    trusted_keys: tuple[Text, ...] = ()


class BoxFile(Table):
    """The box's TOML file. ``firmware_config/kerbcast.toml`` explains each key."""

    box: Text | None = None  # the host's name, if it is left out
    bundles: Text = ""
    state: Text = ""
    prefix: Text = DEFAULT_PREFIX
    home_assistant: bool | Text = False
    metered: bool = False
    trees: Annotated[str, one_of(RUNNERS)] = KERNEL
    broker: BrokerTable | None = None
    uplink: BrokerTable | None = None
    outbox: OutboxTable = field(default_factory=OutboxTable)
    health: HealthTable = field(default_factory=HealthTable)
    messages: MessagesTable = field(default_factory=MessagesTable)
    updates: UpdatesTable = field(default_factory=UpdatesTable)
    input: tuple[inputs.InputTable, ...] = ()
    warning: tuple[WarningTable, ...] = ()
    controller: tuple[controllers.ControllerTable, ...] = ()


def _read_limits(tables: Iterable[WarningTable]) -> dict[SeriesId, Limit]:
    """A table that names no station is under EVERY_STATION."""
    limits: dict[SeriesId, Limit] = {}
    for number, table in enumerate(tables, 1):
        if (series := SeriesId(table.station, table.variable)) in limits:
            raise WrongKeyError(f"warning[{number}]", "is a second one for the same station and variable")
        sides = [side for side in SIDES if getattr(table, side)]
        if len(sides) != 1:
            raise WrongKeyError(f"warning[{number}]", "needs exactly one of below, above, and off = true")
        limits[series] = Limit(OFF) if table.off else Limit(sides[0], getattr(table, sides[0]))
    return limits


def _preferences(file: BoxFile) -> Preferences:
    return Preferences(_read_limits(file.warning), file.messages.thrift())


def _with_metered_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """A box with no uplink sends through its broker. A table that is of the wrong kind is left to be refused."""
    for name, defaults in METERED.items() if values.get("metered") is True else ():
        if name == "uplink" and name not in values:
            name = "broker"
        if isinstance(table := values.get(name, None if name == "broker" else {}), dict):
            values = values | {name: defaults | table}
    return values


@dataclass(frozen=True)
class Config:
    """Everything that the service is told, checked."""

    box: str
    bundles: Path
    state: Path
    topics: Topics
    broker: Endpoint
    uplink: Endpoint | None
    inputs: list[Input]
    preferences: Preferences
    controllers: list[controllers.Controller]
    home_assistant: str  # the prefix of its discovery topics; empty if nothing is announced
    trusted_keys: list[bytes]
    max_messages: int
    messages_per_s: int
    grace_s: int
    status_every_s: int
    clock: str  # whether the box's own is known to be good
    trees: str  # what runs them
    fixed: dict[str, Any]  # the settings that only a restart can change, as they were given


def read_keys(path: Path | None, *wanted: str) -> BoxFile:
    """Some keys of the box's file, if there is one. So a command still works while another table is being mended."""
    with in_file(path):
        return _typed_keys(read_toml(path) if path else {}, *wanted)


def _typed_keys(values: dict[str, Any], *wanted: str) -> BoxFile:
    unwanted = set(BoxFile.__struct_fields__) - set(wanted)
    return typed({key: value for key, value in values.items() if key not in unwanted}, BoxFile)


def _discovery_prefix(setting: bool | str) -> str:
    if isinstance(setting, bool):
        return home_assistant.DEFAULT_PREFIX if setting else ""
    if not re.fullmatch(r"[\w-]+(/[\w-]+)*", setting) or setting.lower() in ("true", "false"):
        raise WrongKeyError("home_assistant", "must be true or false, with no quotes, or else its discovery prefix")
    return setting


def _trusted_keys(table: UpdatesTable) -> list[bytes]:
    try:
        return list(map(parse_public_key, table.trusted_keys))
    except ValueError:
        raise WrongKeyError("updates.trusted_keys", "must list public keys as `kerbcast keygen` prints them") from None


def _endpoint(name: str, table: BrokerTable, path: Path | None) -> Endpoint:
    with in_table(name):
        return read_endpoint(table, path)


def _inputs(values: dict[str, Any]) -> list[Input]:
    """Those of the file, and then those that their presets bring."""
    found = []
    for number, given in enumerate(values.get("input", []), 1):
        with in_table(f"input[{number}]"):
            found.append(inputs.read_input(given))
    return found + [each for source in found for each in inputs.signs_of_life(source)]


class Mapping(NamedTuple):
    """What a replay takes from the box's file. It needs no broker, and none of the files that those name."""

    bundles: Path | None
    topics: Topics
    inputs: list[Input]
    preferences: Preferences


def read_mapping(path: Path) -> Mapping:
    values = _with_metered_defaults(read_toml(path))
    with in_file(path):
        file = _typed_keys(values, "bundles", "prefix", "input", "warning", "metered", "messages")
        return Mapping(path_beside(path, file.bundles), Topics(file.prefix), _inputs(values), _preferences(file))


def read_config(path: Path | None, flags: dict[str, Any]) -> Config:
    """``flags`` may hold any of the settings of ``overrides.py``; None is unset."""
    values = read_toml(path) if path else {}
    overrides.lay_over(values, flags)
    values = _with_metered_defaults(values)
    with in_file(path):
        file = typed(values, BoxFile)
        bundles = overrides.given_path("bundles", flags) or path_beside(path, file.bundles)
        state = overrides.given_path("state", flags) or path_beside(path, file.state)
        if not (bundles and state and file.broker):
            key = "bundles" if not bundles else "state" if not state else "broker"
            ways = f"--{key} or KERBCAST_{key.upper()}"
            raise WrongKeyError(key, f"is not set; give {ways}, or put it in the file given to --config")
        if not 0 < len(box := socket.gethostname() if file.box is None else file.box) <= 64:
            raise WrongKeyError("box", "must be 1 to 64 characters")
        return Config(
            box,
            bundles,
            state,
            Topics(file.prefix),
            _endpoint("broker", file.broker, path),
            _endpoint("uplink", file.uplink, path) if file.uplink else None,
            _inputs(values),
            _preferences(file),
            controllers.read_controllers(file.controller, path),
            _discovery_prefix(file.home_assistant),
            _trusted_keys(file.updates),
            file.outbox.max_messages,
            file.outbox.messages_per_s,
            file.health.grace_s,
            file.health.status_every_s,
            file.health.clock,
            file.trees,
            {"state": state} | {key: values.get(key) for key in ("box", "prefix", "broker", "uplink", "trees")},
        )


def input_problems(config: Config, intervals_s: dict[SeriesId, int]) -> list[str]:
    """The inputs, warnings and polled stations that can match none of the series served, each with the reason."""
    found = ((number, source.topic, source.mismatch(intervals_s)) for number, source in enumerate(config.inputs, 1))
    problems = [f"input[{number}] on {topic} can match no series: {why}" for number, topic, why in found if why]
    served = {series.station for series in intervals_s}
    unserved = (station for each in config.controllers for station in each.stations if station not in served)
    problems += [f"a [[controller]] has the station {brief(station)}, which no bundle is for" for station in unserved]
    unmatched = (series for series in config.preferences.limits if series.station and series not in intervals_s)
    return problems + [f"a [[warning]] is for {series}, which is not served" for series in unmatched]
