"""Building a folder of bundles: skipping what is unchanged, writing whole files only, and keeping the index."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from kerbcast.bundle import Bundle, load_bundle, read_bundle
from kerbcast.csv_files import csv_lines
from kerbcast.errors import BundleError, KerbcastError, Sentence, worded
from kerbcast.files import write_atomically
from kerbcast.series import SeriesId
from kerbcast_tools.history import History
from kerbcast_tools.train.rebuilding import Comparison, compare, start_of_comparison
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.starter_file import Starter, packaged_starters
from kerbcast_tools.train.workers import builder_digest, run_jobs

INDEX = "index.csv"
_COLUMNS = (
    *("station", "variable", "file", "bundle", "model", "interval_s", "first", "last", "days", "missing_share"),
    *("validation_mae", "naive_mae", "bytes", "error"),
)
_ABANDONED_S = 60


class Job(NamedTuple):
    """One series to build. ``stamp`` is a digest of its input, its settings and the code that builds it."""

    history: History
    recipe: Recipe
    stamp: str
    starter: Starter
    earlier: bytes = b""  # the bundle that it is to replace, if there is one


class Outcome(NamedTuple):
    """How one series' build ended."""

    series: SeriesId
    row: dict[str, Any] | None  # its line of the index
    note: Sentence  # what went wrong, or was kept out, or that nothing had changed
    content: bytes = b""  # of its bundle, if that was written to no folder
    comparison: Comparison | None = None  # with the bundle that it has replaced


def build_job(job: Job) -> tuple[bytes, Comparison | None]:
    """To compare it fairly with the earlier bundle, a second one is built without the last days."""
    from kerbcast_tools.train.assemble import train_bundle  # only where the work is done: it takes a second

    history, recipe, stamp, starter, earlier_content = job
    content, name = train_bundle(history, recipe, stamp, starter), history.series.file_name
    with suppress(KerbcastError):  # the earlier bundle does not run, or the shorter history is too short
        if earlier_content and (start := start_of_comparison(earlier := read_bundle(earlier_content, name), history)):
            trial = read_bundle(train_bundle(history.between(0, start), recipe, starter=starter), name)
            return content, compare(earlier, trial, history, start)
    return content, None


def _row(bundle: Bundle, file: str) -> dict[str, Any]:
    about = bundle.parts["about"].settings
    row = {**about, **bundle.task.series._asdict(), "file": file, "bundle": bundle.id, "bytes": bundle.size}
    row |= {"interval_s": bundle.task.calendar.interval_s}
    return row | {"validation_mae": about["validation"]["mae"], "naive_mae": about["validation"]["naive_mae"]}


def index_row(path: Path) -> dict[str, Any] | None:
    """A bundle's line of the index; None if there is no sound bundle there."""
    try:
        return _row(load_bundle(path), path.name)
    except (BundleError, KeyError, TypeError):
        return None


def make_job(history: History, recipe: Recipe, starter: Starter | None = None) -> Job:
    """With no starter, it takes the packaged one."""
    starter = starter or packaged_starters()[history.series.variable]
    stamp = hashlib.sha256(f"{history.digest()} {recipe} {builder_digest()} {starter.id}".encode()).hexdigest()
    return Job(history, recipe, stamp, starter)


def build_fleet(
    jobs: Iterable[Job], folder: Path | None, cores: int, scheduler: str | None = None, force: bool = False
) -> Iterator[Outcome]:
    """Write each job's bundle into the folder, unless the one there has the same stamp. With none, hand it back."""
    if folder:
        _make_ready(folder)
    unchanged: list[Outcome] = []

    def changed_jobs() -> Iterator[Job]:
        for job in jobs:
            row = None if force or not folder else index_row(folder / job.history.series.file_name)
            if row and row.get("stamp") == job.stamp:
                unchanged.append(Outcome(job.history.series, row, "unchanged"))
            else:
                yield job

    for job, result in run_jobs(build_job, changed_jobs(), cores, scheduler):
        yield from unchanged
        unchanged.clear()
        series = job.history.series
        if isinstance(result, KerbcastError):
            yield Outcome(series, None, result.args)
            continue
        content, comparison = result
        if folder:
            try:
                write_atomically(folder / series.file_name, content)
            except OSError as error:
                yield Outcome(series, None, f"{folder / series.file_name}: {error.strerror}")
                continue
        row = _row(read_bundle(content, series.file_name), series.file_name)
        kept_out = ", ".join(
            f"{count:,} {cause.replace('_', ' ')}" for cause, count in row["kept_out"].items() if count
        )
        changes = ", ".join(f"x{change['ratio']:.2f} on {change['since'][:10]}" for change in row.get("changes", []))
        notes = (kept_out and f"kept out: {kept_out}", changes and f"changes of regime: {changes}")
        yield Outcome(series, row, "; ".join(filter(None, notes)), b"" if folder else content, comparison)
    yield from unchanged


def _make_ready(folder: Path) -> None:
    """Make the folder, or clear it of the parts of files that an interrupted build left."""
    folder.mkdir(parents=True, exist_ok=True)
    for draft in folder.glob(".*.part"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_S:
                draft.unlink()


def write_index(folder: Path, outcomes: list[Outcome]) -> None:
    """Every bundle in the folder, whichever build made it, and this build's failures."""
    folder.mkdir(parents=True, exist_ok=True)
    known = {outcome.row["file"]: outcome.row for outcome in outcomes if outcome.row}
    found = (known.get(path.name) or index_row(path) for path in folder.glob("*.kcb"))
    rows = {SeriesId(row["station"], row["variable"]): row for row in found if row}
    for series, row, note, *_ in outcomes:
        if row is None:
            rows[series] = rows.get(series, series._asdict()) | {"error": worded(note)}
    cells = (map(row.get, _COLUMNS) for _, row in sorted(rows.items()))
    write_atomically(folder / INDEX, csv_lines([_COLUMNS, *cells], float_format="").encode())
