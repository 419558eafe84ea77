"""Checking a message from the field. What comes out has only known fields, of known types and sizes."""

import json
import math
from typing import Any

from kerbcast.bundle.limit import ABOVE, BELOW
from kerbcast.bundle.route import MAX_SECTIONS
from kerbcast.clock import DAY_S, INTERVALS_S, LAST_TIME, MAX_HORIZONS, parse_time
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.output.messages import MESSAGE_VERSION, Message
from kerbcast.forecaster.output.warning import WARNING_STATES
from kerbcast.forecaster.watch.health import STATES
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId, printable
from kerbcast.variables import SPEED, TRAVEL_TIME, VARIABLES
from kerbcast_tools.fleet.retiring import RETIRED, notice_topic
from kerbcast_tools.places import Position

MAX_BYTES = 1_000_000
_LONGEST_TEXT = 500
_LONGEST_DAY = 1700  # intervals
_LARGEST = 1e12
_NUMBER_TYPES = frozenset({int, float})  # not bool


class SkippedError(Exception):
    """A message that is not used. Its one argument is the cause that it is counted under."""


def _need(condition: object) -> None:
    if not condition:
        raise ValueError


def _text(value: object) -> str:
    _need(isinstance(value, str))
    return printable(str(value)[:_LONGEST_TEXT])


def _number(value: Any, most: float = _LARGEST) -> float:
    _need(type(value) in _NUMBER_TYPES and abs(value) <= most)
    return float(value)


def _numbers(values: list[Any]) -> list[float]:
    """As ``_number`` for each, but checked together: day curves have most of a fleet's numbers."""
    _need(_NUMBER_TYPES.issuperset(map(type, values)) and max(map(abs, values), default=0) <= _LARGEST)
    numbers = list(map(float, values))
    _need(math.isfinite(sum(numbers)))  # ``max`` can pass over a NaN
    return numbers


def _time(value: object) -> int:
    _need(0 <= (time := parse_time(value)) < LAST_TIME)
    return time


def _list(value: Any, most: int) -> list[Any]:
    _need(isinstance(value, list) and len(value) <= most)
    return list(value)


def _series(found: Message) -> SeriesId:
    _need(isinstance(found["station"], str) and found["variable"] in VARIABLES)
    _need(0 < len(found["station"].encode()) <= _LONGEST_TEXT)
    return SeriesId(found["station"], found["variable"])


def _forecast(found: Message) -> Message:
    keys = ("horizon_s", "value", "lower", "upper")
    flat = _numbers([each[key] for each in _list(found["forecasts"], MAX_HORIZONS) for key in keys])
    points = sorted(flat[first : first + len(keys)] for first in range(0, len(flat), len(keys)))
    _need(points and points[0][0] > 0 and points[-1][0] < 2**24)
    observed = None if found["observed"] is None else _number(found["observed"])
    reason = _text(found["reason"]) if "reason" in found else None
    message: Message = {"points": points, "observed": observed, "reason": reason, "level": _number(found["level"], 1)}
    message |= {"bundle": _text(found.get("bundle", "")), "earlier": _earlier(found) if "earlier" in found else []}
    message |= {"usual": _number(found["usual"])} if "usual" in found else {}
    message |= {"route": _route(found)} if "trips" in found else {}
    return message | ({"warning": _warning(found["warning"])} if "warning" in found else {})


def _earlier(found: Message) -> list[tuple[int, float]]:
    """Each reading's time and value."""
    runs = [(_time(run["start"]), _list(run["values"], 2 * _LONGEST_DAY)) for run in _list(found["earlier"], 100)]
    step_s = int(found["interval_s"])
    return [(start + step_s * i, value) for start, values in runs for i, value in enumerate(_numbers(values))]


def _route(found: Message) -> Message:
    def rows(key: str, *fields: str) -> list[list[float]]:
        return [_numbers([each[field] for field in fields]) for each in _list(found.get(key, []), MAX_SECTIONS)]

    return {
        "trips": rows("trips", "leaving_in_s", "value", "lower", "upper"),
        "sign": _text(found["sign"]["text"]) if found.get("sign") else None,
        "sign_minutes": _number(found["sign"]["minutes"]) if found.get("sign") else None,
        "estimated": list(map(_text, _list(found.get("estimated", []), MAX_SECTIONS))),
        "incidents": list(map(_incident, _list(found.get("incidents", []), MAX_SECTIONS))),
    } | {key: rows(key, "from_km", "to_km", "speed") for key in ("queues", "queues_ahead")}


def _incident(found: Message) -> Message:
    between = list(map(_text, _list(found["between"], 2)))
    _need(between and isinstance(found["blocked"], bool))
    return {"between": between, "blocked": found["blocked"], "delay_s": _number(found["delay_s"])}


