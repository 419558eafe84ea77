"""Filling the page's template."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2

from kerbcast import __version__
from kerbcast.clock import HOUR_S
from kerbcast.series import SeriesId, printable
from kerbcast_tools.phrases import in_local_time, local, long_time, percent, rough, short_date, stretch, unit_of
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
    def one(vehicles: float, minutes: float, km: float, lost: float) -> str:
        wait = f"{minutes:,.0f}" if minutes else "<1"
        return f"{wait} min, {vehicles:,.0f} veh\n{km:g} km, {lost:,.0f} veh-h" if vehicles else "none"

    return f"{one(*queue[::2])}\nbad: {one(*queue[1::2])}"


def _window_table(result: Result, plan: Plan) -> Table:
    zone, rows = result.task.calendar.timezone, []
    for window in plan.windows:
        label = "\n".join(
            filter(None, [stretch(window.start, window.end, zone), printable(result.names_between(*window[:2]))])
        )
        rows.append(
            [
                label,
                f"{round((window.end - window.start) / HOUR_S, 2):g} hours",
                percent(window.risk),
                *map(_queue_in_words, window.queues),
            ]
        )
    note = (
        "Each cell has the longest wait, the longest queue in vehicles and in km, and the vehicle-hours lost. The "
        f"likely case comes first. The bad case is passed about once in {1 / plan.closure.bad_case:.0f} closures. "
        + sentences.of_model(plan.closure)
    )
    headings = ["Window", "Length", "Risk", "Queue if on time", "If 1 hour late", "If 2 hours late"]
    return Table(headings, rows, note)


def _chart(result: Result, inches: float, most_days: int) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(strips(result, inches, most_days)).decode()


def _as_sentence(caution: str, zone: str) -> str:
    return printable(in_local_time(caution[:1].upper() + caution[1:].removesuffix(".") + ".", zone))


def _section(result: Result, is_charted: bool, notes: list[str]) -> dict[str, Any]:
    zone = result.task.calendar.timezone
    return {
        "station": printable(result.series.station),
        "variable": result.series.variable.replace("_", " "),
        "sentences": sentences.of_series(result),
        "cautions": [_as_sentence(each, zone) for each in result.cautions],
        "notes": [_as_sentence(each, zone) for each in notes],
        "table": _window_table(result, result.plan) if result.plan else _day_table(result),
        "charts": is_charted and (_chart(result, *_WIDE), _chart(result, *_NARROW)),
    }


def render(results: Sequence[Result], cautions: Sequence[str], notes: Mapping[SeriesId | None, list[str]]) -> str:
    """One HTML file that needs no network. ``cautions`` are those of the whole run.

    ``notes`` are the reader's, of each series, and under None of the files.
    """
    zone = results[0].task.calendar.timezone
    start = min(int(each.outlook.times[0]) for each in results)
    end = max(int(each.outlook.times[-1]) + each.task.calendar.interval_s for each in results)
    loader = jinja2.PackageLoader("kerbcast_tools.planning", ".")
    template = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template("page.html")
    return template.render(
        title="When a lane can be closed" if results[0].plan else "Traffic forecast",
        period=f"From {long_time(start, zone)} to {long_time(end, zone)}. All times are on the {zone} clock.",
        overview=sentences.of_fleet(results) if len(results) > 1 else [],
        cautions=[printable(in_local_time(each, zone)) for each in cautions],
        notes=[printable(in_local_time(each, zone)) for each in notes[None]],
        sections=[_section(result, i < MOST_CHARTED, notes.get(result.series, [])) for i, result in enumerate(results)],
        charted=MOST_CHARTED,
        version=__version__,
    )
