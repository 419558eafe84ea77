"""A signed update as it travels: mark, Ed25519 signature, one line of JSON, then the bundle."""

import base64
import hashlib
import json
from collections.abc import Callable
from typing import NamedTuple

from kerbcast.bundle.archive import MAX_FILE_BYTES
from kerbcast.errors import BundleError
from kerbcast.series import SeriesId

MARK = b"kerbcast update 1\n"
MAX_UPDATE_BYTES = MAX_FILE_BYTES + 4096
INSTALL, ROLLBACK = "install", "rollback"
_KEY_PREFIX = "ed25519:"
_SIGNATURE_BYTES = 64


class Order(NamedTuple):
    """What the office tells one box to do with one series."""

    action: str
    box: str
    series: SeriesId
    serial: int  # rises with each order; a box compares it with the last one, never with its own clock
    bundle: bytes = b""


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


def seal(order: Order, sign: Callable[[bytes], bytes]) -> bytes:
    """The order as a signed payload."""
    header = {"action": order.action, "box": order.box, "serial": order.serial, **order.series._asdict()}
    body = json.dumps(header).encode() + b"\n" + order.bundle
    return MARK + sign(MARK + body) + body


def unseal(payload: bytes, keys: list[bytes]) -> Order:
    """Nothing is parsed until the signature holds."""
    from cryptography.exceptions import InvalidSignature  # imported late: some 8 MB that most days need not hold
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    if len(payload) > MAX_UPDATE_BYTES:
        raise BundleError(f"the update is past the limit of {MAX_UPDATE_BYTES:,} bytes")
    if not payload.startswith(MARK):
        raise BundleError("the update is not signed, or is of a newer format")
    signature, body = payload[len(MARK) : len(MARK) + _SIGNATURE_BYTES], payload[len(MARK) + _SIGNATURE_BYTES :]
    for key in keys:
        try:
            Ed25519PublicKey.from_public_bytes(key).verify(signature, MARK + body)
            break
        except (InvalidSignature, ValueError):
            continue
    else:
        raise BundleError("the signature is not from a trusted key, or the update was altered")
    line, _, bundle = body.partition(b"\n")
    try:
        header = json.loads(line)
        series = SeriesId(str(header["station"]), str(header["variable"]))
        return Order(str(header["action"]), str(header["box"]), series, int(header["serial"]), bundle)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise BundleError("the update's header is malformed") from None
