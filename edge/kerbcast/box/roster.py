"""The series that one process serves: loading their bundles, and routing samples to them."""

from collections.abc import Iterator
from pathlib import Path

from kerbcast.box.faults import Refusals, log
from kerbcast.bundle import Bundle, load_bundle
from kerbcast.errors import BundleError, KerbcastError, ReadingError, brief
from kerbcast.forecaster import Message, SeriesMachine
from kerbcast.reading import Sample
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


def serve(
    machines: dict[SeriesId, SeriesMachine], samples: list[tuple[SeriesId, Sample]], where: str, refusals: Refusals
) -> Iterator[tuple[SeriesMachine, Sample, list[Message]]]:
    """Each sample that changed its series, with its messages. One refused variable does not hold back another."""
    if samples and not any(series in machines for series, _ in samples):
        names = ", ".join(dict.fromkeys(series.variable for series, _ in samples))
        refusals.add(
            where, ReadingError(f"no bundle for {names} at station {brief(samples[0][0].station)}", "no_bundle")
        )
    for series, sample in samples:
        if machine := machines.get(series):
            before = machine.changes
            try:
                messages = machine.take(sample)
            except ReadingError as error:
                refusals.add(where, error)
                continue
            if machine.changes != before:
                yield machine, sample, messages


def load_machines(folder: Path) -> tuple[dict[SeriesId, SeriesMachine], list[str]]:
    """A machine for each sound bundle, with no saved state; and the refusals, which are also logged."""
    machines, problems = {}, list[str]()
    for bundle in scan_bundles(folder, problems):
        try:
            machines[bundle.task.series] = SeriesMachine(bundle)
        except BundleError as error:
            problems.append(str(error))
    for problem in problems:
        log.warning("refused %s", printable(problem))
    if not machines:
        raise KerbcastError(f"{folder} holds no usable bundle (*.kcb)")
    return machines, problems
