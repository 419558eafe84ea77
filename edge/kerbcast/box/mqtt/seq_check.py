"""Asking the broker where each series had got to, in case the box's state is missing or out of date.

Outputs are retained, so subscribing to a series' own topics brings its last messages. The answer to unsubscribing
comes after them, and marks their end. The outbox waits meanwhile, as its messages may have to be renumbered.
"""

import json
from collections.abc import Callable
from contextlib import suppress

from kerbcast.box.mqtt.connection import FILTERS_A_PACKET
from kerbcast.box.mqtt.events import Answered, Received, Up
from kerbcast.box.mqtt.topics import Topics
from kerbcast.series import SeriesId

_PATIENCE_S = 20.0
_MOST_ATTEMPTS = 2  # some brokers hang up on a subscription that they deny


class SeqCheck:
    """``found`` is called once for each series asked about that has a retained message, with the newest one."""

    def __init__(self, topics: Topics, found: Callable[[SeriesId, int, str], None]) -> None:
        self._topics, self._found = topics, found
        self._pending: dict[str, SeriesId] = {}  # by filter
        self._newest: dict[SeriesId, tuple[int, str]] = {}
        self._up: Up | None = None
        self._awaited: set[int] = set()
        self._deadline, self._attempts = 0.0, 0

    @property
    def busy(self) -> bool:
        return bool(self._pending)

    def ask_about(self, series: SeriesId) -> None:
        self._pending[self._topics.output(series, "+")] = series
        self._awaited.clear()

    def connected(self, up: Up | None) -> None:
        self._attempts += bool(self._awaited)
        self._up = up
        self._awaited.clear()

    def advance(self, now: float) -> None:
        if not self._pending or self._up is None:
            return
        if self._attempts >= _MOST_ATTEMPTS or not self._up.limits.retain or (self._awaited and now >= self._deadline):
            self._finish()
        elif not self._awaited:
            filters, client = list(self._pending), self._up.client
            batches = [filters[first : first + FILTERS_A_PACKET] for first in range(0, len(filters), FILTERS_A_PACKET)]
            for batch in batches:
                client.subscribe([(topic, 0) for topic in batch])
                self._awaited.add(client.unsubscribe(batch)[1] or 0)
            self._deadline = now + _PATIENCE_S

    def take(self, event: Received) -> bool:
        """Whether the message was an output of a series asked about."""
        series = self._pending.get(event.topic.rpartition("/")[0] + "/+")
        if series and event.retained:
            with suppress(ValueError, KeyError, TypeError, RecursionError):
                seq = json.loads(event.payload)["seq"]
                if isinstance(seq, int) and self._newest.get(series, (0,))[0] < seq < 2**52:
                    self._newest[series] = seq, event.payload.decode()
        return series is not None

    def answered(self, answer: Answered) -> None:
        if self._up and answer.client is self._up.client and answer.mid in self._awaited:
            self._awaited.remove(answer.mid)
            if not self._awaited:
                self._finish()

    def _finish(self) -> None:
        for series, (seq, payload) in self._newest.items():
            self._found(series, seq, payload)
        self._pending, self._newest, self._awaited, self._attempts = {}, {}, set(), 0
