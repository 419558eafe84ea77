"""One connection to a broker, kept up by its own thread. Callbacks only hand events to the owner's queue.

Each attempt gets a new paho client. paho's own reconnect would resend its whole in-memory queue at once, hide DNS
and certificate errors, and retry in step with every other box.
"""

import os
import random
import socket
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from kerbcast.bundle.archive import MAX_FILE_BYTES
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.events import LARGEST_PACKET, SESSION_S, Answered, Down, Event, Limits, Received, Subscribed, Up

MAX_WINDOW = 20
FILTERS_A_PACKET = 8  # AWS IoT takes no more
_RETRY_S = (0.25, 30.0)
_ANSWER_S = (2.0, 60.0)
_LASTING_S = 10.0  # a connection that ends sooner does not reset the delay before the next
_CONTESTED_AFTER = 3  # such connections in a row
_UNSUPPORTED_PROTOCOL, _TAKEN_OVER, _TOO_LARGE, _NO_RETAIN, _NO_QOS = 0x84, 0x8E, 0x95, 0x9A, 0x9B  # reason codes


class Subscription(NamedTuple):
    """A topic filter, and how it is to be subscribed to."""

    topic: str
    known: bool = False  # the session has had it before, so its retained messages are not wanted again
    optional: bool = False  # at QoS 0, without this client's own messages, and no problem if it is refused


class Will(NamedTuple):
    """What the broker is to publish if the connection is lost."""

    topic: str
    payloads: tuple[str, ...]  # the fullest first; a shorter one is tried if the broker will not take it


