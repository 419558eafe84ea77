"""Which bundle each series runs, and the box's own copies of those that it runs or may roll back to.

The latest decision stands: an order, or a change to its file in the bundle folder. The copies are kept because a file
in that folder can change.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from kerbcast.box.bundle_folder import scan_bundles
from kerbcast.box.faults import Faults
from kerbcast.box.state.side_files import read_side_file, write_side_file
from kerbcast.box.updates.comparison import disagreements, is_plainly_older, shorter_history, unit_change
from kerbcast.bundle import Bundle, bundle_bytes, load_bundle, read_bundle
from kerbcast.errors import BundleError, KerbcastError
from kerbcast.files import write_atomically
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.mqtt.orders import ACCEPT, ADD, INSTALL, REMOVE, RESET, ROLLBACK, Order
from kerbcast.series import SeriesId

REMOVED = "removed"
_REMEDY = (
    "deploy that series' bundle from the office, with --add and --box if it is no longer served; or replace the file "
    "and run: systemctl reload kerbcast"
)
_FOLDER = "folder"  # state versions 1 and 2 wrote this in place of the id of the folder's bundle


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


@dataclass(frozen=True)
class Installation:
    """One series' entry in ``releases.json``."""

    serial: int = 0  # of the last order obeyed
    current: str = REMOVED  # or the id of the bundle that it runs
    previous: str = ""  # the id of the one to roll back to
    over: str = ""  # the id of the folder's bundle when it was last seen; empty if an order added the series
    file: str = ""  # the name of that bundle's file


def _is_installation(entry: dict[str, object]) -> bool:
    serial, *ids, file = asdict(Installation(**entry)).values()  # type: ignore[arg-type]
    are_ids = all(isinstance(name, str) and (name.isalnum() or not name) for name in ids)
    return isinstance(serial, int) and are_ids and isinstance(file, str)


def _with_ids(entry: Installation) -> Installation:
    current, previous = (entry.over if name == _FOLDER else name for name in (entry.current, entry.previous))
    return replace(entry, current=current or REMOVED, previous=previous)


class Obeyed(NamedTuple):
    """What an order has led to."""

    forecaster: SeriesForecaster | None  # that is to run now
    warnings: list[str]  # how its bundle disagrees with the box's own readings


def warnings_about(successor: SeriesForecaster, running: SeriesForecaster) -> list[str]:
    """How a bundle plainly disagrees with the readings of the series that it is about to take over."""
    return disagreements(successor.model, running.log) + unit_change(running.model, successor.model)


