"""Retiring a box or a series: clearing what the broker retains of it, and leaving a notice for every dashboard.

The notice is retained, so a dashboard that is down finds it when it comes back.
"""

import json
import os
import time
from collections.abc import Iterable

from kerbcast.errors import KerbcastError, brief
from kerbcast.forecaster.output.messages import MESSAGE_VERSION
from kerbcast.mqtt.messages import Status, seq_in, status_in
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId, encode_name
from kerbcast.variables import VARIABLES
from kerbcast_tools.fleet.session import Session

RETIRED = "retired"
_KINDS = ("forecast", "day", "detector")
_QUIET_S = 1.5  # after which the broker is taken to have sent all that it retains
_LONGEST_WAIT_S = 20.0


def notice_topic(topics: Topics, name: str | SeriesId | None) -> str:
    """Of a box or a series; with None, the filter for all."""
    rest = "#" if name is None else f"boxes/{encode_name(name)}" if isinstance(name, str) else f"stations/{name.path}"
    return f"{topics.prefix}/{RETIRED}/{rest}"


def _retained(session: Session, wanted: Iterable[str]) -> dict[str, bytes]:
    """By topic. Each is asked for by name, as some brokers give nothing that they retain to a wildcard."""
    names, found = sorted(set(wanted)), dict[str, bytes]()
    session.subscribe(names)
    deadline = time.monotonic() + _LONGEST_WAIT_S
    while len(found) < len(names) and time.monotonic() < deadline and (event := session.receive_any(_QUIET_S)):
        if event.topic in names and event.payload:
            found[event.topic] = event.payload
    return found


def _publish(session: Session, payloads: dict[str, str]) -> None:
    """Retained, in order, and each only once the broker has accepted the one before."""
    for topic, payload in payloads.items():
        mid, deadline = session.publish(topic, payload, retain=True), time.monotonic() + _LONGEST_WAIT_S
        while mid not in session.answers:
            if time.monotonic() > deadline:
                raise KerbcastError(f"the broker did not answer a publish to {topic}; try again")
            session.receive_any(0.2)
        if refusal := session.answers[mid]:
            raise KerbcastError(f"the broker denied publishing to {topic} ({refusal}); use a user who may write there")


def _notice(**facts: object) -> str:
    return json.dumps({"kind": RETIRED, "schema": MESSAGE_VERSION, "id": os.urandom(8).hex(), **facts})


def _series_in(status: Status | None) -> list[SeriesId]:
    return [each.series for each in status.series if each.variable in VARIABLES] if status else []


def retire_box(session: Session, topics: Topics, box: str, force: bool) -> list[SeriesId]:
    """Returns the series that went with it. One that another box now serves is left alone."""
    own = {Topics(topics.prefix, plain_dots).status(box) for plain_dots in (False, True)}
    found = _retained(session, own)
    if not (found or force):
        raise KerbcastError(f"the broker has no status of a box {brief(box)}; check the name, or add --force")
    status = status_in(next(iter(found.values()), b""))
    if status and status.online and not force:
        raise KerbcastError(
            f"{brief(box)} is online, and would be back at once; stop its service first, or add --force"
        )
    session.subscribe([topics.status(None)])
    elsewhere, deadline = set[SeriesId](), time.monotonic() + _LONGEST_WAIT_S
    while time.monotonic() < deadline and (event := session.receive_any(_QUIET_S)):
        elsewhere.update(() if event.topic in own else _series_in(status_in(event.payload)))
    going = [series for series in _series_in(status) if series not in elsewhere]
    cleared = [*(topics.output(series, kind) for series in going for kind in _KINDS), *found]
    notice = _notice(box=box, boot_id=status.boot_id if status else "")
    _publish(session, {notice_topic(topics, box): notice} | dict.fromkeys(cleared, ""))
    return going


def retire_station(session: Session, topics: Topics, station: str, variables: list[str], force: bool) -> list[SeriesId]:
    """With no ``variables``, each of the station's that the broker retains a message of."""
    every = [SeriesId(station, variable) for variable in variables or VARIABLES]
    found = _retained(session, (topics.output(series, kind) for series in every for kind in _KINDS))
    own = {series: [topic for kind in _KINDS if (topic := topics.output(series, kind)) in found] for series in every}
    if not (going := [series for series in every if own[series] or force]):
        raise KerbcastError(f"the broker has no message of a station {brief(station)}; check the name, or add --force")
    for series in going:
        seq = max((seq_in(found[topic]) for topic in own[series]), default=0)
        _publish(
            session,
            {notice_topic(topics, series): _notice(**series._asdict(), seq=seq)} | dict.fromkeys(own[series], ""),
        )
    return going
