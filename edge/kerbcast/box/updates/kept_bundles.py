"""The box's own copies of the bundles that it runs and may roll back to. A file in the bundle folder can change."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from kerbcast.bundle import Bundle, bundle_bytes, load_bundle, read_bundle
from kerbcast.errors import BundleError
from kerbcast.files import write_atomically


class KeptBundles:
    """A folder of bundles, each named by its id."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _path(self, bundle_id: str) -> Path:
        return self._folder / f"{bundle_id}.kcb"

    def keep(self, bundle_id: str, content: bytes) -> None:
        """Raises ``OSError`` if the disk refuses."""
        self._folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path(bundle_id), content)

    def keep_copy_of(self, bundle: Bundle) -> None:
        """Of one from the bundle folder, unless a sound copy is here. The store reports a disk in trouble."""
        with suppress(OSError, BundleError):
            content, path = bundle_bytes(Path(bundle.name)), self._path(bundle.id)
            is_here = path.exists() and path.read_bytes() == content
            if not is_here and read_bundle(content, bundle.name).id == bundle.id:
                self.keep(bundle.id, content)

    def load(self, bundle_id: str) -> Bundle:
        """Raises ``BundleError`` if it is absent or damaged."""
        return load_bundle(self._path(bundle_id))

    def drop_all_but(self, needed: Collection[str]) -> None:
        """``needed`` are ids."""
        with suppress(OSError):
            for path in self._folder.iterdir():
                if path.stem not in needed:
                    path.unlink()