def _section(found: Message) -> Message:
    """One of a route's, as its box's status gives it."""
    series, sizes = _series(found), {key: _number(found[key], 1000) for key in ("length_km", "free_kmh")}
    _need(series.variable in (SPEED.name, TRAVEL_TIME.name) and found["unit"] in VARIABLES[series.variable].units)
    at = Position(*_numbers(_list(found["at"], 2))) if "at" in found else None
    _need(min(sizes.values()) > 0 and (at is None or at.is_on_earth))
    return series._asdict() | sizes | {"unit": found["unit"], "at": at}


def _warning(found: Message) -> Message:
    side = BELOW if BELOW in found else ABOVE
    _need(found["state"] in WARNING_STATES and _number(found["chance"], 1) >= 0)
    figures = {"limit": _number(found[side]), "within_s": _number(found["within_s"], DAY_S), "chance": found["chance"]}
    _need(isinstance(known := found.get("known", True), bool))
    return {"side": side, "state": found["state"], **figures} | ({} if known else {"known": False})


def _day(found: Message) -> Message:
    curves = [_numbers(_list(found[key], _LONGEST_DAY)) for key in ("values", "lower", "upper")]
    _need(len(set(map(len, curves))) == 1)
    usual = _numbers(_list(found.get("usual", []), _LONGEST_DAY))
    return {"start": _time(found["start"]), "level": _number(found["level"], 1), "curves": curves, "usual": usual}


def _detector(found: Message) -> Message:
    _need(found["state"] in STATES)
    message = {"state": found["state"], "since": _time(found["since"]), "shift_s": _number(found.get("shift_s", 0))}
    return message | {key: _text(found[key]) for key in ("event", "text", "direction") if key in found}


def _entry(found: Message) -> Message:
    """A status's entry for one series. A last will has only its name."""
    entry: Message = {"series": _series(found), "timezone": _text(found.get("timezone", ""))}
    entry["problems"] = list(map(_text, _list(found.get("problems", []), 20)))
    entry["regime_since"] = _time(found["regime_since"]) if "regime_since" in found else None
    entry["batch_s"] = int(_number(found.get("batch_s", 0), 2 * DAY_S))
    entry["sections"] = list(map(_section, _list(found.get("route", []), MAX_SECTIONS)))
    if "detector" in found:
        _need(found["detector"] in STATES)
        entry |= {"detector": found["detector"], "seq": int(_number(found["seq"], 2**53))}
    return entry


def _status(found: Message) -> Message:
    _need(isinstance(found["online"], bool) and isinstance(found["ok"], bool))
    message: Message = {key: _text(found[key]) for key in ("box", "boot_id")}
    message |= {key: _text(found.get(key) or "") for key in ("version", "last_connection_error")}
    message |= {
        key: list(map(_text, _list(found.get(key, []), 10_000)[:50])) for key in ("faults", "warnings", "former_names")
    }
    message |= {key: int(_number(found.get("outbox", {}).get(key, 0))) for key in ("depth", "dropped", "limit")}
    message |= {"has_outbox": "outbox" in found, "connected": found.get("connected") is not False}
    message["uptime_s"] = _number(found.get("uptime_s", 0))
    series = list(map(_entry, _list(found.get("series", []), 10_000)))
    return message | {"online": found["online"], "ok": found["ok"], "series": series}


def _retired(found: Message, topic: str, topics: Topics) -> Message:
    if "box" in found:
        _need(topic == notice_topic(topics, box := _text(found["box"])) and box)
        return {"box": box, "boot_id": _text(found["boot_id"])}
    _need(topic == notice_topic(topics, series := _series(found)))
    return {"series": series, "seq": _number(found["seq"], 2**53)}


_OF_A_SERIES = {"forecast": _forecast, "day": _day, "detector": _detector}


def filters(topics: Topics) -> list[str]:
    return [topics.status(None), *(topics.output(None, kind) for kind in _OF_A_SERIES)]


def read_message(topic: str, payload: bytes, topics: Topics) -> Message:
    """Times become Unix seconds. A message must be on its own topic, as that is all that a broker's ACL checks."""
    if len(payload) > MAX_BYTES:
        raise SkippedError("oversize")
    try:
        found = json.loads(payload)
        kind = found["kind"]
        if found["schema"] != MESSAGE_VERSION:
            raise SkippedError("unknown_schema")
        if kind == "status":
            _need(topic.replace("%2E", ".") == topics.status(found["box"]).replace("%2E", "."))
            return {"kind": kind} | _status(found)
        if kind == RETIRED:
            return {"kind": kind, "id": _text(found["id"])} | _retired(found, topic, topics)
        series = _series(found)
        _need(topic == topics.output(series, kind) and found["interval_s"] in INTERVALS_S)
        message = {"kind": kind, "series": series, "seq": int(_number(found["seq"], 2**53))}
        message |= {"origin": _time(found["origin"]), "interval_s": int(found["interval_s"])}
        return message | {"unit": _text(found.get("unit", ""))} | _OF_A_SERIES[kind](found)
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError, KerbcastError):
        raise SkippedError("malformed") from None
