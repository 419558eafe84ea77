"""Taking orders from the uplink: checking them, fetching their pieces, carrying them out in turn, and answering.

Orders that wait for their pieces, or for their turn, are on disk. So they outlive a lost link or a restart.
"""

import shutil
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from kerbcast.box.faults import Refusals, log
from kerbcast.box.state.journal import Journal
from kerbcast.box.updates.installed import InstalledBundles
from kerbcast.bundle.archive import MAX_FILE_BYTES
from kerbcast.errors import BundleError, KerbcastError, ReadingError
from kerbcast.files import write_atomically
from kerbcast.forecaster.output.messages import MESSAGE_VERSION, encode
from kerbcast.mqtt.events import Received, Up
from kerbcast.mqtt.orders import (
    ACCEPT,
    ADD,
    INSTALL,
    RESET,
    ROLLBACK,
    Order,
    piece_digest,
    request_id,
    split_queue,
    unseal,
)
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId

_ORDER = "order"

_PIECES_AT_ONCE = 6
_ASK_AGAIN_S = 120.0
_STALLED_S = 600.0  # of connection with no new piece, after which an order stops holding up those behind it
_REMEMBERED_REQUESTS = 2000
_REPLAY = "the order is older than one already obeyed, so it may be a replay"


class Download:
    """One signed order, and the pieces of its bundle so far, in a folder of their own."""

    def __init__(self, root: Path, order: Order, payload: bytes) -> None:
        self.order, self.payload, self._folder = order, payload, root / request_id(payload)
        self._digests = dict(zip(order.piece_numbers, order.pieces, strict=True))
        self.missing = {number for number in self._digests if not self._holds(number)}

    def keep(self) -> None:
        """Write the order to disk, as it has to wait."""
        self._folder.mkdir(parents=True, exist_ok=True)
        if not (self._folder / _ORDER).exists():
            write_atomically(self._folder / _ORDER, self.payload)

    def _holds(self, number: int) -> bool:
        with suppress(OSError):
            return piece_digest((self._folder / str(number)).read_bytes()) == self._digests[number]
        return False

    def add(self, number: int, piece: bytes) -> bool:
        """False if it is not a piece that the order was signed for, or is here already."""
        if number not in self.missing or piece_digest(piece) != self._digests[number]:
            return False
        write_atomically(self._folder / str(number), piece)
        self.missing.remove(number)
        return True

    def whole_order(self) -> Order:
        """With its bundle in place of the pieces."""
        paths = [self._folder / str(number) for number in self._digests]
        if sum(path.stat().st_size for path in paths) > MAX_FILE_BYTES:
            raise BundleError(f"the bundle is larger than the limit of {MAX_FILE_BYTES:,} bytes")
        return self.order._replace(bundle=b"".join(path.read_bytes() for path in paths) or self.order.bundle)

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def unfinished_orders(root: Path) -> Iterator[tuple[Path, bytes]]:
    """The folder and signed payload of each download that an earlier run left.

    A folder with no order is one whose making or removal was cut short, and is removed.
    """
    for folder in sorted(root.glob("*/")):
        with suppress(OSError):
            if (folder / _ORDER).exists():
                yield folder, (folder / _ORDER).read_bytes()
            else:
                shutil.rmtree(folder)


