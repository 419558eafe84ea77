"""A short-lived connection to a broker, for the office's commands."""

import queue
import time
from collections.abc import Sequence
from typing import Any

from kerbcast.errors import KerbcastError
from kerbcast.mqtt.connection import Connection, Subscription, subscribe
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.events import Answered, Down, Event, Received, Up
from kerbcast.mqtt.messages import json_object

_CONNECT_S = 20


class Session:
    """A connection for a ``with`` block. Entering raises if the broker cannot be reached."""

    def __init__(self, endpoint: Endpoint, subscriptions: Sequence[str]) -> None:
        self._events: queue.Queue[Event] = queue.Queue(20_000)
        self._connection = Connection("office", endpoint, map(Subscription, subscriptions), self._events.put)
        self.trouble = ""
        self.answers: dict[int, str] = {}
        """By message id, the broker's refusal of a publish; empty if it was accepted."""

    def __enter__(self) -> "Session":
        self._connection.start()
        early: list[Event] = []
        try:
            while not isinstance(event := self._events.get(timeout=_CONNECT_S), Up | Down):
                early.append(event)  # retained messages may overtake the answer to a subscription
        except queue.Empty:
            event = Down("office", f"{self._connection.endpoint}: no answer")
        if isinstance(event, Down) or event.problem:
            self._connection.stop()
            raise KerbcastError(event.error if isinstance(event, Down) else event.problem)
        self.up, self._early = event, early
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.stop()

    def publish(self, topic: str, payload: bytes | str, retain: bool = False) -> int:
        mid = self.up.publish(topic, payload, retain)
        self.answers.pop(mid, None)
        return mid

    def subscribe(self, topics: Sequence[str]) -> None:
        """To further topics, for as long as this connection lasts."""
        subscribe(self.up.client, [Subscription(topic) for topic in topics])

    def receive(self, wait_s: float) -> tuple[str, dict[str, Any]] | None:
        """The next JSON object and its topic; None if none came in time, or the broker answered a publish."""
        deadline = time.monotonic() + wait_s
        while event := self.receive_any(deadline - time.monotonic()):
            if message := json_object(event.payload):
                return event.topic, message
        return None

    def receive_any(self, wait_s: float) -> Received | None:
        """As ``receive``, whatever the message holds."""
        deadline = time.monotonic() + wait_s
        while True:
            try:
                event = (
                    self._early.pop(0) if self._early else self._events.get(timeout=max(deadline - time.monotonic(), 0))
                )
            except queue.Empty:
                return None
            if isinstance(event, Answered):
                self.answers[event.mid] = event.refusal
                return None
            if isinstance(event, Up):
                self.up, self.trouble = event, ""
            elif isinstance(event, Down):
                self.trouble = event.error
            elif isinstance(event, Received):
                return event
