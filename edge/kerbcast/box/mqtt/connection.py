"""One connection to a broker, kept up by its own thread. Callbacks only hand events to the owner's queue.

Each attempt gets a new paho client. paho's own reconnect would resend its whole in-memory queue at once, hide DNS
and certificate errors, and retry in step with every other box.
"""

import random
import socket
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from kerbcast.box.mqtt.endpoint import Endpoint
from kerbcast.bundle.archive import MAX_FILE_BYTES

MAX_WINDOW = 20
_SESSION_S = 30 * 86_400
_RETRY_S = (0.25, 30.0)
_ANSWER_S = (2.0, 60.0)
_UNSUPPORTED_PROTOCOL = 132


class Up(NamedTuple):
    """Connected and subscribed."""

    link: "Connection"
    client: paho.Client
    window: int  # how many publishes may await their answers
    problem: str = ""


class Down(NamedTuple):
    """The connection has ended, or could not be made."""

    link: "Connection"
    error: str


class Received(NamedTuple):
    """A message from the broker, which sends it again unless it is acknowledged."""

    link: "Connection"
    client: paho.Client
    topic: str
    payload: bytes
    mid: int
    qos: int

    def acknowledge(self) -> None:
        """On the connection that brought it. If that has gone, the broker sends it again."""
        self.client.ack(self.mid, self.qos)


class Answered(NamedTuple):
    """The broker's answer to a publish."""

    client: paho.Client
    mid: int
    refusal: str  # empty if the broker accepted the publish


Event = Up | Down | Received | Answered


class Connection:
    """Keeps trying to stay connected to one broker, and hands each ``Event`` to ``deliver`` on a network thread."""

    def __init__(
        self,
        endpoint: Endpoint,
        subscriptions: Sequence[str],
        deliver: Callable[[Event], None],
        session: str = "",
        will: tuple[str, str] | None = None,
    ) -> None:
        """With a ``session`` id the broker keeps messages while the link is down, until each is acknowledged."""
        self.endpoint = endpoint
        self._subscriptions, self._deliver, self._session, self._will = list(subscriptions), deliver, session, will
        self._stopping, self._ended = threading.Event(), threading.Event()
        self._subscribed = False
        self._thread = threading.Thread(target=self._keep_up, name=f"link to {endpoint}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join(2)

    def _keep_up(self) -> None:
        delay, unanswered, patience_s = _RETRY_S[0], 0, _ANSWER_S[0]
        modern = self.endpoint.protocol != "3.1.1"
        while not self._stopping.is_set():
            attempt = _Attempt(self, modern)
            error = attempt.run(patience_s)
            if self._stopping.is_set():
                return
            unanswered = unanswered + 1 if attempt.opened and not attempt.answered else 0
            if self.endpoint.protocol == "auto":
                # Some 3.1.1 brokers hang up on version 5, or say nothing. Always try 5 again: only it reports a
                # denied publish. For that reason too, 3.1.1 is given no longer to answer than 5 was.
                modern = not (modern and (attempt.unsupported or unanswered >= 2))
                if not modern:
                    continue
            patience_s = min(patience_s * 2, _ANSWER_S[1]) if unanswered else _ANSWER_S[0]
            if unanswered != 1 or self.endpoint.protocol != "auto":  # else 3.1.1 has yet to be tried
                self._deliver(Down(self, f"{self.endpoint}: {error}"))
            delay = _RETRY_S[0] if attempt.connected else min(delay * 2, _RETRY_S[1])
            self._stopping.wait(delay * random.uniform(0.5, 1))


class _Attempt:
    def __init__(self, link: Connection, modern: bool) -> None:
        self._link, self._modern = link, modern
        self.opened = self.answered = self.connected = self.unsupported = False
        self._error, self._window = "", MAX_WINDOW
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            link._session,
            clean_session=None if modern else not link._session,
            protocol=paho.MQTTv5 if modern else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=bool(link._session),
        )
        client.max_inflight_messages = 0  # the owner keeps its own window
        client.on_connect, client.on_subscribe, client.on_disconnect = (
            self._on_connect,
            self._on_subscribe,
            self._on_disconnect,
        )
        client.on_message, client.on_publish = self._on_message, self._on_publish
        endpoint = link.endpoint
        if endpoint.username:
            client.username_pw_set(endpoint.username, endpoint.password or None)
        if endpoint.tls:
            client.tls_set_context(endpoint.tls)
        if link._will:
            client.will_set(*link._will, qos=1, retain=True)

    def run(self, patience_s: float) -> str:
        """Returns why the connection ended."""
        link, client, options = self._link, self._client, dict[str, Any]()
        if self._modern:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_S if link._session else 0
            properties.ReceiveMaximum, properties.MaximumPacketSize = 1000, MAX_FILE_BYTES + 8192
            options = {"clean_start": not link._session, "properties": properties}
        link._ended.clear()
        try:
            client.connect(link.endpoint.host, link.endpoint.port, link.endpoint.keepalive_s, **options)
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
        while network and network.is_alive() and not link._stopping.is_set() and not link._ended.wait(1):
            if not self.answered and time.monotonic() >= deadline:
                self._error = "the broker does not answer"
                break
        client.disconnect()
        if network:
            network.join(1)
        return self._error or "the connection was lost"

    def _on_connect(self, client: paho.Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.answered, link = True, self._link
        if reason.is_failure:
            self._error, self.unsupported = f"refused: {reason}", reason.value == _UNSUPPORTED_PROTOCOL
            return
        self.connected = True
        self._window = max(min(MAX_WINDOW, getattr(properties, "ReceiveMaximum", MAX_WINDOW)) - 2, 1)
        # Subscribing again would have the broker resend every retained bundle over a metered link.
        if link._subscriptions and not (flags.session_present and link._subscribed):
            client.subscribe([(topic, 1) for topic in link._subscriptions])
        else:
            link._deliver(Up(link, client, self._window))

    def _on_subscribe(self, client: paho.Client, _: Any, __: int, reasons: Any, ___: Any) -> None:
        link = self._link
        refused = [topic for topic, reason in zip(link._subscriptions, reasons, strict=False) if reason.is_failure]
        link._subscribed = not refused
        link._deliver(
            Up(link, client, self._window, f"{link.endpoint} refused a subscription to {refused[0]}" if refused else "")
        )

    def _on_disconnect(self, client: paho.Client, _: Any, flags: Any, reason: Any, __: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._error = self._error or f"disconnected: {reason}"
        elif not self.answered:
            hint = "; it may want a client certificate" if self._link.endpoint.tls else ""
            self._error = self._error or f"the broker hung up without answering{hint}"
        self._link._ended.set()

    def _on_message(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        link = self._link
        link._deliver(Received(link, client, message.topic, bytes(message.payload), message.mid, message.qos))

    def _on_publish(self, client: paho.Client, _: Any, mid: int, reason: Any, __: Any) -> None:
        self._link._deliver(Answered(client, mid, str(reason) if reason.is_failure else ""))
