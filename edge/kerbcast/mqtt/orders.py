"""A signed order as it travels: mark, Ed25519 signature, one line of JSON, then the bundle.

A broker retains one message on a topic. So orders that wait for a box travel together, in a *queue*: another mark, and
then each signed order as a line of base64.
"""

import base64
import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from kerbcast.bundle.archive import MAX_FILE_BYTES
from kerbcast.errors import BundleError
from kerbcast.series import MAX_NAME_BYTES, SeriesId
from kerbcast.variables import VARIABLES

MARKS = {1: b"kerbcast update 1\n", 2: b"kerbcast update 2\n"}
"""Version 1 carries its bundle. Version 2 carries the digests of the bundle's pieces, which travel apart."""
QUEUE_MARK = b"kerbcast update 3\n"
QUEUE_VERSION = VERSION = 3
MAX_QUEUED = 16
PIECE_BYTES = 60_000  # with its topic, under the 64 kB of the strictest brokers
MAX_PIECES = 2000
MAX_UPDATE_BYTES = MAX_FILE_BYTES + 4096
INSTALL, ROLLBACK, ADD, REMOVE, RESET, ACCEPT = "install", "rollback", "add", "remove", "reset", "accept"
_KEY_PREFIX = "ed25519:"
_SIGNATURE_BYTES = 64
_MOST_INDEXED = 1000
_SERIES_PATH = re.compile(rf"[A-Za-z0-9_%-]{{1,{MAX_NAME_BYTES}}}/({'|'.join(VARIABLES)})")


class Order(NamedTuple):
    """What the office tells one box to do with one series."""

    action: str
    box: str
    series: SeriesId
    serial: int  # rises with each order; a box compares it with the last one, never with its own clock
    bundle: bytes = b""
    pieces: tuple[str, ...] = ()  # in place of the bundle: the digest of each of its pieces
    time: int = 0  # that a reset goes back to
    first_piece: int = 0  # the number in its first piece's topic, which lies past those of orders that still wait

    @property
    def piece_numbers(self) -> range:
        """Those in the topics of its pieces."""
        return range(self.first_piece, self.first_piece + len(self.pieces))


def format_public_key(raw: bytes) -> str:
    return _KEY_PREFIX + base64.b64encode(raw).decode()


def parse_public_key(text: str) -> bytes:
    raw = base64.b64decode(text.strip().removeprefix(_KEY_PREFIX), validate=True)
    if len(raw) != 32:
        raise ValueError("not an Ed25519 public key")
    return raw


def request_id(payload: bytes) -> str:
    """Ties an answer to the update that it is about, however malformed that was."""
    return hashlib.sha256(payload).hexdigest()[:16]


def piece_digest(piece: bytes) -> str:
    return hashlib.sha256(piece).hexdigest()


def seal(order: Order, sign: Callable[[bytes], bytes]) -> bytes:
    """The order as a signed payload."""
    header = {"action": order.action, "box": order.box, "serial": order.serial, **order.series._asdict()}
    extras = {key: value for key in ("pieces", "time", "first_piece") if (value := getattr(order, key))}
    mark, body = MARKS[2 if order.pieces else 1], json.dumps(header | extras).encode() + b"\n" + order.bundle
    return mark + sign(mark + body) + body


def write_index(paths: list[str]) -> bytes:
    """The paths of series, a line each. It is not signed, as it only tells a box where to look."""
    return "\n".join(list(dict.fromkeys(paths))[-_MOST_INDEXED:]).encode()


def read_index(payload: bytes) -> list[str]:
    lines = payload.decode(errors="replace").split("\n", _MOST_INDEXED)[:_MOST_INDEXED]
    return [line for line in lines if _SERIES_PATH.fullmatch(line)]


def join_queue(payloads: list[bytes]) -> bytes:
    """Signed orders as one message, oldest first. One alone travels as it is."""
    return payloads[0] if len(payloads) == 1 else QUEUE_MARK + b"\n".join(map(base64.b64encode, payloads))


def split_queue(message: bytes) -> list[bytes]:
    """The signed orders in a message. Whatever is not a sound queue is one order, which ``unseal`` will judge."""
    lines = message[len(QUEUE_MARK) :].split(b"\n", MAX_QUEUED) if message.startswith(QUEUE_MARK) else []
    with suppress(ValueError):
        return [base64.b64decode(line, validate=True) for line in lines] or [message]
    return [message]


def unseal(payload: bytes, keys: list[bytes]) -> Order:
    """Nothing is parsed until the signature holds."""
    from cryptography.exceptions import InvalidSignature  # imported late: some 8 MB that most days need not hold
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    if len(payload) > MAX_UPDATE_BYTES:
        raise BundleError(f"the update is past the limit of {MAX_UPDATE_BYTES:,} bytes")
    if (mark := payload[: len(MARKS[1])]) not in MARKS.values():
        raise BundleError("the update is not signed, or is of a newer format")
    signature, body = payload[len(mark) : len(mark) + _SIGNATURE_BYTES], payload[len(mark) + _SIGNATURE_BYTES :]
    for key in keys:
        try:
            Ed25519PublicKey.from_public_bytes(key).verify(signature, mark + body)
            break
        except (InvalidSignature, ValueError):
            continue
    else:
        raise BundleError("the signature is not from a trusted key, or the update was altered")
    return read_unverified(payload)


def read_unverified(payload: bytes) -> Order:
    """What a payload says, whoever signed it. A box must use ``unseal``."""
    line, _, bundle = payload[len(MARKS[1]) + _SIGNATURE_BYTES :].partition(b"\n")
    try:
        header = json.loads(line)
        series = SeriesId(str(header["station"]), str(header["variable"]))
        pieces = tuple(bytes.fromhex(digest).hex() for digest in header.get("pieces", ()))
        if len(pieces) > MAX_PIECES or series.variable not in VARIABLES:
            raise ValueError
        facts = str(header["action"]), str(header["box"]), series, int(header["serial"])
        return Order(*facts, bundle, pieces, int(header.get("time", 0)), int(header.get("first_piece", 0)))
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise BundleError("the update's header is malformed") from None
