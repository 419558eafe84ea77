"""The box's configuration: a TOML file, with the environment and flags laid over it."""

import re
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kerbcast.box import home_assistant, operating_system
from kerbcast.box.config import brokers, controllers, inputs, overrides
from kerbcast.box.config.mapping import Input
from kerbcast.bundle.limit import LARGEST_LIMIT, OFF, SIDES, Limit
from kerbcast.errors import brief
from kerbcast.methods import trees
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.orders import parse_public_key
from kerbcast.mqtt.topics import DEFAULT_PREFIX, Topics
from kerbcast.route.corridor import DEFAULT_GRACE_S
from kerbcast.series import SeriesId
from kerbcast.toml_file import Section, read_toml
from kerbcast.variables import VARIABLES

KEYS = ("station", "variable", *SIDES)
EVERY_STATION = ""

OUTBOX_MESSAGES = 1_100_000  # seven days of 100 series at the shortest interval
_KEYS = (
    *("box", "bundles", "state", "prefix", "home_assistant", "broker", "uplink", "outbox", "updates", "health"),
    *("input", "warning", "controller", "trees"),
)


def read_limits(sections: list[Section]) -> dict[SeriesId, Limit]:
    """A table that names no station is under EVERY_STATION."""
    limits: dict[SeriesId, Limit] = {}
    for section in sections:
        series = SeriesId(section.text("station", EVERY_STATION), section.text("variable", "", VARIABLES))
        if not series.variable:
            raise section.error("variable", f"is not set; it is one of {', '.join(VARIABLES)}")
        if series in limits:
            raise section.error("", "is a second one for the same station and variable")
        sides = [side for side in SIDES if section.values.get(side, False) is not False]
        if len(sides) != 1:
            raise section.error("", "needs exactly one of below, above, and off = true")
        side, value = sides[0], section.values[sides[0]]
        if side == OFF and value is not True:
            raise section.error(side, "must be true or false")
        if side != OFF and not (type(value) in (int, float) and 0 < value <= LARGEST_LIMIT):
            raise section.error(side, f"must be a number above 0, not {brief(value)}")
        limits[series] = Limit(OFF) if side == OFF else Limit(side, float(value))
    return limits


def limit_for(limits: dict[SeriesId, Limit], series: SeriesId) -> Limit | None:
    return limits.get(series) or limits.get(SeriesId(EVERY_STATION, series.variable))


@dataclass(frozen=True)
class Config:
    """Everything that the service is told, checked. ``firmware_config/kerbcast.toml`` explains each key."""

    box: str
    bundles: Path
    state: Path
    topics: Topics
    broker: Endpoint
    uplink: Endpoint | None
    inputs: list[Input]
    limits: dict[SeriesId, Limit]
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


def read_file(path: Path | None) -> Section:
    """The top table of the box's TOML file; an empty one if there is no file."""
    return Section({}, "", None, _KEYS) if path is None else read_toml(path, _KEYS)


def _discovery_prefix(top: Section) -> str:
    if not isinstance(prefix := top.values.get("home_assistant"), str):
        return home_assistant.DEFAULT_PREFIX if top.flag("home_assistant") else ""
    if not re.fullmatch(r"[\w-]+(/[\w-]+)*", prefix) or prefix.lower() in ("true", "false"):
        raise top.error("home_assistant", "must be true or false, with no quotes, or else its discovery prefix")
    return prefix


def read_config(path: Path | None, flags: dict[str, Any]) -> Config:
    """``flags`` may hold any of the settings of ``overrides.py``; None is unset."""
    top = read_file(path)
    overrides.lay_over(top.values, flags)
    bundles, state = (overrides.given_path(key, flags) or top.path(key) for key in ("bundles", "state"))
    for key, value in (("bundles", bundles), ("state", state), ("broker", top.values.get("broker"))):
        if not value:
            ways = f"--{key} or KERBCAST_{key.upper()}"
            raise top.error(key, f"is not set; give {ways}, or put it in the file given to --config")
    assert bundles and state
    box = top.text("box", socket.gethostname())
    if not 0 < len(box) <= 64:
        raise top.error("box", "must be 1 to 64 characters")
    outbox, health = (
        top.section("outbox", ("max_messages", "messages_per_s")),
        top.section("health", ("grace_s", "status_every_s", "clock")),
    )
    updates = top.section("updates", ("trusted_keys",))
    try:
        keys = [parse_public_key(text) for text in updates.items("trusted_keys", str)]
    except ValueError:
        raise updates.error("trusted_keys", "must list public keys as `kerbcast keygen` prints them") from None
    return Config(
        box,
        bundles,
        state,
        Topics(top.text("prefix", DEFAULT_PREFIX)),
        brokers.read_endpoint(top.section("broker", brokers.KEYS)),
        brokers.read_endpoint(top.section("uplink", brokers.KEYS)) if "uplink" in top.values else None,
        [inputs.read_input(section) for section in top.sections("input", inputs.KEYS)],
        read_limits(top.sections("warning", KEYS)),
        controllers.read_controllers(top.sections("controller", controllers.KEYS)),
        _discovery_prefix(top),
        keys,
        outbox.number("max_messages", OUTBOX_MESSAGES, 10, 100_000_000),
        outbox.number("messages_per_s", 500, 1, 100_000),
        health.number("grace_s", DEFAULT_GRACE_S, 0, 86_400),
        health.number("status_every_s", 300, 1, 86_400),
        health.text("clock", operating_system.AUTO, operating_system.SETTINGS),
        top.text("trees", trees.KERNEL, trees.RUNNERS),
        {"state": state} | {key: top.values.get(key) for key in ("box", "prefix", "broker", "uplink", "trees")},
    )


def input_problems(config: Config, intervals_s: dict[SeriesId, int]) -> list[str]:
    """The inputs, warnings and polled stations that can match none of the series served, each with the reason."""
    found = ((number, source.topic, source.mismatch(intervals_s)) for number, source in enumerate(config.inputs, 1))
    problems = [f"input[{number}] on {topic} can match no series: {why}" for number, topic, why in found if why]
    served = {series.station for series in intervals_s}
    unserved = (station for each in config.controllers for station in each.stations if station not in served)
    problems += [f"a [[controller]] has the station {brief(station)}, which no bundle is for" for station in unserved]
    unmatched = (series for series in config.limits if series.station and series not in intervals_s)
    return problems + [f"a [[warning]] is for {series}, which is not served" for series in unmatched]
