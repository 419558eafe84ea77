"""From a message of the field to the form that the board and the archive keep.

``kerbcast.mqtt.messages`` checks its types and sizes. Here it must make sense too, and its text is made safe to show.
"""

from collections.abc import Callable, Iterable
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict, astuple

from kerbcast.bundle.limit import ABOVE, BELOW
from kerbcast.clock import INTERVALS_S, LAST_TIME, parse_time
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.output.messages import MESSAGE_VERSION, Message, encode
from kerbcast.forecaster.output.warning import WARNING_STATES
from kerbcast.forecaster.watch.health import STATES
from kerbcast.mqtt import messages as published
from kerbcast.mqtt.topics import Topics
from kerbcast.route.sign import valid_until
from kerbcast.series import SeriesId, printable
from kerbcast.variables import SPEED, TRAVEL_TIME, VARIABLES
from kerbcast_tools.fleet.retiring import notice_topic
from kerbcast_tools.places import Position

MAX_BYTES = 1_000_000
_LONGEST_TEXT = 500
_LONGEST_ROUTE_MESSAGE = 100_000
_MOST_KEPT = 50  # of a box's faults, of its warnings, and of its former names


class SkippedError(Exception):
    """A message that is not used. Its one argument is the cause that it is counted under."""


def _need(condition: object) -> None:
    if not condition:
        raise ValueError


def _text(text: str | None) -> str:
    return printable((text or "")[:_LONGEST_TEXT])


def _time(value: published.Time) -> int:
    _need(0 <= (time := parse_time(value)) < LAST_TIME)
    return time


def _series(found: published.Named | published.Retired) -> SeriesId:
    _need(found.variable in VARIABLES and 0 < len(found.station.encode()) <= _LONGEST_TEXT)
    return SeriesId(found.station, found.variable)


def _rows(structs: Iterable[Struct]) -> list[list[float]]:
    return [list(astuple(each)) for each in structs]


def _forecast(found: published.Forecast) -> Message:
    runs = [(_time(run.start), run.values) for run in found.earlier]
    message: Message = {
        "points": sorted(_rows(found.forecasts)),
        "observed": found.observed,
        "reason": None if found.reason is None else _text(found.reason),
        "level": found.level,
        "bundle": _text(found.bundle),
        "earlier": [(start + found.interval_s * i, value) for start, values in runs for i, value in enumerate(values)],
    }
    if found.usual is not None:
        message["usual"] = found.usual
    if found.trips is not None:
        message["route"] = _route(found)
    if found.warning:
        message["warning"] = _warning(found.warning)
    return message


def _route(found: published.Forecast) -> Message:
    return {
        "trips": _rows(found.trips or ()),
        "sign": _text(found.sign.text) if found.sign else None,
        "sign_minutes": found.sign.minutes if found.sign else None,
        "sign_until": _sign_until(found),
        "estimated": list(map(_text, found.estimated)),
        "speeds_kmh": found.sections.speeds_kmh if found.sections else [],
        "usual_counts": list(found.sections.usual_counts) if found.sections else [],
        "incidents": list(map(_incident, found.incidents)),
        "queues": _rows(found.queues),
        "queues_ahead": _rows(found.queues_ahead),
    }


def _sign_until(found: published.Forecast) -> int:
    if found.sign and found.sign.valid_until is not None:
        return _time(found.sign.valid_until)
    return valid_until(_time(found.origin), found.interval_s)


def _incident(found: published.Incident) -> Message:
    texts = {"id": _text(found.id), "between": list(map(_text, found.between))}
    return asdict(found) | texts | {"since": _time(found.since)}


def _as_published(raw: dict[str, Any]) -> str:
    """A route's message as JSON, for the feed to pass on. It is text, so that nothing in it can upset the archive."""
    text = encode({key: value for key, value in raw.items() if key != "earlier"})
    _need(len(text) <= _LONGEST_ROUTE_MESSAGE)
    return text


def _warning(found: published.LimitWarning) -> Message:
    side, limit = (ABOVE, found.above) if found.below is None else (BELOW, found.below)
    _need(found.state in WARNING_STATES and limit is not None)
    warning = {"side": side, "state": found.state, "limit": limit, "within_s": found.within_s, "chance": found.chance}
    return warning if found.known else warning | {"known": False}


