"""What a broker retains of one box's orders for one series, which a new order has to follow on from."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from kerbcast.errors import BundleError
from kerbcast.mqtt.orders import Order, read_unverified, request_id, split_queue

_LARGEST_SERIAL = 2**62


@dataclass
class Outstanding:
    """The orders that were last sent, oldest first, and what the box has answered."""

    sent: dict[bytes, Order] = field(default_factory=dict)  # by payload
    answered: set[str] = field(default_factory=set)  # requests
    obeyed_serial: int = 0

    def take_orders(self, message: bytes) -> None:
        """What the update topic holds."""
        self.sent = {}
        for payload in split_queue(message):
            with suppress(BundleError):
                self.sent[payload] = read_unverified(payload)

    def take_answer(self, answer: dict[str, Any]) -> None:
        """What the answer topic holds."""
        self.answered.add(str(answer.get("request")))
        if isinstance(serial := answer.get("serial"), int) and serial < _LARGEST_SERIAL:
            self.obeyed_serial = max(self.obeyed_serial, serial)

    @property
    def waiting(self) -> dict[bytes, Order]:
        """Those after the last that was answered: a box answers in order, and only its last answer is retained."""
        found: dict[bytes, Order] = {}
        for payload, order in self.sent.items():
            found = {} if request_id(payload) in self.answered else found | {payload: order}
        return found

    def next_serial(self) -> int:
        """This machine's clock in microseconds, unless an earlier order was signed by a clock ahead of it."""
        earlier = [
            self.obeyed_serial,
            *(order.serial for order in self.sent.values() if order.serial < _LARGEST_SERIAL),
        ]
        return max(time.time_ns() // 1000, max(earlier) + 1)
