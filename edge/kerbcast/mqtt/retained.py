"""Reading what a broker retains, on any broker.

Some send nothing retained to a wildcard, so each topic is subscribed to by name. Nothing marks the end of what they
send, and it may come after their acknowledgements. So the box also subscribes to its own status, which it knows to be
retained. How long that *probe* takes to come shows how long to wait for the rest.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from kerbcast.mqtt.connection import FILTERS_A_PACKET, Subscription, subscribe
from kerbcast.mqtt.events import Subscribed, Up

_TOPICS_AT_ONCE = 40  # the clouds allow a client 50 subscriptions
_LEAST_WAIT_S = 0.05
_PROBE_AGAIN_S = 0.5  # the broker may not have stored the status yet
_PROBE_PATIENCE_S = 2.0  # and then a few times what the subscriptions took to be answered
_ANSWER_PATIENCE_S = 20.0
_MOST_ATTEMPTS = 2  # some brokers hang up on a subscription that they deny
_REST_S = 3600.0  # after that, for which nothing is asked


@dataclass
class _Round:
    """The topics that are subscribed to at one time."""

    topics: list[str]
    began: float
    unanswered: set[int] = field(default_factory=set)  # the ids of its subscriptions
    answered_at: float = math.inf  # when the last of them was
    probed_at: float = -math.inf


class RetainedReader:
    """Subscribes to the topics asked for, a round at a time. Their messages reach the owner like any other."""

    def __init__(self) -> None:
        self.pending: dict[str, None] = {}
        """The topics whose retained messages may be yet to come."""
        self.is_blind = False
        """The broker has withheld something that it retains."""
        self._up: Up | None = None
        self._probe = ""
        self._round: _Round | None = None
        self._delay_s: float | None = None  # that the probe took, on this connection
        self._attempts, self._resting_until = 0, 0.0

    def ask(self, topics: Iterable[str]) -> None:
        self.pending |= dict.fromkeys(topics)

    def connected(self, up: Up | None, probe: str, now: float) -> None:
        """With None, the connection has gone. ``probe`` is the topic of the box's status."""
        self._attempts += self._round is not None
        if self._attempts >= _MOST_ATTEMPTS:
            self._attempts, self._resting_until = 0, now + _REST_S
        self._up, self._probe, self._round, self._delay_s = up, probe, None, None

    def is_resting(self, now: float) -> bool:
        return now < self._resting_until

    def answered(self, answer: Subscribed, now: float) -> None:
        if self._round and self._up and answer.client is self._up.client and answer.mid in self._round.unanswered:
            self._round.unanswered.remove(answer.mid)
            self.is_blind |= answer.refused
            if not self._round.unanswered:
                self._round.answered_at = now

    def probe_came(self, now: float) -> None:
        if self._round and self._delay_s is None:
            self._delay_s = now - self._round.began

    def advance(self, now: float) -> None:
        if not self.pending or self._up is None:
            return
        if self.is_resting(now) or not self._up.limits.retain:
            self.is_blind |= self.is_resting(now)
            self.pending = {}
        elif self._round is None:
            self._begin_round(self._up, now)
        elif now >= self._end_of(self._round):
            self._end_round(self._up, self._round)
        elif self._delay_s is None and now >= max(self._round.probed_at + _PROBE_AGAIN_S, self._round.answered_at):
            self._send_probe(self._up, self._round, now)

    def _begin_round(self, up: Up, now: float) -> None:
        self._round = begun = _Round(list(self.pending)[:_TOPICS_AT_ONCE], now)
        for batch in _batches(begun.topics):
            begun.unanswered.add(up.client.subscribe([(topic, 0) for topic in batch])[1] or 0)
        if self._delay_s is None:
            self._send_probe(up, begun, now)

    def _send_probe(self, up: Up, current: _Round, now: float) -> None:
        current.probed_at = now
        up.client.subscribe(self._probe, 0)

    def _end_of(self, current: _Round) -> float:
        if current.unanswered:
            return current.began + _ANSWER_PATIENCE_S
        if self._delay_s is None:
            return current.answered_at + _PROBE_PATIENCE_S + 4 * (current.answered_at - current.began)
        return max(current.answered_at, current.began + 2 * self._delay_s) + _LEAST_WAIT_S

    def _end_round(self, up: Up, ended: _Round) -> None:
        for batch in _batches(ended.topics):
            up.client.unsubscribe(batch)
        if ended.probed_at >= ended.began:  # as it was before, so that the box is not sent each status of its own
            subscribe(up.client, [Subscription(self._probe, known=True, optional=True)], resumed=True)
        if self._delay_s is None:
            self.is_blind, self._delay_s = True, _PROBE_AGAIN_S
        self.pending = {topic: None for topic in self.pending if topic not in ended.topics}
        self._round, self._attempts = None, 0


def _batches(topics: list[str]) -> list[list[str]]:
    return [topics[first : first + FILTERS_A_PACKET] for first in range(0, len(topics), FILTERS_A_PACKET)]
