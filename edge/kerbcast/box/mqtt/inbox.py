"""The queue between the network threads, the signal handlers and the work loop, with a limit on what waits."""

import queue
import threading

from kerbcast.box.mqtt.connection import Event, Received

MAX_MESSAGES = 10_000
MAX_BYTES = 24_000_000


class Inbox:
    """Events and signal numbers, in order of arrival, for the work loop to take in batches."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Event | int] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._bytes = 0
        self.overflowed = 0

    def signal(self, number: int) -> None:
        """Safe in a signal handler."""
        self._queue.put(number)

    def put(self, event: Event) -> None:
        """A QoS 1 sender is slowed by the broker long before the limit; past it, messages are dropped and counted."""
        if isinstance(event, Received):
            with self._lock:
                if self._queue.qsize() >= MAX_MESSAGES or self._bytes + len(event.payload) > MAX_BYTES:
                    self.overflowed += 1
                    event.acknowledge()
                    return
                self._bytes += len(event.payload)
        self._queue.put(event)

    def take(self, timeout: float, most: int) -> list[Event | int]:
        events: list[Event | int] = []
        try:
            events.append(self._queue.get(timeout=timeout))
            while len(events) < most:
                events.append(self._queue.get_nowait())
        except queue.Empty:
            pass
        with self._lock:
            self._bytes -= sum(len(event.payload) for event in events if isinstance(event, Received))
        return events
