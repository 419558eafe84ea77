"""Filling the page's template."""

import base64
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2

from kerbcast import __version__
from kerbcast.clock import HOUR_S
from kerbcast.series import printable
from kerbcast_tools.phrases import local, long_time, percent, rough, short_date, stretch, unit_of
from kerbcast_tools.planning import sentences
from kerbcast_tools.planning.closures import Plan, Queue
from kerbcast_tools.planning.job import Result
from kerbcast_tools.planning.plot import strips

MOST_CHARTED = 50
_WIDE, _NARROW = (9.0, 7), (4.0, 2)  # a chart's inches, and the most days in each of its rows


class Table(NamedTuple):
    """A cell may have several lines."""

    headings: list[str]
    rows: list[list[str]]
    note: str


def _day_table(result: Result) -> Table:
    task, is_count = result.task, result.task.variable.is_count
    unit = "vehicles" if is_count else unit_of(task)
    in_unit, peak = f" ({unit})" if unit else "", "Busiest" if task.variable.follows_demand else "Slowest"
    headings = ["Day", f"{'Total' if is_count else 'Mean'}{in_unit}", f"{task.level * 100:g}% band", "Usual"]
    headings += [f"{peak} hour", f"In that hour{in_unit}"]
    rows = []
    for day in result.days:
        date, zone = task.calendar.date(day.start), task.calendar.timezone
        label = [f"{short_date(date)} {local(day.start, zone).year}", printable(result.named_days.get(date, ""))]
        if not day.is_known:
            label.append("partly guessed")
        row = ["\n".join(filter(None, label)), rough(day.value, task)]
        row += [f"{rough(day.lower, task)} to {rough(day.upper, task)}", rough(day.usual, task)]
        row += [f"{local(day.peak_hour, zone):%H:%M}", rough(day.peak_value, task)]
        rows.append(row)
    has_begun = bool(result.days and result.days[0].start < result.outlook.times[0])
    return Table(headings, rows, "The first day includes what has already been read of it." if has_begun else "")


def _queue_in_words(queue: Queue) -> str:
    def one(vehicles: float, minutes: float) -> str:
        return f"{vehicles:,.0f} veh, {f'{minutes:,.0f}' if minutes >= 1 else '<1'} min" if vehicles >= 0.5 else "none"

    return f"{one(queue.likely, queue.likely_delay_min)}\nbad: {one(queue.bad, queue.bad_delay_min)}"


def _window_table(result: Result, plan: Plan) -> Table:
    zone, rows = result.task.calendar.timezone, []
    for window in plan.windows:
        label = "\n".join(
            filter(None, [stretch(window.start, window.end, zone), printable(result.names_between(*window[:2]))])
        )
        rows.append(
            [
                label,
                f"{(window.end - window.start) / HOUR_S:.3g} hours",
                percent(window.risk),
                *map(_queue_in_words, window.queues),
            ]
        )
    note = (
        "Each queue is the longest during the closure, in vehicles, with the wait at its back. The likely one comes "
        f"first. The bad case is passed about once in {1 / plan.closure.bad_case:.0f} closures."
    )
    headings = ["Window", "Length", "Risk", "Queue if on time", "If 1 hour late", "If 2 hours late"]
    return Table(headings, rows, note)


def _chart(result: Result, inches: float, most_days: int) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(strips(result, inches, most_days)).decode()


def _as_sentence(caution: str) -> str:
    return printable(caution[:1].upper() + caution[1:].removesuffix(".") + ".")


def _section(result: Result, is_charted: bool) -> dict[str, Any]:
    return {
        "station": printable(result.series.station),
        "variable": result.series.variable.replace("_", " "),
        "sentences": sentences.of_series(result),
        "cautions": list(map(_as_sentence, result.cautions)),
        "table": _window_table(result, result.plan) if result.plan else _day_table(result),
        "charts": is_charted and (_chart(result, *_WIDE), _chart(result, *_NARROW)),
    }


def render(results: Sequence[Result], cautions: Sequence[str]) -> str:
    """One HTML file that needs no network. ``cautions`` are those of the whole run."""
    zone = results[0].task.calendar.timezone
    start = min(int(each.outlook.times[0]) for each in results)
    end = max(int(each.outlook.times[-1]) + each.task.calendar.interval_s for each in results)
    loader = jinja2.PackageLoader("kerbcast_tools.planning", ".")
    template = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template("page.html")
    return template.render(
        title="When a lane can be closed" if results[0].plan else "Traffic forecast",
        period=f"From {long_time(start, zone)} to {long_time(end, zone)}. All times are on the {zone} clock.",
        overview=sentences.of_fleet(results) if len(results) > 1 else [],
        cautions=list(map(printable, cautions)),
        sections=[_section(result, i < MOST_CHARTED) for i, result in enumerate(results)],
        charted=MOST_CHARTED,
        version=__version__,
    )