def _day(found: published.Day) -> Message:
    _need(len(found.values) == len(found.lower) == len(found.upper))
    curves = [found.values, found.lower, found.upper]
    return {"start": _time(found.start), "level": found.level, "curves": curves, "usual": found.usual}


def _detector(found: published.DetectorNews) -> Message:
    _need(found.state in STATES)
    texts = {key: _text(text) for key in ("event", "text", "direction") if (text := getattr(found, key)) is not None}
    return {"state": found.state, "since": _time(found.since), "shift_s": found.shift_s} | texts


def _section(found: published.RouteSection) -> Message:
    series, at = _series(found), Position(*found.at) if found.at else None
    _need(series.variable in (SPEED.name, TRAVEL_TIME.name) and found.unit in VARIABLES[series.variable].units)
    _need(at is None or at.is_on_earth)
    return asdict(found) | {"at": at}


def _entry(found: published.SeriesStatus) -> Message:
    entry: Message = {
        "series": _series(found),
        "timezone": _text(found.timezone),
        "problems": list(map(_text, found.problems)),
        "regime_since": None if found.regime_since is None else _time(found.regime_since),
        "batch_s": int(found.batch_s),
        "sections": list(map(_section, found.route)),
    }
    _need(found.detector in (None, *STATES))
    return entry | {"detector": found.detector, "seq": found.seq} if found.detector else entry


def _status(found: published.Status, topic: str, topics: Topics) -> Message:
    _need(topic.replace("%2E", ".") == topics.status(found.box).replace("%2E", "."))
    message: Message = {
        key: _text(getattr(found, key))
        for key in ("box", "boot_id", "version", "last_connection_error", "last_refusal")
    }
    message |= {
        key: list(map(_text, getattr(found, key)[:_MOST_KEPT])) for key in ("faults", "warnings", "former_names")
    }
    message |= asdict(found.outbox or published.Outbox()) | {"has_outbox": found.outbox is not None}
    message |= {"connected": found.connected is not False, "uptime_s": found.uptime_s}
    return message | {"online": found.online, "ok": found.ok, "series": list(map(_entry, found.series))}


def _retired(found: published.Retired, topic: str, topics: Topics) -> Message:
    if found.box is not None:
        _need(topic == notice_topic(topics, box := _text(found.box)) and box)
        return {"id": _text(found.id), "box": box, "boot_id": _text(found.boot_id)}
    _need(topic == notice_topic(topics, series := _series(found)))
    return {"id": _text(found.id), "series": series, "seq": found.seq}


_OF_A_SERIES: dict[str, Callable[[Any], Message]] = {"forecast": _forecast, "day": _day, "detector": _detector}


def filters(topics: Topics) -> list[str]:
    return [topics.status(None), *(topics.output(None, kind) for kind in _OF_A_SERIES)]


def read_message(topic: str, payload: bytes, topics: Topics) -> Message:
    """Times become Unix seconds. A message must be on its own topic, as that is all that a broker's ACL checks."""
    if len(payload) > MAX_BYTES:
        raise SkippedError("oversize")
    try:
        raw = published.json_object(payload) or {}
        kind = raw["kind"]
        if raw["schema"] != MESSAGE_VERSION:
            raise SkippedError("unknown_schema")
        if isinstance(found := published.as_typed(raw), published.Status):
            return {"kind": kind} | _status(found, topic, topics)
        if isinstance(found, published.Retired):
            return {"kind": kind} | _retired(found, topic, topics)
        _need(topic == topics.output(series := _series(found), kind) and found.interval_s in INTERVALS_S)
        heading = {"kind": kind, "series": series, "seq": found.seq, "origin": _time(found.origin)}
        if isinstance(found, published.Forecast) and found.trips is not None:
            heading["as_published"] = _as_published(raw)
        return heading | {"interval_s": found.interval_s, "unit": _text(found.unit)} | _OF_A_SERIES[kind](found)
    except (KeyError, ValueError, RecursionError, KerbcastError):
        raise SkippedError("malformed") from None
