"""What a connection tells its owner."""

from typing import NamedTuple

import paho.mqtt.client as paho

from kerbcast.clock import DAY_S, describe_duration

LARGEST_PACKET = 268_435_455
SESSION_S = 30 * DAY_S  # that a broker is asked to keep a session for
_PUBLISH_OVERHEAD = 10  # bytes of a PUBLISH packet besides its topic and payload, at most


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
