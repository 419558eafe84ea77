"""Orders that wait for their pieces, or for their turn. They are on disk, and outlive a lost link or a restart."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from kerbcast.bundle.archive import MAX_FILE_BYTES
from kerbcast.errors import BundleError
from kerbcast.files import write_atomically
from kerbcast.mqtt.orders import Order, piece_digest, request_id

_ORDER = "order"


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
