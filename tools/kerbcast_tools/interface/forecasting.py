"""Forecasting the days after a history, and finding the hours of them in which a lane can be closed."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal, TypeVar, Unpack

from kerbcast.bundle import bundle_bytes, load_bundle
from kerbcast.clock import HOUR_S
from kerbcast.errors import KerbcastError, UsageError, brief
from kerbcast.files import write_atomically
from kerbcast.series import SeriesId
from kerbcast.variables import FLOW
from kerbcast_tools.interface.audience import Audience
from kerbcast_tools.interface.keywords import (
    AnyFrame,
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
    import polars as pl

    from kerbcast_tools.planning.closures import Closure
    from kerbcast_tools.planning.job import Request, Result
    from kerbcast_tools.planning.origin import Loading, Origin, Training

_Result = TypeVar("_Result")
PLOT_SUFFIXES = (".png", ".html")
_SET_BY_A_BUNDLE = ("model", "holidays", "starter", "horizons", "level")
_QUANTILE_DIGITS = 12  # so that 0.1 + 0.2 names the column q0.3

_LEAST_RISK, _MOST_RISK = 0.005, 0.5  # a smaller risk would rest on a handful of paths


@spelled_out(ModelOptions)
def forecast(
    history: HistoryArgument,
    *,
    ahead: Length = "24h",
    quantiles: Iterable[float] | float = (),
    per: Literal["interval", "day"] | None = None,
    weather: FilePath | AnyFrame | None = None,
    model: str | None = None,
    bundles: FilePath | None = None,
    output: FilePath | IO[bytes] | None = None,
    plot: FilePath | None = None,
    report: FilePath | None = None,
    progress: bool | Audience = False,
    **options: Unpack[ModelOptions],
) -> Frame:
    """Forecast each series of a history, with a row for each interval after its last reading.

    The columns are ``time``, ``station``, ``variable``, ``value``, the band's ``lower`` and ``upper``, ``usual``, and
    ``chance`` if any series has a limit to warn of. There is a column ``known`` if some rows are for times that have
    never been read. ``read`` and ``build`` explain the other keywords. A forecast that should be taken with care comes
    with a ``UserWarning``.

    Args:
        ahead: How far to look, up to 14 days, such as ``"7d"`` or a ``timedelta``.
        quantiles: Each adds a column. ``[0.1, 0.9]`` adds ``q0.1`` and ``q0.9``.
        per: ``"day"`` gives a row for each local day instead, with its total or mean, ``peak_hour`` and ``peak_value``.
        weather: A file or a frame with ``time`` and columns of numbers, for the history and the days ahead.
        bundles: A folder from ``build``. Nothing is then trained: each bundle takes in the readings that are newer.
        output: Also write the table as CSV, to this file or binary stream.
        plot: Also draw the forecasts, in this ``.png`` or ``.html`` file.
        report: Also write one HTML page for a manager, with sentences, a table and a chart.

    Raises:
        IncompleteError: If a file or a series fails. Its ``result`` has the others, and those have been written.
    """
    from kerbcast_tools.planning import table
    from kerbcast_tools.planning.job import Request

    with Audience.of(progress) as audience:
        own = {"ahead": ahead, "quantiles": quantiles, "per": per, "weather": weather, "model": model}
        given = Options.of(forecast, options, bundles=bundles, plot=plot, report=report, **own)
        levels = tuple(dict.fromkeys(round(each, _QUANTILE_DIGITS) for each in given.numbers("quantiles", "0.1,0.9")))
        is_daily, picture = given.text("per", ("interval", "day")) == "day", plot_path(given)
        pages = [each for each in (given.path("report"), picture) if each and (each != picture or is_page(each))]
        request = Request(given.length_s("ahead") or 86_400, levels, wants_days=is_daily or bool(pages))
        call = Call(history, given, audience)
        call.check_outputs(path_or_stream(output)[0], picture, *pages)
        if not (results := results_of(call, "forecasting", request)):
            return audience.finished(None)
        rows = (table.day_table if is_daily else table.outlook_table)(results, levels)
        write_rows(call, rows, output)
        for page in pages:
            write_page(call, results, page)
        if picture and not is_page(picture):
            from kerbcast_tools.planning.plot import MOST_IN_A_PICTURE, render

            write_atomically(picture, render(results))
            audience.say(f"drew {min(len(results), MOST_IN_A_PICTURE)} of {len(results):,} series in {picture}")
        return audience.finished(call.returned(rows))


def is_page(path: Path) -> bool:
    return path.suffix.lower() == ".html"


def results_of(
    call: Call, doing: str, request: "Request", is_wanted: Callable[[SeriesId], bool] = lambda series: True
) -> list["Result"]:
    """Forecast each series, with the call's weather, and tell the audience what was learned and what to beware of."""
    from kerbcast.forecaster.output.outlook import check_request
    from kerbcast_tools.planning.job import caution_of_early_ends, run_job

    check_request(request.ahead_s, request.quantiles)
    _settle_zone(call.options)
    request = request._replace(weather=call.options.weather(call.audience.say))
    results = from_each_origin(call, doing, partial(run_job, request), is_wanted)
    caution_of_early_ends(results)
    for result in results:
        if result.of_weather:
            call.audience.say(f"{result.series}: {result.of_weather}")
        for caution in result.cautions:
            call.audience.caution(result.series, caution)
    return results


