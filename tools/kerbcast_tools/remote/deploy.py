"""Sending signed orders to boxes, and gathering their answers."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from kerbcast.box.mqtt.topics import Topics
from kerbcast.box.updates.orders import INSTALL, ROLLBACK, Order, request_id, seal
from kerbcast.bundle import bundle_bytes
from kerbcast.errors import KerbcastError
from kerbcast.series import SeriesId
from kerbcast_tools.remote.session import Session

ACCEPTED, REFUSED, QUEUED, SILENT, UNSENT = "accepted", "refused", "queued", "no answer", "not sent"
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
        if topic == self._topics.status(box):
            self._statuses[box] = self._statuses.get(box, {}) | message
        elif (delivery := self._awaited.get(str(message.get("request")))) and topic == self._topics.answer(
            delivery.box, delivery.series
        ):
            del self._awaited[message["request"]]
            delivery.outcome = ACCEPTED if message.get("accepted") is True else REFUSED
            delivery.detail = str(message.get("reason") or f"runs {message.get('bundle')}")
        return True

    def boxes_serving(self, series: SeriesId) -> list[str]:
        def serves(status: dict[str, Any]) -> bool:
            listed = status.get("series")
            return isinstance(listed, list) and any(
                isinstance(entry, dict) and (entry.get("station"), entry.get("variable")) == series for entry in listed
            )

        return sorted(box for box, status in self._statuses.items() if serves(status))

    def send(self, box: str, series: SeriesId, bundle: Path | None) -> None:
        """Retained, so that a box that is offline gets it when it returns. With no bundle, it is a rollback."""
        content = bundle_bytes(bundle) if bundle else b""
        payload = seal(Order(INSTALL if bundle else ROLLBACK, box, series, time.time_ns() // 1000, content), self._sign)
        online = self._statuses.get(box, {}).get("online")
        delivery = Delivery(box, series, QUEUED, "the box is offline, and gets it when it returns")
        if online is not False:
            delivery.outcome = SILENT
            delivery.detail = "the order stays with the broker" if online else "the broker has no status from this box"
        self.deliveries.append(delivery)
        self._awaited[request := request_id(payload)] = delivery
        mid, deadline = (
            self._session.publish(self._topics.update(box, series), payload, retain=True),
            time.monotonic() + 60,
        )
        while mid not in self._session.answers and time.monotonic() < deadline and not self._session.trouble:
            self._listen(0.5)
        if refusal := self._session.answers.get(mid, self._session.trouble or "no acknowledgement"):
            self._awaited.pop(request, None)
            delivery.outcome, delivery.detail = UNSENT, f"the broker did not take it: {refusal}"

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while any(delivery.outcome == SILENT for delivery in self._awaited.values()) and time.monotonic() < deadline:
            self._listen(0.2)