class Connection:
    """Keeps trying to stay connected to one broker, and hands each ``Event`` to ``deliver`` on a network thread.

    With a ``session`` id the broker keeps messages while the connection is down, until each is acknowledged. The owner
    may change ``subscriptions``, ``session`` and ``will``, which then hold from the next attempt.
    """

    def __init__(
        self,
        role: str,
        endpoint: Endpoint,
        subscriptions: Iterable[Subscription],
        deliver: Callable[[Event], None],
        session: str = "",
        will: Will | None = None,
    ) -> None:
        self.role, self.endpoint, self.deliver = role, endpoint, deliver
        self.subscriptions, self.session, self.will = list(subscriptions), session, will
        self.stopping, self.ended = threading.Event(), threading.Event()
        self.will_limits = Limits(0)
        """What refusals have shown that the broker accepts of a will, which is sent before it can say."""
        self._is_reconnecting = False
        self._thread = threading.Thread(target=self._keep_up, name=f"link to {endpoint}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def reconnect(self) -> None:
        """At once, and with no will published. Its ``Down`` has no error."""
        self._is_reconnecting = True
        self.ended.set()

    def stop(self) -> None:
        self.stopping.set()
        self.ended.set()
        if self._thread.is_alive():
            self._thread.join(2)

    def _keep_up(self) -> None:
        delay, unanswered, brief_lives, patience_s = _RETRY_S[0], 0, 0, _ANSWER_S[0]
        modern, short_will = self.endpoint.protocol != "3.1.1", False
        while not self.stopping.is_set():
            attempt = _Attempt(self, modern, short_will)
            error = attempt.run(patience_s)
            if self.stopping.is_set():
                return
            if self._is_reconnecting:
                self._is_reconnecting = False
                self.deliver(Down(self.role, ""))
                continue
            unanswered = unanswered + 1 if attempt.opened and not attempt.answered else 0
            if self._soften_will(attempt.reason):
                continue
            # A broker may hang up on a will that is too large, and say nothing.
            short_will = attempt.reason == _TOO_LARGE or unanswered % 4 in (1, 2)
            if self.endpoint.protocol == "auto":
                # Some 3.1.1 brokers hang up on version 5, or say nothing. Always try 5 again: only it reports a
                # denied publish. For that reason too, 3.1.1 is given no longer to answer than 5 was.
                modern = not (modern and (attempt.reason == _UNSUPPORTED_PROTOCOL or unanswered >= 2))
                if not modern:
                    short_will = unanswered % 4 == 0 < unanswered
                    continue
            patience_s = min(patience_s * 2, _ANSWER_S[1]) if unanswered else _ANSWER_S[0]
            lasted_s = time.monotonic() - attempt.connected_at if attempt.connected_at else None
            brief_lives = brief_lives + 1 if lasted_s is not None and lasted_s < _LASTING_S else 0
            contested = bool(self.session) and (attempt.reason == _TAKEN_OVER or brief_lives >= _CONTESTED_AFTER)
            if unanswered != 1 or self.endpoint.protocol != "auto":  # else 3.1.1 has yet to be tried
                self.deliver(Down(self.role, f"{self.endpoint}: {error}", contested))
            delay = _RETRY_S[0] if lasted_s is not None and brief_lives <= 1 else min(delay * 2, _RETRY_S[1])
            self.stopping.wait(delay * random.uniform(0.5, 1))

    def _soften_will(self, reason: int) -> bool:
        """True if the broker refused the will for a reason that the next attempt avoids."""
        before = self.will_limits
        self.will_limits = before._replace(
            qos=before.qos * (reason != _NO_QOS), retain=before.retain and reason != _NO_RETAIN
        )
        return self.will_limits != before


def subscribe(
    client: paho.Client, subscriptions: Sequence[Subscription], resumed: bool = False
) -> dict[int, Sequence[Subscription]]:
    """Returns what each packet asked for, by its id. In a ``resumed`` session, what is known brings no retained
    message again: the link may be metered."""
    modern = client.protocol == paho.MQTTv5
    wanted = [each for each in subscriptions if modern or not (resumed and each.known)]
    asked: dict[int, Sequence[Subscription]] = {}
    for first in range(0, len(wanted), FILTERS_A_PACKET):
        batch, filters = wanted[first : first + FILTERS_A_PACKET], list[Any]()
        for each in batch:
            qos, only_if_new = int(not each.optional), int(resumed and each.known)
            options = SubscribeOptions(qos, noLocal=each.optional, retainHandling=only_if_new)
            filters.append((each.topic, options if modern else qos))
        asked[client.subscribe(filters)[1] or 0] = batch
    return asked


class _Attempt:
    def __init__(self, owner: Connection, modern: bool, short_will: bool) -> None:
        self._owner, self._modern = owner, modern
        self.opened = self.answered = False
        self.connected_at, self.reason = 0.0, 0
        self._error, self._problem = "", ""
        self._up: Up | None = None
        self._asked: dict[int, Sequence[Subscription]] = {}
        endpoint = owner.endpoint
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            owner.session or endpoint.client_id or f"kerbcast-{os.urandom(6).hex()}",  # some brokers assign none
            clean_session=None if modern else not owner.session,
            protocol=paho.MQTTv5 if modern else paho.MQTTv311,
            transport="websockets" if endpoint.websocket_path else "tcp",
            reconnect_on_failure=False,
            manual_ack=bool(owner.session),
        )
        client.max_inflight_messages = 0  # the owner keeps its own window
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_message, client.on_publish = self._on_message, self._on_publish
        if endpoint.websocket_path:
            client.ws_set_options(endpoint.websocket_path)
        if endpoint.username:
            client.username_pw_set(endpoint.username, endpoint.password or None)
        if endpoint.tls:
            client.tls_set_context(endpoint.tls)
        if will := owner.will:
            client.will_set(will.topic, will.payloads[-short_will], owner.will_limits.qos, owner.will_limits.retain)

    def run(self, patience_s: float) -> str:
        """Returns why the connection ended."""
        owner, client, options = self._owner, self._client, dict[str, Any]()
        if self._modern:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = SESSION_S if owner.session else 0
            properties.ReceiveMaximum, properties.MaximumPacketSize = 1000, MAX_FILE_BYTES + 8192
            options = {"clean_start": not owner.session, "properties": properties}
        owner.ended.clear()
        try:
            client.connect(owner.endpoint.host, owner.endpoint.port, owner.endpoint.keepalive_s, **options)
            if isinstance(connection := client.socket(), socket.socket):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "verify_message", None)
            return (
                f"its certificate is not trusted: {cause}" if cause else str(getattr(error, "strerror", None) or error)
            )
        self.opened = True
        client.loop_start()
        # paho's thread dies silently on any exception, so it is watched rather than trusted to call back.
        network, deadline = client._thread, time.monotonic() + patience_s
        while network and network.is_alive() and not owner.stopping.is_set() and not owner.ended.wait(1):
            if not self.answered and time.monotonic() >= deadline:
                self._error = "the broker does not answer"
                break
        client.disconnect()
        if network:
            network.join(1)
        return self._error or "the connection was lost"

    def _on_connect(self, client: paho.Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.answered, owner = True, self._owner
        if reason.is_failure:
            self._error, self.reason = f"refused: {reason}", reason.value
            return
        self.connected_at = time.monotonic()
        limits = Limits(
            max(min(MAX_WINDOW, getattr(properties, "ReceiveMaximum", MAX_WINDOW)) - 2, 1),
            getattr(properties, "MaximumPacketSize", LARGEST_PACKET),
            min(getattr(properties, "MaximumQoS", 1), 1),
            bool(getattr(properties, "RetainAvailable", 1)),
            getattr(properties, "SessionExpiryInterval", SESSION_S) if owner.session else SESSION_S,
        )
        self._up = Up(owner.role, client, limits, bool(flags.session_present))
        self._asked = subscribe(client, owner.subscriptions, self._up.resumed)
        self._announce_if_subscribed()

    def _on_subscribe(self, client: paho.Client, _: Any, mid: int, reasons: Any, __: Any) -> None:
        if mid not in self._asked:
            self._owner.deliver(Subscribed(client, mid, any(reason.is_failure for reason in reasons)))
        for each, reason in zip(self._asked.pop(mid, ()), reasons, strict=False):
            if reason.is_failure and not each.optional:
                self._problem = f"{self._owner.endpoint} refused a subscription to {each.topic}"
        self._announce_if_subscribed()

    def _announce_if_subscribed(self) -> None:
        if self._up and not self._asked:
            up, self._up = self._up, None
            self._owner.deliver(up._replace(problem=self._problem))

    def _on_disconnect(self, client: paho.Client, _: Any, flags: Any, reason: Any, __: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._error, self.reason = self._error or f"disconnected: {reason}", getattr(reason, "value", 0)
        elif not self.answered:
            hint = "; it may want a client certificate" if self._owner.endpoint.tls else ""
            self._error = self._error or f"the broker hung up without answering{hint}"
        self._owner.ended.set()

    def _on_message(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        facts = (message.topic, bytes(message.payload), message.mid, message.qos, bool(message.retain), time.time())
        self._owner.deliver(Received(self._owner.role, client, *facts, is_resent=bool(message.dup)))

    def _on_publish(self, client: paho.Client, _: Any, mid: int, reason: Any, __: Any) -> None:
        self._owner.deliver(Answered(client, mid, str(reason) if reason.is_failure else ""))
