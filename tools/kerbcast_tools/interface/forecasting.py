"""Forecasting the days after a history."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar, Unpack

from kerbcast.bundle import bundle_bytes, load_bundle
from kerbcast.errors import KerbcastError, UsageError
from kerbcast.files import write_atomically
from kerbcast.series import SeriesId
from kerbcast_tools.interface.audience import Audience
from kerbcast_tools.interface.keywords import (
    FilePath,
    Frame,
    HistoryArgument,
    Length,
    ModelOptions,
    spelled_out,
)
from kerbcast_tools.interface.options import Options
from kerbcast_tools.interface.reading import Call, path_or_stream

if TYPE_CHECKING:
    from kerbcast_tools.ahead.origin import Loading, Origin, Training

_Result = TypeVar("_Result")
PLOT_SUFFIXES = (".png", ".html")
_SET_BY_A_BUNDLE = ("model", "holidays", "starter", "horizons", "level")
_QUANTILE_DIGITS = 12  # so that 0.1 + 0.2 names the column q0.3


@spelled_out(ModelOptions)
def forecast(
    history: HistoryArgument,
    *,
    ahead: Length = "24h",
    quantiles: Iterable[float] | float = (),
    model: str | None = None,
    bundles: FilePath | None = None,
    output: FilePath | IO[bytes] | None = None,
    plot: FilePath | None = None,
    progress: bool | Audience = False,
    **options: Unpack[ModelOptions],
) -> Frame:
    """Forecast each series of a history, with a row for each interval after its last reading.

    The columns are ``time``, ``station``, ``variable``, ``value``, the band's ``lower`` and ``upper``, ``usual``, and
    ``chance`` if any series has a limit to warn of. ``read`` and ``build`` explain the other keywords. A forecast from
    doubtful readings comes with a ``UserWarning``.

    Args:
        ahead: How far to look, up to 14 days, such as ``"7d"`` or a ``timedelta``.
        quantiles: Each adds a column. ``[0.1, 0.9]`` adds ``q0.1`` and ``q0.9``.
        bundles: A folder from ``build``. Nothing is then trained: each bundle takes in the readings that are newer.
        output: Also write the table as CSV, to this file or binary stream.
        plot: Also draw the forecasts, in this ``.png`` or ``.html`` file.

    Raises:
        IncompleteError: If a file or a series fails. Its ``result`` has the others, and those have been written.
    """
    from kerbcast.forecaster.output.outlook import check_request
    from kerbcast_tools.ahead import table
    from kerbcast_tools.ahead.job import Request, caution_of_early_ends, run_job

    with Audience.of(progress) as audience:
        given = Options.of(forecast, options, ahead=ahead, quantiles=quantiles, model=model, bundles=bundles, plot=plot)
        levels = (round(level, _QUANTILE_DIGITS) for level in given.numbers("quantiles", "0.1,0.9"))
        request = Request(given.length_s("ahead") or 86_400, tuple(dict.fromkeys(levels)))
        check_request(*request)
        call, (path, stream), picture = Call(history, given, audience), path_or_stream(output), plot_path(given)
        call.check_outputs(path, picture)
        results = from_each_origin(call, "forecasting", partial(run_job, request))
        caution_of_early_ends(results)
        for result in results:
            for caution in result.cautions:
                audience.caution(result.series, caution)
        if not results:
            return audience.finished(None)
        rows = table.outlook_table(results, request.quantiles)
        if stream:
            stream.writelines(table.local_csv(rows, given.timezone))
        elif path:
            write_atomically(path, b"".join(table.local_csv(rows, given.timezone)))
            audience.say(f"wrote {len(rows):,} rows to {path}")
        if picture:
            from kerbcast_tools.ahead.plot import MOST_SERIES, render

            write_atomically(picture, render(results, suffix := picture.suffix.lower()))
            audience.say(f"drew {min(len(results), MOST_SERIES[suffix])} of {len(results):,} series in {picture}")
        return audience.finished(call.returned(rows))


def plot_path(options: Options) -> Path | None:
    """None if no plot is wanted."""
    if (path := options.path("plot")) and path.suffix.lower() not in PLOT_SUFFIXES:
        raise UsageError(f"--plot must end in {' or '.join(PLOT_SUFFIXES)}, and {path} does not")
    return path


def from_each_origin(call: Call, doing: str, function: Callable[["Origin"], _Result]) -> list[_Result]:
    """Give ``function`` each series' history, and the way to its bundle. The results are in order of series."""
    from kerbcast_tools.ahead.origin import Origin

    source_for, results = _source_of_bundles(call.options), {}

    def origins() -> Iterator[Origin]:
        for history in call.histories():
            try:
                yield Origin(history, source_for(history.series))
            except KerbcastError as error:
                call.audience.fail(history.series, error)

    folder = call.options.path("bundles")
    with call.reading(folder, partial(_interval_of_bundle, folder)):
        for origin, result in call.run_each(doing, function, origins()):
            if isinstance(result, KerbcastError):
                call.audience.fail(origin.history.series, result)
            else:
                results[origin.history.series] = result
    return [results[series] for series in sorted(results)]


def _source_of_bundles(options: Options) -> Callable[[SeriesId], "Training | Loading"]:
    """Where each series' bundle comes from. This settles the zone too."""
    from kerbcast_tools.ahead.origin import Loading, Training

    if (folder := options.path("bundles")) is None:
        from kerbcast_tools.train.starter_file import load_starters

        recipe, starters = options.recipe(), load_starters(options.path("starter"))
        return lambda series: Training(recipe, starters[series.variable])
    if given := [name for name in _SET_BY_A_BUNDLE if name in options]:
        raise UsageError(f"--{given[0]} has no effect with --bundles, as a bundle has its own; give it to build")
    if not folder.is_dir():
        raise KerbcastError(f"{folder}: no such folder")
    options.settle("timezone", options.text("timezone") or _zone_of_bundles(folder))
    zone, limits = options.timezone, dict(options.limits())
    calendar = options.calendar() if "calendar" in options else None

    def loading(series: SeriesId) -> Loading:
        path = folder / series.file_name
        return Loading(bundle_bytes(path), str(path), zone, calendar, limits.get(series.variable))

    return loading


def _zone_of_bundles(folder: Path) -> str:
    """That of the first sound bundle. One for another zone is refused when its turn comes."""
    error = KerbcastError(f"{folder}: holds no bundle")
    for path in sorted(folder.glob("*.kcb")):
        try:
            return load_bundle(path).task.calendar.timezone
        except KerbcastError as unsound:
            error = unsound
    raise error


def _interval_of_bundle(folder: Path | None, series: SeriesId, files_interval_s: int | None) -> int | None:
    try:
        interval_s = load_bundle(folder / series.file_name).task.calendar.interval_s if folder else None
    except KerbcastError:  # reported when the series' turn comes
        return None
    return interval_s if interval_s and interval_s % (files_interval_s or 1) == 0 else None
