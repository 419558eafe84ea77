"""Publishing the outbox: in order, a few at a time, paced, and each message kept until the broker accepts it."""

from collections.abc import Callable, Iterable

from kerbcast.box.faults import Faults, log
from kerbcast.box.state.store import BEFORE_ALL, OutboxMessage, Store
from kerbcast.mqtt.events import Answered, Up

_RETRY_S = (2.0, 300.0)
_STRIKES = 3  # connections in a row that end with the same message unanswered
_SUSPECT_RETRY_S = 600.0


class OutboxSender:
    """Tracks which of the store's messages are in flight, and which the broker will not take.

    A topic that it denies is held whole, to keep its order. A message that is too large is passed over alone. Both stay
    in the outbox, and are reported. But what it denies of a series that has been taken off the box is dropped: that
    series' topics are now another box's, or nobody's.
    """

    def __init__(self, store: Store, messages_per_s: int, faults: Faults, retain: bool = True) -> None:
        self.may_publish: Callable[[Iterable[str], float], bool] = lambda topics, now: True
        """For the owner to set. It is asked before each batch."""
        self.is_given_up: Callable[[str], bool] = lambda topic: False
        """For the owner to set: whether a topic is of a series that the box no longer serves."""
        self._store, self.rate, self._faults, self._retain = store, messages_per_s, faults, retain
        self.up: Up | None = None
        self._in_flight: dict[int, OutboxMessage] = {}
        self._cursor, self._revision = BEFORE_ALL, store.revision
        self._held: set[str] = set()
        self._denied: set[str] = set()
        self._retry_s, self._retry_at = _RETRY_S[0], 0.0
        self._tokens, self._filled_at = float(messages_per_s), 0.0
        self._suspect, self._strikes = 0, 0
        self._largest_taken = 0
        self._refused_bytes: tuple[int, float] | None = None  # a size that makes the broker hang up, and until when
        self.paced = False
        """Whether messages are waiting only for the pace to allow them."""

    @property
    def idle(self) -> bool:
        return self.up is None or not (self._in_flight or self.paced)

    def connected(self, up: Up | None, now: float = 0.0) -> None:
        if up is None:
            self._suspect_oversize(now)
        elif self._refused_bytes is None:
            self._faults.clear("oversize")
        self.up = up
        self._in_flight.clear()
        self._held.clear()
        self._cursor, self.paced = BEFORE_ALL, False

    def _suspect_oversize(self, now: float) -> None:
        """Under MQTT 3.1.1 a broker states no limit, and hangs up on what is over it."""
        unproven = [queued for queued in self._in_flight.values() if len(queued.payload) > self._largest_taken]
        if unproven:
            largest = max(unproven, key=lambda queued: len(queued.payload))
            self._suspect, self._strikes = largest.id, self._strikes + 1 if largest.id == self._suspect else 1
            if self._strikes >= _STRIKES or self._refused_bytes:
                self._refused_bytes = (len(largest.payload) + self._largest_taken) // 2 + 1, now + _SUSPECT_RETRY_S

    def answered(self, answer: Answered, now: float) -> str | None:
        """Returns the message's topic, if the broker has taken it."""
        queued = self._in_flight.pop(answer.mid, None) if self.up and answer.client is self.up.client else None
        if queued is None:
            return None
        if not answer.refusal or self.is_given_up(queued.topic):
            self._store.delivered(queued)
            if not answer.refusal:
                self._largest_taken = max(self._largest_taken, len(queued.payload))
            else:
                log.warning("dropped a message for %s, which is denied and no longer served", queued.topic)
            self._denied.discard(queued.topic)
            if not self._denied:
                self._faults.clear("denied")
                self._retry_s = _RETRY_S[0]
            return None if answer.refusal else queued.topic
        if not self._held:
            self._retry_at, self._retry_s = now + self._retry_s, min(self._retry_s * 2, _RETRY_S[1])
        self._held.add(queued.topic)
        self._denied.add(queued.topic)
        self._faults.report(
            "denied",
            f"the broker denied publishing to {min(self._denied)} ({answer.refusal}); it stays queued until the "
            "broker's ACL gives this box that station",
        )
        return None

    def send(self, now: float) -> None:
        if self.up is None:
            return
        if not self._in_flight:
            self._start_again_if_due(now)
        self._tokens = min(self._tokens + (now - self._filled_at) * self.rate, self.rate)
        self._filled_at = now
        room = self.up.limits.window - len(self._in_flight)
        batch = self._store.waiting(self._cursor, self._held, room) if room > 0 else []
        if batch and not self.may_publish((queued.topic for queued in batch), now):
            self.paced = True
            return
        self.paced = len(batch) > self._tokens
        for queued in batch[: int(self._tokens)]:
            self._cursor = queued.id
            if self._fits(self.up, queued):
                self._in_flight[self.up.publish(queued.topic, queued.payload, self._retain)] = queued
                self._tokens -= 1
            else:
                self.paced = True  # no answer will come to prompt the next batch

    def _start_again_if_due(self, now: float) -> None:
        forgiven = self._refused_bytes is not None and now >= self._refused_bytes[1]
        if forgiven:
            self._refused_bytes = None
            self._faults.clear("oversize")
        if forgiven or (self._held and now >= self._retry_at) or self._revision != self._store.revision:
            self._held.clear()
            self._cursor, self._revision = BEFORE_ALL, self._store.revision

    def _fits(self, up: Up, queued: OutboxMessage) -> bool:
        size = len(queued.payload)  # the JSON is ASCII
        if size > up.limits.room(queued.topic):
            cause = f"is over the broker's limit of {up.limits.packet_bytes:,}"
        elif self._refused_bytes and size >= self._refused_bytes[0]:
            cause = "makes the broker hang up, so is probably over its limit"
        else:
            return True
        if "oversize" not in self._faults.current:
            text = f"a message of {size:,} bytes for {queued.topic} {cause}; it stays queued until the limit is raised"
            self._faults.report("oversize", text)
        return False