def write_rows(call: Call, rows: "pl.DataFrame", output: FilePath | IO[bytes] | None) -> None:
    """As CSV in local time, if there is an output."""
    from kerbcast_tools.planning.table import local_csv

    path, stream = path_or_stream(output)
    if stream:
        stream.writelines(local_csv(rows, call.options.timezone))
    elif path:
        write_atomically(path, b"".join(local_csv(rows, call.options.timezone)))
        call.audience.say(f"wrote {len(rows):,} rows to {path}")


def write_page(call: Call, results: list["Result"], path: Path) -> None:
    """The page for a manager. It names what failed too, as its reader does not see the terminal."""
    from kerbcast_tools.planning.page import render

    hint = call.options.hint_of_regions()
    write_atomically(path, render(results, ([hint] if hint else []) + call.audience.failures).encode())
    call.audience.say(f"wrote {path}")


def plot_path(options: Options) -> Path | None:
    """None if no plot is wanted."""
    if (path := options.path("plot")) and path.suffix.lower() not in PLOT_SUFFIXES:
        raise UsageError(f"--plot must end in {' or '.join(PLOT_SUFFIXES)}, and {path} does not")
    return path


def from_each_origin(
    call: Call,
    doing: str,
    function: Callable[["Origin"], _Result],
    is_wanted: Callable[[SeriesId], bool] = lambda series: True,
) -> list[_Result]:
    """Give ``function`` each series' history, and the way to its bundle. The results are in order of series."""
    from kerbcast_tools.planning.origin import Origin

    source_for, results = _source_of_bundles(call.options), {}

    def origins() -> Iterator[Origin]:
        for history in (each for each in call.histories() if is_wanted(each.series)):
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
    """Where each series' bundle comes from."""
    from kerbcast_tools.planning.origin import Loading, Training

    if (folder := options.path("bundles")) is None:
        from kerbcast_tools.train.starter_file import load_starters

        recipe, starters = options.recipe(), load_starters(options.path("starter"))
        return lambda series: Training(recipe, starters[series.variable])
    if given := [name for name in _SET_BY_A_BUNDLE if name in options]:
        raise UsageError(f"--{given[0]} has no effect with --bundles, as a bundle has its own; give it to build")
    _settle_zone(options)
    zone, limits = options.timezone, dict(options.limits())
    calendar = options.calendar() if "calendar" in options else None

    def loading(series: SeriesId) -> Loading:
        path = folder / series.file_name
        return Loading(bundle_bytes(path), str(path), zone, calendar, limits.get(series.variable))

    return loading


