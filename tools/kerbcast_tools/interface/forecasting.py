"""Forecasting the days after a history, and finding the hours of them in which a lane can be closed."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated, Literal, TypeVar, Unpack

from kerbcast.bundle import bundle_bytes
from kerbcast.errors import Flag, KerbcastError, UsageError, brief, worded
from kerbcast.files import write_atomically
from kerbcast.kernels.catalogue import begin_filling_cache
from kerbcast.series import SeriesId
from kerbcast.variables import FLOW
from kerbcast_tools.ingest.hints import Remarks
from kerbcast_tools.interface import option_values as check
from kerbcast_tools.interface.option_values import FilePath, Frame, HistoryArgument, Length
from kerbcast_tools.interface.options import ModelOption, ModelOptions, Option, Options, WeatherOptions, takes
from kerbcast_tools.interface.reading import OfficeCall, zone_of_bundles
from kerbcast_tools.interface.reporter import Reporter

if TYPE_CHECKING:
    import polars as pl

    from kerbcast_tools.planning.closures import Closure
    from kerbcast_tools.planning.job import Request, Result
    from kerbcast_tools.planning.origin import Loading, Origin, Training

_Result = TypeVar("_Result")
PLOT_SUFFIXES = (".png", ".html")
_SET_BY_A_BUNDLE = ("model", "holidays", "starter", "horizons", "level")

_USUAL_DROP = 0.134  # Highway Capacity Manual, equation 10-9
_LEAST_RISK, _MOST_RISK = 0.005, 0.5  # a smaller risk would rest on a handful of paths


class OriginOptions(ModelOptions, total=False):
    """Those of whatever forecasts from the end of a history."""

    model: ModelOption
    bundles: Annotated[FilePath | None, Option("use the bundles in this folder, and train nothing", check.path, "DIR")]


class _PlanningOptions(WeatherOptions, OriginOptions, total=False):
    output: Annotated[
        FilePath | IO[bytes] | None, Option("write the table here, as CSV", check.path_or_stream, "FILE.csv")
    ]
    report: Annotated[FilePath | None, Option("also write one page for a manager", check.path, "FILE.html")]


class ForecastOptions(_PlanningOptions, total=False):
    """Those of ``forecast``."""

    ahead: Annotated[Length, Option("how far to look, up to 14 days", check.length_s, "LENGTH", "7d", "24h")]
    quantiles: Annotated[Iterable[float] | float, Option("each adds a column", check.quantiles, "LIST", "0.1,0.9", ())]
    per: Annotated[
        Literal["interval", "day"] | None,
        Option("day gives each day's total or mean, and its peak", check.text, choices=("interval", "day")),
    ]
    plot: Annotated[FilePath | None, Option("also draw the forecasts, as .png or .html", check.path, "FILE")]


@takes(ForecastOptions)
def forecast(
    history: HistoryArgument, *, progress: bool | Reporter = False, **options: Unpack[ForecastOptions]
) -> Frame:
    """Forecast each series of a history, with a row for each interval after its last reading.

    The columns are ``time``, ``station``, ``variable``, ``value``, the band's ``lower`` and ``upper``, ``usual``, and
    ``chance`` if any series has a limit to warn of. There is a column ``known`` if some rows are for times that have
    never been read. ``quantiles=[0.1, 0.9]`` adds ``q0.1`` and ``q0.9``. With ``per="day"`` there is a row for each
    local day instead, with ``peak_hour`` and ``peak_value``.

    With ``bundles``, each takes in the readings that are newer than it. ``read`` explains ``history`` and ``progress``.
    A forecast that should be taken with care comes with a ``UserWarning``.

    Raises:
        IncompleteError: If a file or a series fails. Its ``result`` has the others, and those have been written.
    """
    from kerbcast_tools.planning import table
    from kerbcast_tools.planning.job import Request

    with Reporter.of(progress) as reporter:
        given = Options(ForecastOptions, options, "forecast")
        levels, is_daily, picture = given["quantiles"], given["per"] == "day", given["plot"]
        if picture and picture.suffix.lower() not in PLOT_SUFFIXES:
            raise UsageError(Flag("plot"), f" must end in {' or '.join(PLOT_SUFFIXES)}, and {picture} does not")
        pages = [given["report"]] if given["report"] else []
        if picture and picture.suffix.lower() == ".html":
            pages, picture = [*pages, picture], None
        request = Request(given["ahead"], levels, wants_days=is_daily or bool(pages))
        call = OfficeCall(history, given, reporter)
        call.check_outputs(given["output"], picture, *pages)
        if not (results := results_of(call, "forecasting", request)):
            return reporter.finished(None)
        rows = (table.day_table if is_daily else table.outlook_table)(results, levels)
        write_rows(call, rows)
        for page in pages:
            write_page(call, results, page)
        if picture:
            from kerbcast_tools.planning.plot import MOST_IN_A_PICTURE, render

            write_atomically(picture, render(results))
            reporter.say(f"drew {min(len(results), MOST_IN_A_PICTURE)} of {len(results):,} series in {picture}")
        return reporter.finished(call.returned(rows))


def results_of(
    call: OfficeCall, doing: str, request: "Request", is_wanted: Callable[[SeriesId], bool] = lambda series: True
) -> list["Result"]:
    """Forecast each series, with the call's weather, and tell the reporter what was learned and what to beware of."""
    from kerbcast.forecaster.output.outlook import check_request
    from kerbcast_tools.planning.job import caution_of_early_ends, run_job

    check_request(request.ahead_s, request.quantiles)
    _settle_zone(call.options)
    request = request._replace(weather=call.options.weather(call.reporter))
    results = from_each_origin(call, doing, partial(run_job, request), is_wanted)
    caution_of_early_ends(results, call.others_end)
    for result in results:
        result.cautions.extend(call.remarks.get(result.series, Remarks()).doubts)
        if result.of_weather:
            call.reporter.say(f"{result.series}: {result.of_weather}")
        for caution in result.cautions:
            call.reporter.caution(result.series, caution)
    return results


