"""Taking orders from the uplink: checking them, fetching their pieces, carrying them out, and answering."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kerbcast.box.faults import Refusals, log
from kerbcast.box.mqtt.events import Received, Up
from kerbcast.box.mqtt.topics import Topics
from kerbcast.box.state.journal import Journal
from kerbcast.box.updates.downloads import Download, unfinished_orders
from kerbcast.box.updates.installed import InstalledBundles
from kerbcast.box.updates.orders import ADD, RESET, Order, request_id, unseal
from kerbcast.errors import BundleError, KerbcastError, ReadingError
from kerbcast.forecaster.output.messages import MESSAGE_VERSION, encode

_PIECES_AT_ONCE = 6
_ASK_AGAIN_S = 120.0


class UpdateReceiver:
    """A piece is fetched by subscribing to its retained topic, so only what is missing crosses the link.

    ``post`` queues an answer, and ``changed`` is called after an order has added or removed a series.
    """

    def __init__(
        self,
        box: str,
        folder: Path,
        journal: Journal,
        installed: InstalledBundles,
        refusals: Refusals,
        post: Callable[[str, str], None],
        changed: Callable[[], None],
    ) -> None:
        self._box, self._folder, self._journal, self._installed = box, folder, journal, installed
        self._refusals, self._post, self._changed = refusals, post, changed
        self.topics, self.keys = Topics(), list[bytes]()
        self.downloads: dict[str, Download] = {}  # by the series' path
        self._up: Up | None = None
        self._asked: dict[str, float] = {}  # when each piece's topic was subscribed to

    def resume(self) -> None:
        for folder, payload in unfinished_orders(self._folder):
            try:
                self._take_order(unseal(payload, self.keys).series.path, payload)
            except BundleError:
                shutil.rmtree(folder, ignore_errors=True)

    def connected(self, up: Up | None) -> None:
        self._up, self._asked = up, {}
        if up and not up.limits.retain:  # pieces pass only once, so they cannot be asked for
            up.client.subscribe(self.topics.piece(self._box, None, None), 1)

    def take(self, event: Received) -> bool:
        """Whether the message was an order or a piece."""
        root = self.topics.updates(self._box)
        if not event.topic.startswith(root):
            return False
        levels = event.topic.removeprefix(root).split("/")
        if len(levels) == 2 and event.payload:
            self._take_order("/".join(levels), event.payload)
        elif len(levels) == 3 and levels[2].isdecimal():
            self._take_piece(event, "/".join(levels[:2]), int(levels[2][:9]))
        return True

    def ask_for_pieces(self, now: float) -> None:
        if not self.downloads or self._up is None or not self._up.limits.retain:
            return
        self._asked = {topic: at for topic, at in self._asked.items() if now - at < _ASK_AGAIN_S}
        # One piece of each download in turn, so that one whose pieces never come does not hold up the rest.
        for download in self.downloads.values():
            share = max(_PIECES_AT_ONCE // len(self.downloads), 1)
            for number in sorted(download.missing)[:share]:
                if (topic := self.topics.piece(self._box, download.order.series, number)) not in self._asked:
                    self._asked[topic] = now
                    self._up.client.subscribe(topic, 0)

    def _take_order(self, path: str, payload: bytes) -> None:
        def start() -> bool:
            if not self.keys:
                raise BundleError("remote updates are off, as the box has no trusted key")
            order = unseal(payload, self.keys)
            if order.box != self._box or order.series.path != path:
                raise BundleError("the order was signed for another box or series")
            if self._installed.is_done(order):
                return True
            under_way = self.downloads.get(path)
            if order.series not in self._journal.forecasters and order.action != ADD:
                raise BundleError(f"this box does not serve {order.series}; deploy it with --add")
            self._installed.check_serial(order, under_way.order.serial - 1 if under_way else 0)
            if under_way and under_way.payload != payload:
                self.downloads.pop(path).discard()
                self._asked.clear()
            if not order.pieces:
                return self._obey(order)
            self.downloads[path] = Download(self._folder, order, payload)
            return self._finish(path)

        self._answer(path, payload, start)

    def _take_piece(self, event: Received, path: str, number: int) -> None:
        download = self.downloads.get(path)
        if download:
            self._answer(path, download.payload, lambda: download.add(number, event.payload) and self._finish(path))
        if not (download and path in self.downloads and number in download.missing):
            self._asked.pop(event.topic, None)
            event.client.unsubscribe(event.topic)

    def _finish(self, path: str) -> bool:
        download = self.downloads[path]
        if download.missing:
            return False
        try:
            return self._obey(download.whole_order())
        finally:
            self.downloads.pop(path).discard()

    def _obey(self, order: Order) -> bool:
        journal, running = self._journal, self._journal.forecasters.get(order.series)
        if order.action == RESET and running:
            running.reset(order.time)
            journal.replace(running)
            journal.commit()  # before the order is marked as done
        successor = self._installed.obey(order, running)
        if running and successor:
            journal.replace(successor)
            log.info("%s now runs bundle %s", order.series, successor.bundle_id)
        else:
            self._changed()
        return True

    def _answer(self, path: str, payload: bytes, step: Callable[[], bool]) -> None:
        """Take a step with an order, and answer if that completes it or fails."""
        answer: dict[str, Any] = {
            "kind": "answer",
            "schema": MESSAGE_VERSION,
            "box": self._box,
            "request": request_id(payload),
        }
        try:
            if not step():
                return
            answer["accepted"] = True
        except (KerbcastError, OSError) as error:
            reason = f"the box cannot store the update: {error.strerror}" if isinstance(error, OSError) else str(error)
            if isinstance(error, OSError) and path in self.downloads:
                self.downloads.pop(path).discard()
            self._refusals.add(self.topics.updates(self._box) + path, ReadingError(reason, "update"))
            answer |= {"accepted": False, "reason": reason}
        running = (each.bundle_id for series, each in self._journal.forecasters.items() if series.path == path)
        answer["bundle"] = next(running, None)
        self._post(self.topics.answers(self._box) + path, encode(answer))
