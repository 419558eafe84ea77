"""The queue between the network threads, the signal handlers and the work loop, with a limit on what waits."""

import queue
import threading
from collections.abc import Callable

from kerbcast.mqtt.events import Event, Received

MAX_MESSAGES = 10_000
MAX_BYTES = 24_000_000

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