def write_rows(call: OfficeCall, rows: "pl.DataFrame") -> None:
    """As CSV in local time, if there is an output."""
    from kerbcast_tools.planning.table import local_csv

    if isinstance(output := call.options["output"], Path):
        write_atomically(output, b"".join(local_csv(rows, call.options.timezone)))
        call.reporter.say(f"wrote {len(rows):,} rows to {output}")
    elif output:
        output.writelines(local_csv(rows, call.options.timezone))


def write_page(call: OfficeCall, results: list["Result"], path: Path) -> None:
    """The page for a manager. It names what failed too, as its reader does not see the terminal."""
    from kerbcast_tools.planning.page import render

    hint = call.options.hint_of_regions()
    cautions = [*([worded(hint)] if hint else []), *call.reporter.failures, *call.remarks[None].doubts]
    notes = {series: remarks.notes for series, remarks in call.remarks.items()}
    write_atomically(path, render(results, cautions, notes).encode())
    call.reporter.say(f"wrote {path}")


def from_each_origin(
    call: OfficeCall,
    doing: str,
    function: Callable[["Origin"], _Result],
    is_wanted: Callable[[SeriesId], bool] = lambda series: True,
) -> list[_Result]:
    """Give ``function`` each series' history, and the way to its bundle. The results are in order of series."""
    from kerbcast_tools.planning.origin import Origin

    begin_filling_cache(for_training=call.options["bundles"] is None)
    source_for, results = _source_of_bundles(call.options), {}

    def origins() -> Iterator[Origin]:
        for history in (each for each in call.histories() if is_wanted(each.series)):
            try:
                yield Origin(history, source_for(history.series))
            except KerbcastError as error:
                call.reporter.fail(history.series, error.args)

    with call.reading(call.options["bundles"]):
        call.others_end = call.end_of_those_left_out()
        for origin, result in call.run_each(doing, function, origins()):
            if isinstance(result, KerbcastError):
                call.reporter.fail(origin.history.series, result.args)
            else:
                results[origin.history.series] = result
    return [results[series] for series in sorted(results)]


def _source_of_bundles(options: Options) -> Callable[[SeriesId], "Training | Loading"]:
    """Where each series' bundle comes from."""
    from kerbcast_tools.planning.origin import Loading, Training

    if (folder := options["bundles"]) is None:
        from kerbcast_tools.train.starter_file import load_starters

        recipe, starters = options.recipe(options["model"]), load_starters(options["starter"])
        return lambda series: Training(recipe, starters[series.variable])
    if given := [name for name in _SET_BY_A_BUNDLE if name in options]:
        raise UsageError(
            Flag(given[0]), " has no effect with ", Flag("bundles"), ", as a bundle has its own; give it to build"
        )
    _settle_zone(options)
    zone, limits = options.timezone, dict(options.limits())
    calendar = options.calendar() if "calendar" in options else None

    def loading(series: SeriesId) -> Loading:
        path = folder / series.file_name
        return Loading(bundle_bytes(path), str(path), zone, calendar, limits.get(series.variable))

    return loading


def _settle_zone(options: Options) -> None:
    """With a folder of bundles, the zone need not be given."""
    if folder := options["bundles"]:
        if not folder.is_dir():
            raise KerbcastError(f"{folder}: no such folder")
        options.checked["timezone"] = options["timezone"] or zone_of_bundles(folder)