def _settle_zone(options: Options) -> None:
    """With a folder of bundles, the zone need not be given."""
    if folder := options.path("bundles"):
        if not folder.is_dir():
            raise KerbcastError(f"{folder}: no such folder")
        options.settle("timezone", options.text("timezone") or _zone_of_bundles(folder))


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


@spelled_out(ModelOptions)
def closures(
    history: HistoryArgument,
    *,
    capacity: float | Mapping[str | int, float] | Iterable[str],
    at_least: Length = "1h",
    risk: float = 0.05,
    max_delay: Length | None = None,
    ahead: Length = "7d",
    weather: FilePath | AnyFrame | None = None,
    model: str | None = None,
    bundles: FilePath | None = None,
    output: FilePath | IO[bytes] | None = None,
    report: FilePath | None = None,
    progress: bool | Audience = False,
    **options: Unpack[ModelOptions],
) -> Frame:
    """List the windows in which the lanes that stay open carry a station's traffic. Only flows are used.

    Each row has ``station``, ``start``, ``end``, ``hours`` and the window's own ``risk``. Then come its longest
    ``queue`` in vehicles and the ``delay_min`` at its back, each also for the bad case, and the same four if the works
    overrun by one hour or two. A station with no window has no rows, and gives a ``UserWarning`` that says what came
    nearest. ``forecast`` explains the other keywords.

    Args:
        capacity: The vehicles an hour that the open lanes carry: one number, or one for each station.
        at_least: The shortest window that is of use.
        risk: The largest chance that a window may have of a queue. The bad case is passed half as often.
        max_delay: Put up with a queue, as long as nobody waits longer than this.
        ahead: How far to look, up to 14 days.
        output: Also write the table as CSV, to this file or binary stream.
        report: Also write one HTML page for a manager.

    Raises:
        IncompleteError: If a file or a station fails. Its ``result`` has the others, and those have been written.
    """
    from kerbcast_tools.planning.closures import Closure
    from kerbcast_tools.planning.job import Request
    from kerbcast_tools.planning.sentences import of_no_window, of_windows
    from kerbcast_tools.planning.table import window_table

    with Audience.of(progress) as audience:
        own = {"capacity": capacity, "at_least": at_least, "risk": risk, "max_delay": max_delay, "ahead": ahead}
        given = Options.of(closures, options, weather=weather, model=model, bundles=bundles, report=report, **own)
        capacities, ahead_s, page = given.capacities(), given.length_s("ahead") or 0, given.path("report")
        at_least_s, chance = given.length_s("at_least") or HOUR_S, given.number("risk", _LEAST_RISK, _MOST_RISK)
        if at_least_s > ahead_s:
            raise UsageError("--at-least is longer than --ahead, so no window could be found")
        shared = Closure(0, at_least_s, chance or 0.05, given.length_s("max_delay") or 0)
        call = Call(history, given, audience)
        call.check_outputs(path_or_stream(output)[0], page)
        request = Request(ahead_s, closure_of=partial(_closure_of, shared, capacities))
        results = results_of(call, "planning", request, lambda series: series.variable == FLOW.name)
        counted = {series.station for series in call.series if series.variable == FLOW.name}
        if call.series and not counted:
            raise KerbcastError("the history has no flows, and a closure is planned from counts of vehicles")
        for station in sorted(capacities.keys() - counted - {""}):
            audience.caution(None, f"--capacity names {brief(station)}, which is not a station with flows")
        if not results:
            return audience.finished(None)
        for result in results:
            if result.plan and result.plan.windows:
                audience.say(f"{result.series}: {' '.join(of_windows(result, result.plan))}")
            elif result.plan:
                audience.caution(result.series, " ".join(of_no_window(result, result.plan)))
        write_rows(call, rows := window_table(results), output)
        if page:
            write_page(call, results, page)
        return audience.finished(call.returned(rows))


def _closure_of(shared: "Closure", capacities: Mapping[str, float], station: str) -> "Closure":
    if (capacity := capacities.get(station, capacities.get(""))) is None:
        raise KerbcastError("--capacity gives none for this station; add one for it, or pick the others with --only")
    return shared._replace(capacity=capacity)
