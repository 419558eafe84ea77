"""Forecast up to 14 days ahead from history files, as a table with a row for each interval.

With --bundles nothing is trained: each series' bundle takes in the readings that are newer than it.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from kerbcast.clock import parse_duration
from kerbcast.errors import KerbcastError, UsageError, brief
from kerbcast.series import SeriesId
from kerbcast_tools.commands import flags

if TYPE_CHECKING:
    from kerbcast_tools.ahead.job import Job, Loading, Result, Training

_PLOT_SUFFIXES = (".png", ".html")
_SET_BY_A_BUNDLE = ("model", "holidays", "starter", "horizons", "level")


class Forecasts(NamedTuple):
    """The series that were forecast, in order of name, and what went wrong with the rest."""

    results: list["Result"]
    quantiles: tuple[float, ...]
    failures: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", nargs="+", metavar="FILE", help="files, folders or globs")
    parser.add_argument("--ahead", default="24h", metavar="LENGTH", help="such as 6h or 7d (default: %(default)s)")
    parser.add_argument("--quantiles", default="", metavar="LIST", help="such as 0.1,0.9; each adds a column")
    parser.add_argument("--bundles", type=Path, metavar="DIR", help="use these bundles, and train nothing")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.csv", help="write here instead of to standard output"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the forecasts, as .png or .html")
    parser.add_argument("--model", metavar="NAME", help=flags.MODEL_HELP)
    flags.add_recipe_flags(parser)
    flags.add_worker_flags(parser)
    flags.add_reading_flags(parser, zone_required=False)


def _read_quantiles(text: str) -> tuple[float, ...]:
    try:
        return tuple(dict.fromkeys(float(level) for level in text.split(",") if level.strip()))
    except ValueError:
        raise UsageError(f"--quantiles takes numbers such as 0.1,0.9, not {brief(text)}") from None


def _zone_of_bundles(folder: Path) -> str:
    """That of the first sound bundle. One for another zone is refused when its turn comes."""
    from kerbcast.bundle import load_bundle

    error = KerbcastError(f"{folder}: holds no bundle")
    for path in sorted(folder.glob("*.kcb")):
        try:
            return load_bundle(path).task.calendar.timezone
        except KerbcastError as unsound:
            error = unsound
    raise error


def _source_of_bundles(arguments: argparse.Namespace) -> Callable[[SeriesId], "Training | Loading"]:
    """Where each series' bundle comes from. This settles the zone too."""
    from kerbcast.bundle import bundle_bytes
    from kerbcast_tools.ahead.job import Loading, Training

    if folder := arguments.bundles:
        if given := [name for name in _SET_BY_A_BUNDLE if getattr(arguments, name) is not None]:
            raise UsageError(f"--{given[0]} has no effect with --bundles, as a bundle has its own; give it to build")
        if not folder.is_dir():
            raise KerbcastError(f"{folder}: no such folder")
        zone = arguments.timezone = arguments.timezone or _zone_of_bundles(folder)
        calendar = flags.read_calendar(arguments) if arguments.calendar else None
        limits = dict(flags.read_limits(arguments))

        def loading(series: SeriesId) -> Loading:
            path = folder / series.file_name
            return Loading(bundle_bytes(path), str(path), zone, calendar, limits.get(series.variable))

        return loading
    from kerbcast_tools.train.starter_file import load_starters

    if not arguments.timezone:
        raise UsageError("give the stations' zone, as in --timezone Europe/London")
    recipe, starters = flags.read_recipe(arguments, arguments.model or "auto"), load_starters(arguments.starter)
    return lambda series: Training(recipe, starters[series.variable])


def _interval_of_bundle(folder: Path | None, series: SeriesId, files_interval_s: int | None) -> int | None:
    from kerbcast.bundle import load_bundle

    try:
        interval_s = load_bundle(folder / series.file_name).task.calendar.interval_s if folder else None
    except KerbcastError:  # reported when the series' turn comes
        return None
    return interval_s if interval_s and interval_s % (files_interval_s or 1) == 0 else None


def forecast_all(arguments: argparse.Namespace, say: Callable[[str], None]) -> Forecasts:
    from functools import partial

    from kerbcast.forecaster.output.outlook import check_request
    from kerbcast_tools import terminal
    from kerbcast_tools.ahead.job import Job, caution_of_early_ends, run_job
    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.train.workers import run_jobs

    ahead_s, quantiles = parse_duration(arguments.ahead), _read_quantiles(arguments.quantiles)
    check_request(ahead_s, quantiles)
    source_for, results, failures = _source_of_bundles(arguments), [], []

    def fail(series: SeriesId, error: KerbcastError) -> None:
        failures.append(f"{series}: {error}")
        say(f"error: {failures[-1]}")

    def jobs() -> Iterator["Job"]:
        for history in reader.histories():
            try:
                yield Job(history, source_for(history.series), ahead_s, quantiles)
            except KerbcastError as error:
                fail(history.series, error)

    interval_for = partial(_interval_of_bundle, arguments.bundles)
    with (
        HistoryReader(arguments.history, flags.read_hints(arguments), say, interval_for=interval_for) as reader,
        terminal.progress_bar() as bar,
    ):
        finished = run_jobs(run_job, jobs(), min(arguments.jobs, len(reader.series)), arguments.scheduler)
        for job, result in bar.track(finished, len(reader.series), description="forecasting"):
            if isinstance(result, KerbcastError):
                fail(job.history.series, result)
            else:
                results.append(result)
    caution_of_early_ends(results)
    failures = reader.failures + failures or ([] if results else ["no series was found"])
    return Forecasts(sorted(results, key=lambda result: result.series), quantiles, failures)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.files import write_atomically
    from kerbcast_tools.ahead.table import csv_pieces

    if arguments.plot and arguments.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"--plot {arguments.plot} must end in {' or '.join(_PLOT_SUFFIXES)}")
    flags.check_outputs([arguments.output, arguments.plot], arguments.history)
    results, quantiles, failures = forecast_all(arguments, flags.say)
    for result in results:
        for caution in result.cautions:
            flags.say(f"warning: {result.series}: {caution}")
    pieces = (piece.encode() for piece in csv_pieces(results, quantiles))
    if not arguments.output:
        sys.stdout.buffer.writelines(pieces)
    elif results:
        write_atomically(arguments.output, b"".join(pieces))
        flags.say(f"wrote {sum(len(result.outlook.times) for result in results):,} rows to {arguments.output}")
    if arguments.plot and results:
        from kerbcast_tools.ahead.plot import MOST_SERIES, render

        suffix = arguments.plot.suffix.lower()
        write_atomically(arguments.plot, render(results, suffix))
        flags.say(f"drew {min(len(results), MOST_SERIES[suffix])} of {len(results):,} series in {arguments.plot}")
    return 1 if failures else 0
