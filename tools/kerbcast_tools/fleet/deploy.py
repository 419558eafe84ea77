"""Sending signed orders to boxes, each following on from what the broker retains, and gathering their answers."""

import difflib
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from kerbcast.errors import BundleError, KerbcastError, brief
from kerbcast.mqtt.messages import json_object
from kerbcast.mqtt.orders import (
    ACCEPT,
    MAX_PIECES,
    MAX_QUEUED,
    PIECE_BYTES,
    QUEUE_VERSION,
    RESET,
    ROLLBACK,
    Order,
    join_queue,
    piece_digest,
    read_index,
    read_unverified,
    request_id,
    seal,
    split_queue,
    write_index,
)
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.fleet.session import Session

_LARGEST_SERIAL = 2**62

ACCEPTED, REFUSED, QUEUED, SILENT, UNSENT = "accepted", "refused", "queued", "no answer", "not sent"
_ORDER_BYTES = 1000  # besides its bundle, at most
_QUIET_S, _DISCOVERY_S = 1.0, 30.0
_UNKNOWN_BOX_S = 3.0  # for the answer of a box that has no status, where others have: its name is probably mistyped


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


@dataclass
class Delivery:
    """What became of one order to one box."""

    box: str
    series: SeriesId
    outcome: str
    detail: str = ""
    warnings: list[str] = field(default_factory=list)  # from the box


def load_signing_key(path: Path) -> Ed25519PrivateKey:
    try:
        key = load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise KerbcastError(f"{path}: is not a key made by `kerbcast keygen`")
    return key


def load_signer(path: Path) -> Callable[[bytes], bytes]:
    return load_signing_key(path).sign


