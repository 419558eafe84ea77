"""Which bundle each series runs: the one in the folder, or one that was deployed over it."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from kerbcast.box.bundle_folder import scan_bundles
from kerbcast.box.faults import Faults
from kerbcast.box.state.side_files import read_side_file, write_side_file
from kerbcast.box.updates.orders import INSTALL, ROLLBACK, Order
from kerbcast.bundle import Bundle, load_bundle, read_bundle
from kerbcast.errors import BundleError, KerbcastError
from kerbcast.files import write_atomically
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId

FOLDER = "folder"


@dataclass(frozen=True)
class Installation:
    """One series' entry in ``releases.json``: the bundle that it runs, and the one to roll back to."""

    serial: int = 0  # of the last order obeyed
    current: str = FOLDER  # or a deployed bundle's id
    previous: str = ""
    over: str = ""  # the folder's bundle at the time; a different one there is a newer decision, and wins


def _is_release(entry: dict[str, object]) -> bool:
    serial, *ids = asdict(Installation(**entry)).values()  # type: ignore[arg-type]
    return isinstance(serial, int) and all(isinstance(name, str) and (name.isalnum() or not name) for name in ids)


class InstalledBundles:
    """Chooses each series' bundle from the folder and the deployed ones, and carries out orders to change it."""

    def __init__(self, bundles: Path, state: Path, faults: Faults) -> None:
        self._folder, self._kept, self._path, self._faults = bundles, state / "bundles", state / "releases.json", faults
        self._installed = {
            key: Installation(**entry) for key, entry in read_side_file(self._path, _is_release, faults).items()
        }
        self._in_folder: dict[SeriesId, tuple[str, str]] = {}  # id and file

    def survey(self, running: dict[SeriesId, SeriesForecaster]) -> dict[SeriesId, SeriesForecaster]:
        """What should run now. A forecaster that runs the right bundle is kept, as is one whose file has gone bad."""
        problems: list[str] = []
        chosen, files = {}, {series: file for series, (_, file) in self._in_folder.items()}
        for bundle in scan_bundles(self._folder, problems):
            series = bundle.task.series
            release = self._release(series, bundle.id)
            self._in_folder[series] = bundle.id, bundle.name
            for name in dict.fromkeys(filter(None, (release.current, release.previous, FOLDER))):
                try:
                    wanted = bundle if name == FOLDER else self._load(series, name)
                    same = series in running and running[series].bundle_id == wanted.id
                    chosen[series] = running[series] if same else SeriesForecaster(wanted)
                    break
                except BundleError as error:
                    problems.append(str(error))
                    if name == FOLDER:
                        break
        for series, forecaster in running.items():
            if series not in chosen and Path(files.get(series, "")).is_file():
                chosen[series] = forecaster
        for subject in [subject for subject in self._faults.current if subject.startswith("bundle ")]:
            self._faults.clear(subject)
        for number, problem in enumerate(problems):
            self._faults.report(f"bundle {number}", f"refused {problem}")
        return chosen

    def _release(self, series: SeriesId, folder_id: str) -> Installation:
        release = self._installed.get(series.path, Installation(over=folder_id))
        if release.over == folder_id:
            return release
        return Installation(release.serial, FOLDER, "" if release.current == FOLDER else release.current, folder_id)

    def _load(self, series: SeriesId, name: str) -> Bundle:
        bundle = load_bundle(self._in_folder[series][1] if name == FOLDER else self._kept / f"{name}.kcb")
        if bundle.task.series != series:
            raise BundleError(f"{bundle.name}: is for {bundle.task.series}, not {series}")
        return bundle

    def is_done(self, order: Order) -> bool:
        """A retained order comes again with each new session."""
        return order.serial == self._installed.get(order.series.path, Installation()).serial != 0

    def obey(self, order: Order, running: SeriesForecaster) -> SeriesForecaster:
        """The checked successor, with the running forecaster's newer readings. One rename makes the change last."""
        series = order.series
        release = self._release(series, self._in_folder[series][0])
        if order.serial <= release.serial:
            raise BundleError("the order is older than one already obeyed, so it may be a replay")
        if order.action == ROLLBACK:
            if not release.previous:
                raise BundleError("there is no previous bundle to roll back to")
            name, bundle = release.previous, self._load(series, release.previous)
        elif order.action == INSTALL:
            bundle = read_bundle(order.bundle, "the bundle")
            name = bundle.id
        else:
            raise BundleError("the order is of a kind that this release does not know")
        if bundle.task.series != series:
            raise BundleError(f"the bundle is for {bundle.task.series}, not {series}")
        forecaster = running if bundle.id == running.bundle_id else SeriesForecaster(bundle)
        if order.action == INSTALL and forecaster.built_until < running.built_until:
            raise BundleError("the bundle's history ends before the running one's; use --rollback to go back")
        if forecaster is running:
            self._save(series, replace(release, serial=order.serial), b"")
        else:
            forecaster.restore(running.snapshot())
            self._save(series, Installation(order.serial, name, release.current, release.over), order.bundle)
        return forecaster

    def _save(self, series: SeriesId, release: Installation, content: bytes) -> None:
        releases = self._installed | {series.path: release}
        try:
            if content:
                self._kept.mkdir(parents=True, exist_ok=True)
                write_atomically(self._kept / f"{release.current}.kcb", content)
            write_side_file(self._path, {key: asdict(entry) for key, entry in releases.items()})
        except OSError as error:
            raise KerbcastError(f"the box cannot store the update: {error.strerror}") from None
        self._installed = releases
        needed = {name for entry in releases.values() for name in (entry.current, entry.previous)}
        with suppress(OSError):
            for path in self._kept.iterdir():
                if path.stem not in needed:
                    path.unlink()
