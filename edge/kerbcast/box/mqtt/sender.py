"""Publishing the outbox: in order, a few at a time, paced, and each message kept until the broker accepts it."""

import paho.mqtt.client as paho

from kerbcast.box.faults import Faults
from kerbcast.box.mqtt.connection import Answered, Up
from kerbcast.box.state.store import OutboxMessage, Store

_RETRY_S = (2.0, 300.0)
_BEFORE_ALL = -(2**63)


class OutboxSender:
    """Tracks which of the store's messages are in flight, and which topics the broker has denied."""

    def __init__(self, store: Store, messages_per_s: int, faults: Faults) -> None:
        self._store, self._rate, self._faults = store, messages_per_s, faults
        self.client: paho.Client | None = None
        self._window = 0
        self._in_flight: dict[int, OutboxMessage] = {}
        self._cursor, self._openings = _BEFORE_ALL, store.openings
        self._held: set[str] = set()  # topics that the broker denied; the others go on
        self._denied: set[str] = set()
        self._retry_s, self._retry_at = _RETRY_S[0], 0.0
        self._tokens, self._filled_at = float(messages_per_s), 0.0
        self.paced = False
        """Whether messages are waiting only for the pace to allow them."""

    @property
    def idle(self) -> bool:
        return self.client is None or not (self._in_flight or self.paced)

    def connected(self, up: Up | None) -> None:
        self.client, self._window = (up.client, up.window) if up else (None, 0)
        self._in_flight.clear()
        self._held.clear()
        self._cursor, self.paced = _BEFORE_ALL, False

    def answered(self, answer: Answered, now: float) -> None:
        queued = self._in_flight.pop(answer.mid, None) if answer.client is self.client else None
        if queued is None:
            return
        if not answer.refusal:
            self._store.delivered(queued)
            self._denied.discard(queued.topic)
            if not self._denied:
                self._faults.clear("denied")
                self._retry_s = _RETRY_S[0]
            return
        if not self._held:
            self._retry_at, self._retry_s = now + self._retry_s, min(self._retry_s * 2, _RETRY_S[1])
        self._held.add(queued.topic)
        self._denied.add(queued.topic)
        self._faults.report(
            "denied", f"the broker denied publishing to {min(self._denied)} ({answer.refusal}); it stays queued"
        )

    def send(self, now: float) -> None:
        if self.client is None:
            return
        if not self._in_flight and ((self._held and now >= self._retry_at) or self._openings != self._store.openings):
            self._held.clear()
            self._cursor, self._openings = _BEFORE_ALL, self._store.openings
        self._tokens = min(self._tokens + (now - self._filled_at) * self._rate, self._rate)
        self._filled_at = now
        room = self._window - len(self._in_flight)
        batch = self._store.waiting(self._cursor, self._held, room) if room > 0 else []
        self.paced = len(batch) > self._tokens
        for queued in batch[: int(self._tokens)]:
            self._in_flight[self.client.publish(queued.topic, queued.payload, qos=1, retain=True).mid] = queued
            self._cursor = queued.id
            self._tokens -= 1