class InstalledBundles:
    """Chooses each series' bundle from the folder and the deployed ones, and carries out orders to change it."""

    def __init__(self, bundles: Path, state: Path, faults: Faults) -> None:
        self.folder, self._path, self._faults = bundles, state / "releases.json", faults
        self._kept = KeptBundles(state / "bundles")
        saved = read_side_file(self._path, _is_installation, faults)
        self._saved = {path: _with_ids(Installation(**entry)) for path, entry in saved.items()}
        self._entries = dict(self._saved)

    def _entry(self, series: SeriesId) -> Installation:
        return self._entries.get(series.path, Installation())

    def _file_of(self, series: SeriesId) -> Path:
        return self.folder if self.folder.is_file() else self.folder / (self._entry(series).file or series.file_name)

    def survey(self, running: dict[SeriesId, SeriesForecaster]) -> dict[SeriesId, SeriesForecaster]:
        """What should run now. A forecaster that runs the right bundle is kept."""
        chosen, sound_files, problems = {}, set(), list[str]()
        for bundle in scan_bundles(self.folder, problems):
            series = bundle.task.series
            sound_files.add(Path(bundle.name))
            chosen[series] = self._choose_beside(bundle, running.get(series), problems)
        superseded = []  # damaged files, whose series an order has since given a bundle or removed
        for path, entry in self._entries.items():
            station, _, variable = path.partition("/")
            file = self._file_of(series := SeriesId(unquote(station), variable))
            was_added_by_order, has_damaged_file = not entry.over, file.exists() and file not in sound_files
            if was_added_by_order and has_damaged_file:
                superseded.append(f"{file}: ")
            if series not in chosen and (was_added_by_order or has_damaged_file):
                chosen[series] = self._first_sound(series, running.get(series), problems)
        standing = (problem for problem in problems if not problem.startswith(tuple(superseded)))
        self._faults.replace_all("bundle", [f"refused {problem}; {_REMEDY}" for problem in standing])
        with suppress(OSError):  # the store reports a disk in trouble
            self._save(self._entries)
        return {series: forecaster for series, forecaster in chosen.items() if forecaster}

    def _choose_beside(
        self, in_folder: Bundle, running: SeriesForecaster | None, problems: list[str]
    ) -> SeriesForecaster | None:
        """The folder's bundle if it is new there and passes its checks, and otherwise what was decided before."""
        series, chosen = in_folder.task.series, None
        entry = replace(self._entry(series), file=Path(in_folder.name).name)
        try:
            if in_folder.id != entry.over or in_folder.id == entry.current:
                chosen = running if running and running.bundle_id == in_folder.id else SeriesForecaster(in_folder)
                entry = replace(_moved_on(entry, in_folder.id), over=in_folder.id)
        except BundleError as error:
            problems.append(str(error))
        self._entries[series.path] = entry
        if in_folder.id in (entry.current, entry.previous):
            self._kept.keep_copy_of(in_folder)
        return chosen or self._first_sound(series, running, problems)

    def _first_sound(
        self, series: SeriesId, running: SeriesForecaster | None, problems: list[str]
    ) -> SeriesForecaster | None:
        """Of the current bundle, the previous one and the folder's."""
        entry = self._entry(series)
        if entry.current == REMOVED:
            return None
        for bundle_id in dict.fromkeys(filter(None, (entry.current, entry.previous, entry.over))):
            if running and running.bundle_id == bundle_id:
                return running
            try:
                return SeriesForecaster(self._load(series, bundle_id))
            except BundleError as error:
                problems.append(str(error))
        return None

    def _in_folder(self, series: SeriesId) -> Bundle | None:
        """What the series' file holds now, which need not be what it held at the last survey."""
        with suppress(BundleError):
            if (bundle := load_bundle(self._file_of(series))).task.series == series:
                return bundle
        return None

    def _load(self, series: SeriesId, bundle_id: str) -> Bundle:
        try:
            bundle = self._kept.load(bundle_id)
        except BundleError:
            if (in_folder := self._in_folder(series)) and in_folder.id == bundle_id:
                return in_folder
            raise
        if bundle.task.series != series:
            raise BundleError(f"{bundle.name}: is for {bundle.task.series}, not {series}")
        return bundle

    def fresh_copy(self, forecaster: SeriesForecaster) -> SeriesForecaster:
        """A new forecaster on the same bundle."""
        return SeriesForecaster(self._load(forecaster.series, forecaster.bundle_id))

    def last_serial(self, path: str) -> int:
        """Of the last order that was obeyed for the series with this path."""
        return self._entries.get(path, Installation()).serial

    def obey(self, order: Order, running: SeriesForecaster | None) -> Obeyed:
        """The successor is checked, and has the running forecaster's log. One rename makes the change last."""
        series, entry = order.series, replace(self._entry(order.series), serial=order.serial)
        if order.action in (RESET, ACCEPT):
            self._record(series, entry)
            return Obeyed(running, [])
        if in_folder := self._in_folder(series):  # a file that was copied there before this order must not undo it
            entry = replace(entry, over=in_folder.id)
        elif self._file_of(series).exists() and order.action != ROLLBACK:  # it is damaged, and counts no more
            entry = replace(entry, over="")
        if order.action == REMOVE:
            self._record(series, replace(entry, current=REMOVED, previous=""))
            return Obeyed(None, [])
        bundle, successor, warnings = self._bundle_of(order, entry), running, []
        if not running or bundle.id != running.bundle_id:
            successor = SeriesForecaster(bundle)
        if order.action == ROLLBACK:  # what is rolled back is not kept, so that no later rollback returns to it
            record = partial(self._record, series, replace(entry, current=bundle.id, previous=""))
        else:
            entry = replace(entry, current=running.bundle_id if running else REMOVED)
            record = partial(self._record, series, _moved_on(entry, bundle.id), order.bundle)
        if running and successor and successor is not running:
            if order.action != ROLLBACK and is_plainly_older(successor.model, running.model):
                raise BundleError("the bundle's history ends before the running one's; use --rollback to go back")
            warnings = warnings_about(successor, running)
            warnings += shorter_history(running.model, successor.model) if order.action != ROLLBACK else []
            successor.take_over(running, commit=record)
        else:
            record()
        return Obeyed(successor, warnings)

    def _bundle_of(self, order: Order, entry: Installation) -> Bundle:
        if order.action == ROLLBACK:
            if not entry.previous:
                raise BundleError("there is no previous bundle to roll back to")
            return self._load(order.series, entry.previous)
        if order.action not in (INSTALL, ADD):
            raise BundleError("the order is of a kind that this release does not know")
        bundle = read_bundle(order.bundle, "the bundle")
        if bundle.task.series != order.series:
            raise BundleError(f"the bundle is for {bundle.task.series}, not {order.series}")
        return bundle

    def _record(self, series: SeriesId, entry: Installation, content: bytes = b"") -> None:
        entries = self._entries | {series.path: entry}
        try:
            if content:
                self._kept.keep(entry.current, content)
            self._save(entries)
        except OSError as error:
            raise KerbcastError(f"the box cannot store the update: {error.strerror}") from None
        self._entries = entries

    def _save(self, entries: dict[str, Installation]) -> None:
        """Spare copies are dropped even if nothing has changed, as a power cut may have come between the two steps."""
        if entries != self._saved:
            write_side_file(self._path, {path: asdict(entry) for path, entry in entries.items()})
            self._saved = dict(entries)
        if entries:  # with the record lost, a copy may be the only one that the box has
            self._kept.drop_all_but({name for entry in entries.values() for name in (entry.current, entry.previous)})


def _moved_on(entry: Installation, bundle_id: str) -> Installation:
    """With this bundle as the current one, and the one that it replaces as the previous."""
    if bundle_id == entry.current:
        return entry
    return replace(entry, current=bundle_id, previous="" if entry.current == REMOVED else entry.current)
