"""Loading the bundles in a folder."""

from collections.abc import Iterator
from pathlib import Path

from kerbcast.box.faults import log
from kerbcast.bundle import Bundle, load_bundle
from kerbcast.errors import BundleError, KerbcastError
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId, printable


def scan_bundles(folder: Path, problems: list[str]) -> Iterator[Bundle]:
    """Each sound bundle in a folder, or the one named. What is refused is added to ``problems``, by name."""
    if not folder.exists():
        raise KerbcastError(f"{folder}: no such file or folder")
    names: dict[SeriesId, str] = {}
    for path in [folder] if folder.is_file() else sorted(folder.glob("[!.]*.[kK][cC][bB]")):
        try:
            bundle = load_bundle(path)
        except BundleError as error:
            problems.append(str(error))
            continue
        if names.setdefault(bundle.task.series, bundle.name) == bundle.name:
            yield bundle
        else:
            problems.append(f"{path}: is a second bundle for {bundle.task.series}, after {names[bundle.task.series]}")


def load_forecasters(folder: Path) -> tuple[dict[SeriesId, SeriesForecaster], list[str]]:
    """A forecaster for each sound bundle, with no saved state; and the refusals, which are also logged."""
    forecasters, problems = {}, list[str]()
    for bundle in scan_bundles(folder, problems):
        try:
            forecasters[bundle.task.series] = SeriesForecaster(bundle)
        except BundleError as error:
            problems.append(str(error))
    for problem in problems:
        log.warning("refused %s", printable(problem))
    if not forecasters:
        raise KerbcastError(f"{folder} holds no usable bundle (*.kcb)")
    return forecasters, problems
