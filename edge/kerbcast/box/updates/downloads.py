"""Updates whose pieces are still arriving. They are kept on disk, so a download outlives a lost link or a restart."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from kerbcast.box.updates.orders import Order, piece_digest, request_id
from kerbcast.bundle.archive import MAX_FILE_BYTES
from kerbcast.errors import BundleError
from kerbcast.files import write_atomically

_ORDER = "order"


class Download:
    """One signed order, and the pieces of its bundle so far, in a folder of their own."""

    def __init__(self, root: Path, order: Order, payload: bytes) -> None:
        self.order, self.payload, self._folder = order, payload, root / request_id(payload)
        self._folder.mkdir(parents=True, exist_ok=True)
        if not (self._folder / _ORDER).exists():
            write_atomically(self._folder / _ORDER, payload)
        self.missing = {number for number in range(len(order.pieces)) if not self._holds(number)}

    def _holds(self, number: int) -> bool:
        path = self._folder / str(number)
        return path.exists() and piece_digest(path.read_bytes()) == self.order.pieces[number]

    def add(self, number: int, piece: bytes) -> bool:
        """False if it is not a piece that the order was signed for, or is here already."""
        if number not in self.missing or piece_digest(piece) != self.order.pieces[number]:
            return False
        write_atomically(self._folder / str(number), piece)
        self.missing.remove(number)
        return True

    def whole_order(self) -> Order:
        paths = [self._folder / str(number) for number in range(len(self.order.pieces))]
        if sum(path.stat().st_size for path in paths) > MAX_FILE_BYTES:
            raise BundleError(f"the bundle is larger than the limit of {MAX_FILE_BYTES:,} bytes")
        return self.order._replace(bundle=b"".join(path.read_bytes() for path in paths))

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def unfinished_orders(root: Path) -> Iterator[tuple[Path, bytes]]:
    """The folder and signed payload of each download that an earlier run left."""
    for path in sorted(root.glob(f"*/{_ORDER}")):
        with suppress(OSError):
            yield path.parent, path.read_bytes()
