"""What a connection tells its owner, and the bounded queue in which that waits for the work loop."""

import queue
import threading
from collections.abc import Callable
from typing import NamedTuple

import paho.mqtt.client as paho

from kerbcast.clock import DAY_S, describe_duration

LARGEST_PACKET = 268_435_455
SESSION_S = 30 * DAY_S  # that a broker is asked to keep a session for
_PUBLISH_OVERHEAD = 10  # bytes of a PUBLISH packet besides its topic and payload, at most

MAX_MESSAGES = 10_000
MAX_BYTES = 24_000_000


class Limits(NamedTuple):
    """What a broker said that it accepts. Under MQTT 3.1.1 it cannot say, and these defaults are assumed."""

    window: int  # how many publishes may await their answers
    packet_bytes: int = LARGEST_PACKET
    qos: int = 1
    retain: bool = True
    session_s: int = SESSION_S  # how long it keeps a session while the connection is down

    def room(self, topic: str) -> int:
        """The largest payload that fits on a topic."""
        return self.packet_bytes - len(topic.encode()) - _PUBLISH_OVERHEAD


class Up(NamedTuple):
    """Connected and subscribed."""

    role: str  # the name that the owner gave the connection
    client: paho.Client
    limits: Limits
    resumed: bool = False  # the broker still had the session
    problem: str = ""

    def publish(self, topic: str, payload: bytes | str, retain: bool = True) -> int:
        """At QoS 1 and retained, as far as the broker allows. Returns the id that its ``Answered`` will have."""
        return self.client.publish(topic, payload, self.limits.qos, retain and self.limits.retain).mid


class Down(NamedTuple):
    """The connection has ended, or could not be made."""

    role: str
    error: str
    contested: bool = False  # another client seems to be using the same id


class Received(NamedTuple):
    """A message from the broker, which sends it again unless it is acknowledged."""

    role: str
    client: paho.Client
    topic: str
    payload: bytes
    mid: int
    qos: int
    retained: bool = False  # it was published before the subscription was made
    at: float | None = None  # the box's clock when it came
    is_resent: bool = False  # the broker has sent it before, and heard no acknowledgement

    def acknowledge(self) -> None:
        """On the connection that brought it. If that has gone, the broker sends it again."""
        self.client.ack(self.mid, self.qos)


class Answered(NamedTuple):
    """The broker's answer to a publish."""

    client: paho.Client
    mid: int
    refusal: str  # empty if the broker accepted it


class Subscribed(NamedTuple):
    """The broker's answer to a subscription that was made after the connection was up."""

    client: paho.Client
    mid: int
    refused: bool  # any of its filters


Event = Up | Down | Received | Answered | Subscribed


def short_session(limits: Limits) -> str:
    """The rest of a sentence about a broker that keeps a session for less time than it was asked to."""
    span = describe_duration(limits.session_s)
    return f"keeps a session for only {span}, so what it holds for this client is lost in a longer outage"


Item = Event | int | Callable[[], None]
"""An event, a signal's number, or something for the work loop to call."""


class Inbox:
    """Items in order of arrival, for the work loop to take in batches."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Item] = queue.SimpleQueue()
        self._room = threading.Condition()
        self._bytes = 0
        self._closed = False
        self.overflowed = 0

    def signal(self, item: int | Callable[[], None]) -> None:
        """Safe in a signal handler."""
        self._queue.put(item)

    def put(self, event: Event) -> None:
        """When it is full, a QoS 1 message waits, and so holds up its broker. One at QoS 0 is dropped and counted."""
        if isinstance(event, Received):
            with self._room:
                while self._queue.qsize() >= MAX_MESSAGES or (
                    self._bytes and self._bytes + len(event.payload) > MAX_BYTES
                ):
                    if self._closed or not event.qos:
                        self.overflowed += 1
                        return
                    self._room.wait()
                self._bytes += len(event.payload)
        self._queue.put(event)

    def take(self, timeout: float, most: int) -> list[Item]:
        items: list[Item] = []
        try:
            items.append(self._queue.get(timeout=timeout))
            while len(items) < most:
                items.append(self._queue.get_nowait())
        except queue.Empty:
            pass
        if items:
            with self._room:
                self._bytes -= sum(len(item.payload) for item in items if isinstance(item, Received))
                self._room.notify_all()
        return items

    def close(self) -> None:
        """Let go of the network threads. What they were holding is not acknowledged, so the broker keeps it."""
        with self._room:
            self._closed = True
            self._room.notify_all()
