"""Sending signed orders to boxes, and gathering their answers."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from kerbcast.box.mqtt.topics import Topics
from kerbcast.box.updates.orders import MAX_PIECES, PIECE_BYTES, Order, piece_digest, request_id, seal
from kerbcast.errors import KerbcastError
from kerbcast.series import SeriesId
from kerbcast_tools.remote.session import Session

ACCEPTED, REFUSED, QUEUED, SILENT, UNSENT = "accepted", "refused", "queued", "no answer", "not sent"
_ORDER_BYTES = 1000  # besides its bundle, at most
_QUIET_S, _DISCOVERY_S = 1.0, 30.0


@dataclass
class Delivery:
    """What became of one order to one box."""

    box: str
    series: SeriesId
    outcome: str
    detail: str = ""


def load_signer(path: Path) -> Callable[[bytes], bytes]:
    try:
        key = load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise KerbcastError(f"{path}: is not a key made by `kerbcast keygen`")
    return key.sign


class Deployment:
    """Learns which boxes serve what from their retained statuses, sends orders, and waits for the answers."""

    def __init__(self, session: Session, topics: Topics, sign: Callable[[bytes], bytes]) -> None:
        self._session, self._topics, self._sign = session, topics, sign
        self._statuses: dict[str, dict[str, Any]] = {}
        self._spellings: dict[str, Topics] = {}  # how each box spells its own name in topics
        self._awaited: dict[str, Delivery] = {}
        self.deliveries: list[Delivery] = []
        deadline = time.monotonic() + _DISCOVERY_S  # retained statuses come in a burst, with nothing to mark its end
        while self._listen(_QUIET_S) and time.monotonic() < deadline:
            pass

    def _listen(self, wait_s: float) -> bool:
        """Take one status or answer, if one comes in time."""
        if (found := self._session.receive(wait_s)) is None:
            return False
        topic, message = found
        box = str(message.get("box"))
        spellings = (self._topics, replace(self._topics, plain_dots=True))
        if topics := next((each for each in spellings if each.status(box) == topic), None):
            if box not in self._statuses or self._spellings[box] == topics or message.get("online"):
                self._statuses[box], self._spellings[box] = self._statuses.get(box, {}) | message, topics
        elif (delivery := self._awaited.get(str(message.get("request")))) and topic == self._spellings.get(
            delivery.box, self._topics
        ).answer(delivery.box, delivery.series):
            del self._awaited[message["request"]]
            delivery.outcome = ACCEPTED if message.get("accepted") is True else REFUSED
            delivery.detail = str(message.get("reason") or f"runs {message.get('bundle') or 'nothing for it'}")
        return True

    def boxes_serving(self, series: SeriesId) -> list[str]:
        def serves(status: dict[str, Any]) -> bool:
            listed = status.get("series")
            return isinstance(listed, list) and any(
                isinstance(entry, dict) and (entry.get("station"), entry.get("variable")) == series for entry in listed
            )

        gone = {name for status in self._statuses.values() for name in map(str, status.get("former_names") or ())}
        return sorted(
            box
            for box, status in self._statuses.items()
            if serves(status) and (status.get("online") or box not in gone)
        )

    def send(self, order: Order) -> None:
        """Retained, so that a box that is offline gets it when it returns."""
        status, limits = self._statuses.get(order.box, {}), self._session.up.limits
        delivery = Delivery(order.box, order.series, QUEUED, "the box is offline, and gets it when it returns")
        if (online := status.get("online")) is not False:
            delivery.outcome = SILENT
            delivery.detail = "the order stays with the broker" if online else "the broker has no status from this box"
        self.deliveries.append(delivery)
        messages = self._messages(order._replace(serial=time.time_ns() // 1000), status)
        self._awaited[request := request_id(messages[-1][1])] = delivery
        # A box that finds the order finds its pieces. But where nothing is retained, it must know the order first.
        for topic, payload in messages if limits.retain else messages[::-1]:
            if refusal := self._publish(topic, payload):
                self._awaited.pop(request, None)
                delivery.outcome, delivery.detail = UNSENT, refusal
                return

    def _messages(self, order: Order, status: dict[str, Any]) -> list[tuple[str, bytes]]:
        """Topics and payloads, the order's last. A box gets pieces if its status says that it takes them."""
        topics, room = self._spellings.get(order.box, self._topics), self._session.up.limits.room
        topic = topics.update(order.box, order.series)
        size = max(min(PIECE_BYTES, room(topics.piece(order.box, order.series, MAX_PIECES))), 1)
        takes_pieces = "update_format" in status if status else len(order.bundle) > room(topic) - _ORDER_BYTES
        if not (order.bundle and takes_pieces):
            return [(topic, seal(order, self._sign))]
        pieces = [order.bundle[first : first + size] for first in range(0, len(order.bundle), size)]
        signed = seal(order._replace(bundle=b"", pieces=tuple(map(piece_digest, pieces))), self._sign)
        return [*((topics.piece(order.box, order.series, i), piece) for i, piece in enumerate(pieces)), (topic, signed)]

    def _publish(self, topic: str, payload: bytes) -> str:
        """Returns why it failed, if it did."""
        session, limits = self._session, self._session.up.limits
        if len(payload) > limits.room(topic):
            return (
                f"its {len(payload):,} bytes are over the broker's limit of {limits.packet_bytes:,}; raise that, or "
                "upgrade a box that takes only whole updates"
            )
        mid, deadline = session.publish(topic, payload, retain=True), time.monotonic() + 60
        while mid not in session.answers and time.monotonic() < deadline and not session.trouble:
            self._listen(0.5)
        refusal = session.answers.get(mid, session.trouble or "no acknowledgement")
        return refusal and f"the broker did not take it: {refusal}"

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while any(delivery.outcome == SILENT for delivery in self._awaited.values()) and time.monotonic() < deadline:
            self._listen(0.2)
