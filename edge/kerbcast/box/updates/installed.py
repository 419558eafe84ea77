"""Which bundle each series runs: the one in the folder, or one that was deployed over it."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from kerbcast.box.bundle_folder import scan_bundles
from kerbcast.box.faults import Faults
from kerbcast.box.state.side_files import read_side_file, write_side_file
from kerbcast.box.updates.orders import ADD, INSTALL, REMOVE, RESET, ROLLBACK, Order
from kerbcast.bundle import Bundle, load_bundle, read_bundle
from kerbcast.errors import BundleError, KerbcastError
from kerbcast.files import write_atomically
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.snapshot import restore, take_snapshot
from kerbcast.series import SeriesId

FOLDER, REMOVED = "folder", "removed"


@dataclass(frozen=True)
class Installation:
    """One series' entry in ``releases.json``: the bundle that it runs, and the one to roll back to."""

    serial: int = 0  # of the last order obeyed
    current: str = FOLDER  # or REMOVED, or a deployed bundle's id
    previous: str = ""
    over: str = ""  # the folder's bundle at the time; a different one there is a newer decision, and wins


def _is_installation(entry: dict[str, object]) -> bool:
    serial, *ids = asdict(Installation(**entry)).values()  # type: ignore[arg-type]
    return isinstance(serial, int) and all(isinstance(name, str) and (name.isalnum() or not name) for name in ids)


class InstalledBundles:
    """Chooses each series' bundle from the folder and the deployed ones, and carries out orders to change it."""

    def __init__(self, bundles: Path, state: Path, faults: Faults) -> None:
        self.folder, self._kept, self._path, self._faults = bundles, state / "bundles", state / "releases.json", faults
        self._installed = {
            key: Installation(**entry) for key, entry in read_side_file(self._path, _is_installation, faults).items()
        }
        self._in_folder: dict[SeriesId, tuple[str, str]] = {}  # id and file

    def survey(self, running: dict[SeriesId, SeriesForecaster]) -> dict[SeriesId, SeriesForecaster]:
        """What should run now. A forecaster that runs the right bundle is kept, as is one whose file has gone bad."""
        problems: list[str] = []
        chosen, before, self._in_folder = {}, self._in_folder, {}
        try:
            for bundle in scan_bundles(self.folder, problems):
                series = bundle.task.series
                self._in_folder[series] = bundle.id, bundle.name
                chosen[series] = self._choose(series, bundle, running.get(series), problems)
        except KerbcastError:
            self._in_folder = before
            raise
        for series, (_, file) in before.items():
            if chosen.get(series) is None and series in running and Path(file).is_file():
                self._in_folder.setdefault(series, before[series])
                chosen[series] = None if self._installation(series).current == REMOVED else running[series]
        for path, installation in self._installed.items():
            station, _, variable = path.partition("/")
            if not installation.over and (series := SeriesId(unquote(station), variable)) not in chosen:
                chosen[series] = self._choose(series, None, running.get(series), problems)  # added by an order
        self._faults.replace_all("bundle", [f"refused {problem}" for problem in problems])
        return {series: forecaster for series, forecaster in chosen.items() if forecaster}

    def _choose(
        self, series: SeriesId, in_folder: Bundle | None, running: SeriesForecaster | None, problems: list[str]
    ) -> SeriesForecaster | None:
        """The first that is sound of the current bundle, the previous one and the folder's."""
        installation = self._installation(series)
        for name in dict.fromkeys(filter(None, (installation.current, installation.previous, FOLDER))):
            try:
                wanted = in_folder if name == FOLDER else None if name == REMOVED else self._load(series, name)
                if wanted is None:
                    return None
                return running if running and running.bundle_id == wanted.id else SeriesForecaster(wanted)
            except BundleError as error:
                problems.append(str(error))
                if name == FOLDER:
                    break
        return None

    def _installation(self, series: SeriesId) -> Installation:
        folder_id = self._in_folder.get(series, ("",))[0]
        saved = self._installed.get(series.path, Installation(over=folder_id))
        if saved.over == folder_id:
            return saved
        return Installation(
            saved.serial, FOLDER, "" if saved.current in (FOLDER, REMOVED) else saved.current, folder_id
        )

    def _load(self, series: SeriesId, name: str) -> Bundle:
        bundle = load_bundle(self._in_folder[series][1] if name == FOLDER else self._kept / f"{name}.kcb")
        if bundle.task.series != series:
            raise BundleError(f"{bundle.name}: is for {bundle.task.series}, not {series}")
        return bundle

    def is_done(self, order: Order) -> bool:
        """A retained order comes again with each new session."""
        return order.serial == self._installed.get(order.series.path, Installation()).serial != 0

    def check_serial(self, order: Order, under_way: int = 0) -> None:
        if order.serial <= max(self._installation(order.series).serial, under_way):
            raise BundleError("the order is older than one already obeyed, so it may be a replay")

    def obey(self, order: Order, running: SeriesForecaster | None) -> SeriesForecaster | None:
        """The checked successor, with the running forecaster's newer readings. One rename makes the change last."""
        series, now = order.series, self._installation(order.series)
        self.check_serial(order)
        if order.action == REMOVE:
            self._save(series, Installation(order.serial, REMOVED, "", now.over), b"")
            return None
        bundle = None if order.action == RESET else self._bundle_of(order, now)
        if bundle is None or (running and bundle.id == running.bundle_id):
            self._save(series, replace(now, serial=order.serial), b"")
            return running
        successor = SeriesForecaster(bundle)
        if running:
            if order.action != ROLLBACK and successor.timeline.earliest < running.timeline.earliest:
                raise BundleError("the bundle's history ends before the running one's; use --rollback to go back")
            restore(successor, take_snapshot(running))
        if order.action == ROLLBACK:  # what is rolled back is not kept, so that no later rollback returns to it
            self._save(series, Installation(order.serial, now.previous, "", now.over), b"")
        else:
            self._save(
                series, Installation(order.serial, bundle.id, now.current if running else "", now.over), order.bundle
            )
        return successor

    def _bundle_of(self, order: Order, now: Installation) -> Bundle:
        if order.action == ROLLBACK:
            if not now.previous:
                raise BundleError("there is no previous bundle to roll back to")
            return self._load(order.series, now.previous)
        if order.action not in (INSTALL, ADD):
            raise BundleError("the order is of a kind that this release does not know")
        bundle = read_bundle(order.bundle, "the bundle")
        if bundle.task.series != order.series:
            raise BundleError(f"the bundle is for {bundle.task.series}, not {order.series}")
        return bundle

    def _save(self, series: SeriesId, installation: Installation, content: bytes) -> None:
        installations = self._installed | {series.path: installation}
        try:
            if content:
                self._kept.mkdir(parents=True, exist_ok=True)
                write_atomically(self._kept / f"{installation.current}.kcb", content)
            write_side_file(self._path, {key: asdict(entry) for key, entry in installations.items()})
        except OSError as error:
            raise KerbcastError(f"the box cannot store the update: {error.strerror}") from None
        self._installed = installations
        needed = {name for entry in installations.values() for name in (entry.current, entry.previous)}
        with suppress(OSError):
            for path in self._kept.iterdir():
                if path.stem not in needed:
                    path.unlink()
