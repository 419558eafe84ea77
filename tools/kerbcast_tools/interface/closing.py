"""Finding the hours in which a lane can be closed."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import IO, TYPE_CHECKING, Unpack

from kerbcast.clock import HOUR_S
from kerbcast.errors import KerbcastError, UsageError, brief
from kerbcast.variables import FLOW
from kerbcast_tools.interface.audience import Audience
from kerbcast_tools.interface.forecasting import results_of, write_page, write_rows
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
    from kerbcast_tools.planning.closures import Closure

_LEAST_RISK, _MOST_RISK = 0.005, 0.5  # a smaller risk would rest on a handful of paths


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