class UpdateReceiver:
    """Each series' orders take effect by their serials, and each is answered.

    A piece is fetched by subscribing to its retained topic, so only what is missing crosses the link. ``post`` queues
    an answer. ``changed`` is told of each series that an order was obeyed for, and whether it was added or removed.
    """

    def __init__(
        self,
        box: str,
        folder: Path,
        journal: Journal,
        installed: InstalledBundles,
        refusals: Refusals,
        post: Callable[[str, str], None],
        changed: Callable[[SeriesId, bool], None],
    ) -> None:
        self._box, self._folder, self._journal, self._installed = box, folder, journal, installed
        self._refusals, self._post, self._changed = refusals, post, changed
        self.topics, self.keys = Topics(), list[bytes]()
        self._waiting: dict[str, list[Download]] = {}  # by the series' path, the next to be obeyed first
        self._up: Up | None = None
        self._asked: dict[str, float] = {}  # when each piece's topic was subscribed to
        self._stalled_since: dict[str, float] = {}  # by the series' path
        self._settled: deque[str] = deque(maxlen=_REMEMBERED_REQUESTS)  # signed requests answered since the start
        self._seen_in_queue: deque[str] = deque(maxlen=_REMEMBERED_REQUESTS)
        self._taken: dict[str, tuple[str, list[bytes]]] = {}  # by topic: its last message, and the keys of that time

    @property
    def waiting(self) -> int:
        """How many orders wait for their pieces, or for their turn."""
        return sum(map(len, self._waiting.values()))

    def resume(self) -> None:
        """Take up the orders that an earlier run left waiting."""
        for folder, payload in unfinished_orders(self._folder):
            try:
                self._line_up(unseal(payload, self.keys).series.path, payload)
            except BundleError:
                shutil.rmtree(folder, ignore_errors=True)
        for path in list(self._waiting):
            self._advance(path)

    def connected(self, up: Up | None) -> None:
        """With None, the uplink has gone."""
        self._up, self._asked, self._stalled_since = up, {}, {}
        if up is None:
            self._taken.clear()
        if up and not up.limits.retain:  # pieces pass only once, so they cannot be asked for
            up.client.subscribe(self.topics.piece(self._box, None, None), 1)

    def take(self, event: Received) -> bool:
        """Whether the message was an order or a piece."""
        root = self.topics.updates(self._box)
        if not event.topic.startswith(root):
            return False
        levels = event.topic.removeprefix(root).split("/")
        if len(levels) == 2 and event.payload:
            if not self._is_second_copy(event):
                self._take_orders("/".join(levels), split_queue(event.payload))
        elif len(levels) == 3 and levels[2].isdecimal():
            self._take_piece(event, "/".join(levels[:2]), int(levels[2][:9]))
        return True

    def _is_second_copy(self, event: Received) -> bool:
        """What is retained may come both to the wildcard and to the subscription by name."""
        before, self._taken[event.topic] = self._taken.pop(event.topic, None), (request_id(event.payload), self.keys)
        if len(self._taken) > _REMEMBERED_REQUESTS:
            del self._taken[next(iter(self._taken))]
        return event.retained and before == self._taken[event.topic]

    def ask_for_pieces(self, now: float) -> None:
        """A few for each series' next order, so that one whose pieces never come does not hold up other series."""
        if not self._waiting or self._up is None:
            return
        self._asked = {topic: at for topic, at in self._asked.items() if now - at < _ASK_AGAIN_S}
        share = max(_PIECES_AT_ONCE // len(self._waiting), 1) if self._up.limits.retain else 0
        for path, (first, *behind) in list(self._waiting.items()):
            for number in sorted(first.missing)[:share]:
                if (topic := self.topics.piece(self._box, first.order.series, number)) not in self._asked:
                    self._asked[topic] = now
                    self._up.client.subscribe(topic, 0)
            if behind and now - self._stalled_since.setdefault(path, now) > _STALLED_S:
                self._refuse(path, first, "its pieces are no longer with the broker; deploy it again")
                self._advance(path)

    def _take_orders(self, path: str, payloads: list[bytes]) -> None:
        """All but the last have been sent before, and are here again in case the broker did not pass them on."""
        *earlier, newest = payloads
        for payload in earlier:
            if request_id(payload) not in self._settled:
                self._seen_in_queue.append(request_id(payload))
                self._line_up(path, payload, sent_before=True)
        if request_id(newest) not in self._seen_in_queue:  # else a later queue has overtaken this message
            self._line_up(path, newest)
        self._advance(path)

    def _line_up(self, path: str, payload: bytes, sent_before: bool = False) -> None:
        """Give a signed order its place among those that wait."""
        try:
            order = self._verified(path, payload)
        except BundleError as error:
            self._answer(path, payload, refusal=str(error))
            return
        is_long_done = sent_before and order.serial < self._installed.last_serial(path)
        if is_long_done or any(each.payload == payload for each in self._waiting.get(path, ())):
            return
        for other in list(self._waiting.get(path, ())):
            if other.order.serial < order.serial and other.missing & set(order.piece_numbers):
                self._refuse(path, other, "a later order has replaced its pieces on the broker")
        line = self._waiting.setdefault(path, [])
        line.append(Download(self._folder, order, payload))
        line.sort(key=lambda each: each.order.serial)

    def _verified(self, path: str, payload: bytes) -> Order:
        if not self.keys:
            raise BundleError("remote updates are off, as the box has no trusted key")
        order = unseal(payload, self.keys)
        if order.box != self._box or order.series.path != path:
            raise BundleError("the order was signed for another box or series")
        return order

    def _take_piece(self, event: Received, path: str, number: int) -> None:
        for download in list(self._waiting.get(path, ())):
            try:
                if download.add(number, event.payload):
                    self._stalled_since.pop(path, None)
            except OSError as error:
                self._refuse(path, download, _reason(error))
        self._advance(path)
        if not any(number in download.missing for download in self._waiting.get(path, ())):
            self._asked.pop(event.topic, None)
            event.client.unsubscribe(event.topic)

    def _advance(self, path: str) -> None:
        """Carry out a series' orders in turn, as far as the first that lacks a piece."""
        while line := self._waiting.get(path):
            first = line[0]
            try:
                if self._is_done(first.order):
                    self._accept(path, first, [])
                elif not first.missing:
                    self._accept(path, first, self._obey(first.whole_order()))
                else:
                    for download in line:
                        download.keep()
                    return
            except Exception as error:  # a defect too must not leave the order at the head of the line
                self._refuse(path, first, _reason(error))

    def _is_done(self, order: Order) -> bool:
        """A retained order comes again with each new session. Raises ``BundleError`` for one that cannot be obeyed."""
        last_serial = self._installed.last_serial(order.series.path)
        if order.serial == last_serial != 0:
            return True
        if order.series not in self._journal.forecasters and order.action != ADD:
            raise BundleError(f"this box does not serve {order.series}; deploy it with --add")
        if order.serial <= last_serial:
            raise BundleError(_REPLAY)
        return False

    def _obey(self, order: Order) -> list[str]:
        """Returns the warnings for its answer."""
        journal, running = self._journal, self._journal.forecasters.get(order.series)
        was_not_in_doubt = order.action == ACCEPT and running is not None and running.accept() is None
        if order.action == RESET and running:
            running.reset(order.time)
        if order.action in (RESET, ACCEPT) and running:
            journal.replace(running)
            journal.commit()  # before the order is marked as done
        successor, warnings = self._installed.obey(order, running)
        if was_not_in_doubt:
            warnings.append("its readings were not in doubt")
        if running and successor and successor is not running:
            journal.replace(successor)
            log.info("%s now runs bundle %s", order.series, successor.bundle_id)
        for warning in warnings:
            log.warning("%s: %s", order.series, warning)
        self._changed(order.series, bool(running) != bool(successor))
        return warnings

    def _accept(self, path: str, download: Download, warnings: list[str]) -> None:
        self._answer(path, download.payload, warnings=warnings)
        self._settle(path, download)

    def _refuse(self, path: str, download: Download, reason: str) -> None:
        line = self._waiting[path]
        following = line[line.index(download) + 1 :][:1]
        self._answer(path, download.payload, refusal=reason)
        self._settle(path, download)
        undoes_nothing = download.order.action == INSTALL and reason != _REPLAY
        if undoes_nothing and following and following[0].order.action == ROLLBACK:
            self._refuse(path, following[0], "the bundle that it was to roll back was never installed")

    def _settle(self, path: str, download: Download) -> None:
        self._journal.commit()  # the answer is on disk before the order leaves it
        self._settled.append(request_id(download.payload))
        self._waiting[path].remove(download)
        if not self._waiting[path]:
            del self._waiting[path]
        self._stalled_since.pop(path, None)
        for number in download.missing:
            self._asked.pop(self.topics.piece(self._box, download.order.series, number), None)
        download.discard()

    def _answer(self, path: str, payload: bytes, refusal: str = "", warnings: list[str] | None = None) -> None:
        answer: dict[str, Any] = {"kind": "answer", "schema": MESSAGE_VERSION, "box": self._box}
        answer |= {"request": request_id(payload), "accepted": not refusal}
        if refusal:
            self._refusals.add(self.topics.updates(self._box) + path, ReadingError(refusal, "update"))
            answer["reason"] = refusal
        if warnings:
            answer["warnings"] = warnings
        running = (each.bundle_id for series, each in self._journal.forecasters.items() if series.path == path)
        answer |= {"bundle": next(running, None), "serial": self._installed.last_serial(path)}
        self._post(self.topics.answers(self._box) + path, encode(answer))


def _reason(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"the box cannot store the update: {error.strerror}"
    return str(error) if isinstance(error, KerbcastError) else f"internal error ({error!r})"