class Deployment:
    """Learns which boxes serve what from their retained statuses, sends orders, and waits for the answers."""

    def __init__(self, session: Session, topics: Topics, sign: Callable[[bytes], bytes], boxes: list[str]) -> None:
        """The ``boxes`` that the user has named are asked for by name, which a wildcard may not find."""
        self._session, self._topics, self._sign = session, topics, sign
        self._statuses: dict[str, dict[str, Any]] = {}
        self._spellings: dict[str, Topics] = {}  # how each box spells its own name in topics
        self._awaited: dict[str, tuple[Order, Delivery]] = {}  # by request
        self._outstanding: dict[str, Outstanding] = defaultdict(Outstanding)  # by the topic of the orders
        self._order_topics: dict[str, str] = {}  # by the topic of their answers
        self._outranked: list[tuple[Order, Delivery]] = []  # refused for a serial that has only now become known
        self._indexes: dict[str, list[str]] = {}  # by topic: the series that a box is told to look for orders for
        self._has_seen_retained = False
        self.deliveries: list[Delivery] = []
        self._either_spelling = (topics, replace(topics, plain_dots=True))
        session.subscribe(list({each.status(box): None for box in boxes for each in self._either_spelling}))
        self._take_retained()

    def blind_spots(self, boxes: list[str]) -> list[str]:
        """What the broker has not shown, given the boxes that were named."""
        if not boxes and not self._has_seen_retained:
            return [
                "the broker has shown no retained status, so boxes may be unseen: RabbitMQ and AWS IoT show none to "
                "a wildcard; name each box with --box"
            ]
        notes = []
        for box in (box for box in boxes if box not in self._statuses):
            near = difflib.get_close_matches(box, self._statuses, 1)
            hint = (
                f"did you mean {near[0]}?" if near else f"it knows {', '.join(sorted(self._statuses)[:10]) or 'none'}"
            )
            notes.append(f"the broker has no status from a box named {brief(box)}; {hint}")
        return notes

    def _take_retained(self) -> None:
        """Retained messages come in a burst, with nothing to mark its end."""
        deadline = time.monotonic() + _DISCOVERY_S
        while self._listen(_QUIET_S) and time.monotonic() < deadline:
            pass

    def _topics_of(self, box: str) -> Topics:
        return self._spellings.get(box, self._topics)

    def _listen(self, wait_s: float) -> bool:
        """Take one status, order or answer, if one comes in time."""
        if (event := self._session.receive_any(wait_s)) is None:
            return False
        if event.topic in self._outstanding:
            if event.retained:  # and not this deployment's own, on its way to the box
                self._outstanding[event.topic].take_orders(event.payload)
        elif event.topic in self._indexes:
            self._indexes[event.topic] += read_index(event.payload)
        elif (message := json_object(event.payload)) and event.topic in self._order_topics:
            self._take_answer(self._order_topics[event.topic], message)
        elif message:
            self._has_seen_retained |= event.retained
            self._take_status(event.topic, message)
        return True

    def _take_status(self, topic: str, status: dict[str, Any]) -> None:
        box = str(status.get("box"))
        topics = next((each for each in self._either_spelling if each.status(box) == topic), None)
        if topics and (box not in self._statuses or self._spellings[box] == topics or status.get("online")):
            self._statuses[box], self._spellings[box] = self._statuses.get(box, {}) | status, topics

    def _take_answer(self, order_topic: str, answer: dict[str, Any]) -> None:
        outstanding, request = self._outstanding[order_topic], str(answer.get("request"))
        outstanding.take_answer(answer)
        if request not in self._awaited:
            return
        order, delivery = self._awaited[request]
        if self._topics_of(order.box).update(order.box, order.series) != order_topic:
            return
        del self._awaited[request]
        delivery.outcome = ACCEPTED if answer.get("accepted") is True else REFUSED
        delivery.detail = str(answer.get("reason") or f"runs {answer.get('bundle') or 'nothing for it'}")
        delivery.warnings = list(map(str, warnings)) if isinstance(warnings := answer.get("warnings"), list) else []
        if delivery.outcome == REFUSED and outstanding.obeyed_serial >= order.serial:
            self._outranked.append((order, delivery))

    def running(self) -> dict[str, dict[SeriesId, str]]:
        """By box, each series that it serves, with its bundle's id. A last will gives no ids."""

        def served(status: dict[str, Any]) -> dict[SeriesId, str]:
            listed = status["series"] if isinstance(status.get("series"), list) else []
            entries = (entry for entry in listed if isinstance(entry, dict))
            return {SeriesId(str(e.get("station")), str(e.get("variable"))): str(e.get("bundle", "")) for e in entries}

        gone = {name for status in self._statuses.values() for name in map(str, status.get("former_names") or ())}
        return {box: served(each) for box, each in self._statuses.items() if each.get("online") or box not in gone}

    def send(self, orders: list[Order]) -> None:
        """Retained, so that a box that is offline gets them when it returns, behind any that still wait for it."""
        for order in orders:
            topics = self._topics_of(order.box)
            self._order_topics[topics.answer(order.box, order.series)] = topic = topics.update(order.box, order.series)
            self._outstanding[topic] = Outstanding()
        running = self.running()
        unlisted = [order for order in orders if order.series not in running.get(order.box, ())]
        self._indexes = {self._topics_of(order.box).order_index(order.box): [] for order in unlisted}
        if orders:
            self._session.subscribe([*self._order_topics, *self._outstanding, *self._indexes])
            self._take_retained()
        for order in unlisted:
            self._indexes[self._topics_of(order.box).order_index(order.box)].append(order.series.path)
        for topic, paths in list(self._indexes.items()):
            self._publish(topic, write_index(paths))  # if the broker refuses this, it will refuse the orders too
        for order in orders:
            self.deliveries.append(delivery := Delivery(order.box, order.series, SILENT))
            self._send_one(order, delivery)

    def _send_one(self, order: Order, delivery: Delivery) -> None:
        status, topic = self._statuses.get(order.box, {}), self._topics_of(order.box).update(order.box, order.series)
        outstanding = self._outstanding[topic]
        waiting, takes_queue = outstanding.waiting, _update_format(status) >= QUEUE_VERSION
        delivery.outcome, delivery.detail = _outlook(order, status, len(waiting), takes_queue)
        if delivery.outcome == UNSENT:
            return
        ahead = waiting if takes_queue else {}
        first_piece = max((each.piece_numbers.stop for each in ahead.values()), default=0)
        order = order._replace(serial=outstanding.next_serial(), first_piece=first_piece if order.bundle else 0)
        pieces, signed = self._pieces_and_payload(order, status)
        self._awaited[request := request_id(signed)] = order, delivery
        queue = topic, join_queue([*ahead, signed])
        # A box that finds the order finds its pieces. But where nothing is retained, it must know the order first.
        for message in [*pieces, queue] if self._session.up.limits.retain else [queue, *pieces]:
            if refusal := self._publish(*message):
                self._awaited.pop(request, None)
                delivery.outcome, delivery.detail = UNSENT, refusal
                return

    def _pieces_and_payload(self, order: Order, status: dict[str, Any]) -> tuple[list[tuple[str, bytes]], bytes]:
        """Each piece with its topic, and the signed order. A box gets pieces if its status says that it takes them."""
        topics, room = self._topics_of(order.box), self._session.up.limits.room
        fits_whole = len(order.bundle) <= room(topics.update(order.box, order.series)) - _ORDER_BYTES
        takes_pieces = "update_format" in status if status else not fits_whole
        if not (order.bundle and takes_pieces):
            return [], seal(order, self._sign)
        size = max(min(PIECE_BYTES, room(topics.piece(order.box, order.series, MAX_QUEUED * MAX_PIECES))), 1)
        pieces = [order.bundle[first : first + size] for first in range(0, len(order.bundle), size)]
        order = order._replace(bundle=b"", pieces=tuple(map(piece_digest, pieces)))
        names = [topics.piece(order.box, order.series, number) for number in order.piece_numbers]
        return list(zip(names, pieces, strict=True)), seal(order, self._sign)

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
        """For the answers of the boxes that are online. An order whose serial was too low is signed again, once."""
        is_any_box_known = any(order.box in self._statuses for order, _ in self._awaited.values())
        would_be_known = self._has_seen_retained and not is_any_box_known
        deadline = time.monotonic() + (min(seconds, _UNKNOWN_BOX_S) if would_be_known else seconds)
        self._wait_until(deadline)
        for order, delivery in list(self._outranked):
            self._send_one(order, delivery)
        self._wait_until(deadline)

    def _wait_until(self, deadline: float) -> None:
        while any(each.outcome == SILENT for _, each in self._awaited.values()) and time.monotonic() < deadline:
            self._listen(0.2)


def _update_format(status: dict[str, Any]) -> int:
    return found if isinstance(found := status.get("update_format"), int) else 1


def _outlook(order: Order, status: dict[str, Any], waiting: int, takes_queue: bool) -> tuple[str, str]:
    """An order's outcome and detail until the box answers, given how many unanswered orders are ahead of it."""
    online = status.get("online")
    outcome = QUEUED if online is False else SILENT
    if online is False:
        detail = "the box is offline, and gets it when it returns"
    else:
        detail = "the order stays with the broker" if online else "the broker has no status from this box"
    if not waiting:
        return outcome, detail
    if takes_queue and waiting >= MAX_QUEUED:
        return UNSENT, f"{waiting} orders already wait for this box, which is the limit"
    if takes_queue:
        return outcome, f"{detail}, after {waiting} earlier {'order' if waiting == 1 else 'orders'}"
    if order.action in (ACCEPT, RESET, ROLLBACK) and not online:
        return UNSENT, "it would cancel an order that still waits, as this box's release keeps only one; send it later"
    return outcome, f"{detail}; it replaces an order that was still waiting"