class _ClosureOptions(_PlanningOptions, total=False):
    at_least: Annotated[Length, Option("the shortest window that is of use", check.length_s, "LENGTH", default="1h")]
    risk: Annotated[
        float,
        Option(
            "the largest chance of a queue in a window",
            partial(check.number, low=_LEAST_RISK, high=_MOST_RISK),
            default=0.05,
        ),
    ]
    max_delay: Annotated[
        Length | None, Option("put up with a queue, if nobody waits longer than this", check.length_s, "LENGTH", "5m")
    ]
    max_queue: Annotated[
        str | None, Option("put up with a queue, if it is no longer than this", check.distance_km, "DISTANCE", "0.75mi")
    ]
    queue_lanes: Annotated[
        int | None,
        Option("the lanes that a queue stands in (else 2); the table then has its length and cost", check.count, "N"),
    ]
    capacity_drop: Annotated[
        float,
        Option(
            "the share of the capacity that is lost once a queue has formed",
            partial(check.number, low=0, high=0.5),
            "SHARE",
            default=_USUAL_DROP,
        ),
    ]
    lorries: Annotated[
        float | None,
        Option(
            "the share of lorries, each counted as two cars against the capacity",
            partial(check.number, low=0, high=1),
            "SHARE",
            0.12,
        ),
    ]
    ahead: Annotated[Length, Option("how far to look, up to 14 days", check.length_s, "LENGTH", default="7d")]


class ClosureOptions(_ClosureOptions):
    """Those of ``closures``. The one here must be given."""

    capacity: Annotated[
        float | Mapping[str | int, float] | Iterable[str],
        Option(
            "vehicles an hour in the lanes that stay open: one number, or one for each station",
            check.capacities,
            "[STATION=]N",
            ("S61", 1500),
            repeats=True,
        ),
    ]


@takes(ClosureOptions)
def closures(
    history: HistoryArgument, *, progress: bool | Reporter = False, **options: Unpack[ClosureOptions]
) -> Frame:
    """List the windows in which the lanes that stay open carry a station's traffic. Only flows are used.

    Each row has ``station``, ``start``, ``end``, ``hours`` and the window's own ``risk``. Then come its longest
    ``queue`` in vehicles and the ``delay_min`` at its back, each also for the bad case, and the same four if the works
    overrun by one hour or two. ``queue_lanes`` or ``max_queue`` adds ``queue_km`` and ``vehicle_hours`` in the same
    way. Lanes are added up, unless ``capacity`` or ``only`` names one.

    A station with no window has no rows, and gives a ``UserWarning`` that says what came
    nearest. The bad case is passed half as often as ``risk``. ``read`` explains ``history`` and ``progress``.

    Raises:
        IncompleteError: If a file or a station fails. Its ``result`` has the others, and those have been written.
    """
    from kerbcast_tools.planning.closures import Closure
    from kerbcast_tools.planning.job import Request
    from kerbcast_tools.planning.sentences import of_no_window, of_windows
    from kerbcast_tools.planning.table import window_table

    with Reporter.of(progress) as reporter:
        given = Options(ClosureOptions, options, "closures")
        capacities, ahead_s, page = given["capacity"], given["ahead"], given["report"]
        if given["at_least"] > ahead_s:
            raise UsageError(Flag("at_least"), " is longer than ", Flag("ahead"), ", so no window could be found")
        terms = {"max_delay_s": given["max_delay"], "drop": given["capacity_drop"], "max_queue_km": given["max_queue"]}
        terms |= {name: given[name] for name in ("queue_lanes", "lorries")}
        shared = Closure(0, given["at_least"], given["risk"], **{name: each for name, each in terms.items() if each})
        if "add_lanes" not in given:
            given.checked["add_lanes"] = True
        call = OfficeCall(history, given, reporter)
        call.named_stations = capacities.keys()
        call.check_outputs(given["output"], page)
        request = Request(ahead_s, closure_of=partial(_closure_of, shared, capacities))
        results = results_of(call, "planning", request, lambda series: series.variable == FLOW.name)
        counted = {series.station for series in call.series if series.variable == FLOW.name}
        if call.series and not counted:
            raise KerbcastError("the history has no flows, and a closure is planned from counts of vehicles")
        for station in sorted(capacities.keys() - counted - {""}):
            reporter.caution(None, (Flag("capacity"), f" names {brief(station)}, which is not a station with flows"))
        if not results:
            return reporter.finished(None)
        for result in results:
            if result.plan and result.plan.windows:
                reporter.say(f"{result.series}: {' '.join(of_windows(result, result.plan))}")
            elif result.plan:
                reporter.caution(result.series, " ".join(of_no_window(result, result.plan)))
        write_rows(call, rows := window_table(results, bool(given["queue_lanes"] or given["max_queue"])))
        if page:
            write_page(call, results, page)
        return reporter.finished(call.returned(rows))


def _closure_of(shared: "Closure", capacities: Mapping[str, float], station: str) -> "Closure":
    if (capacity := capacities.get(station, capacities.get(""))) is None:
        raise KerbcastError(
            Flag("capacity"), " gives none for this station; add one for it, or pick the others with ", Flag("only")
        )
    return shared._replace(capacity=capacity)
