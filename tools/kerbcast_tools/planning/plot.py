"""Charts of forecasts: the days ahead with any closures, and today over the past days that a forecast drew on."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerbcast.clock import DAY_S, HOUR_S, load_zone, parse_time
from kerbcast_tools.chart_style import COLOURS, drawing, picture_of, set_title
from kerbcast_tools.phrases import local, long_time, short_date, short_time, unit_of
from kerbcast_tools.planning.explaining import Explained
from kerbcast_tools.planning.job import Result

MOST_IN_A_PICTURE = 12
_LEAST_PAST_S = DAY_S  # or twice the forecast's length, if that is less
_HOUR_STEPS = (1, 2, 3, 6, 12, 24)
_HOUR_LABEL_INCHES, _DATE_LABEL_INCHES = 0.21, 0.75
_MARGIN_INCHES = 0.9  # of a figure's width, for the axis on its left
_LIMIT_COLOUR, _WINDOW_COLOUR = "#c02626", "#009e73"

MOST_SERIES = 12


def _draw(axes: Axes, result: Result, start: int, end: int, inches: float) -> None:
    """From one time to another, in a figure so wide. For closures, counts are drawn as hourly rates."""
    task, outlook, plan, interval_s = result.task, result.outlook, result.plan, result.recent.interval_s
    scale = HOUR_S / interval_s if plan else 1
    shown = slice(*outlook.times.searchsorted([start - interval_s, end + interval_s]))
    ahead = outlook.times[shown] + interval_s / 2
    value, lower, upper, usual = (
        scale * outlook.figures()[name][shown] for name in ("value", "lower", "upper", "usual")
    )
    past = np.arange(task.calendar.floor(start), min(outlook.times[0], end + interval_s), interval_s)
    readings = scale * result.recent.at(past)
    if len(past):
        axes.plot(past + interval_s / 2, readings, "#111111", linewidth=0.9, label="readings")
    axes.plot(ahead, value, color=COLOURS[0], linewidth=1.4, label="forecast", zorder=3)
    band = f"{task.level * 100:g}% band"
    axes.fill_between(ahead, lower, upper, color=COLOURS[0], alpha=0.18, linewidth=0, label=band)
    top = max(scale * outlook.upper.max(), np.fmax.reduce(readings, initial=0))
    if plan:
        axes.axhline(plan.closure.capacity, color=_LIMIT_COLOUR, linewidth=1.1, dashes=(4, 2), label="capacity")
        for window in plan.windows:
            axes.axvspan(window.start, window.end, color=_WINDOW_COLOUR, alpha=0.16, linewidth=0, label="window")
        top = max(top, plan.closure.capacity)
    else:
        axes.plot(ahead, usual, color=COLOURS[1], linewidth=0.9, dashes=(3, 3), label="usual", zorder=4)
        if outlook.limit:
            axes.axhline(outlook.limit.value, color=_LIMIT_COLOUR, linewidth=0.8, linestyle=":", label="limit")
            top = max(top, outlook.limit.value)
    _mark_hours(axes, result, start, end, inches - _MARGIN_INCHES)
    axes.yaxis.set_major_formatter(lambda tick, _: f"{tick:,g}")
    unit = "vehicles an hour" if plan else unit_of(task) or task.series.variable.replace("_", " ")
    axes.set(ylabel=unit, xlim=(start, end), ylim=(0, 1.05 * top or 1))


def _mark_hours(axes: Axes, result: Result, start: int, end: int, inches: float) -> None:
    """Label the hours of the local clock, and under them each day's date."""
    calendar, day_inches = result.task.calendar, inches * DAY_S / (end - start)
    step = next((each for each in _HOUR_STEPS if day_inches * each / 24 >= _HOUR_LABEL_INCHES), 24)
    hours = range(start + -(start + calendar.offset(start)) % HOUR_S, end + 1, HOUR_S)
    ticks = {time: hour for time in hours if (hour := local(time, calendar.timezone).hour) % step == 0}
    axes.set_xticks(list(ticks), [f"{hour:02}" for hour in ticks.values()], fontsize=8)
    middles = {}
    for date in range(calendar.date(start), calendar.date(end - 1) + 1):
        first, last = max(calendar.midnight(date), start), min(calendar.midnight(date + 1), end)
        axes.axvline(first, color="#b8bec8", linewidth=0.7, zorder=1)
        if (room := day_inches * (last - first) / DAY_S) >= _DATE_LABEL_INCHES / 2:
            middles[(first + last) / 2] = short_date(date).replace(" ", " " if room >= _DATE_LABEL_INCHES else "\n", 1)
    days = axes.secondary_xaxis("bottom")
    days.set_xticks(list(middles), list(middles.values()))
    days.tick_params(length=0, pad=18)


def _span_of(result: Result) -> tuple[int, int]:
    return int(result.outlook.times[0]), int(result.outlook.times[-1]) + result.recent.interval_s


def _finish(top: Axes, bottom: Axes, result: Result, legend_columns: int) -> None:
    """The legend goes above the one, and the zone and the year under the other."""
    zone, (start, end) = result.task.calendar.timezone, _span_of(result)
    years = " and ".join(dict.fromkeys(str(local(time, zone).year) for time in (start, end - 1)))
    bottom.child_axes[0].set_xlabel(f"hours on the {zone} clock, {years}", color="#525c6b")
    handles = dict(zip(*top.get_legend_handles_labels()[::-1], strict=True))
    top.legend(
        handles.values(), handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=legend_columns, borderaxespad=0
    )


def render(results: Sequence[Result]) -> bytes:
    """A PNG of the first MOST_IN_A_PICTURE series, each after its recent readings."""
    results, inches = results[:MOST_IN_A_PICTURE], 11
    with drawing():
        figure = Figure((inches, 3.4 * len(results)), dpi=130, layout="constrained")
        for axes, result in zip(figure.subplots(len(results), squeeze=False)[:, 0], results, strict=True):
            start, end = _span_of(result)
            _draw(axes, result, start - max((end - start) // 2, min(_LEAST_PAST_S, 2 * (end - start))), end, inches)
            _finish(axes, axes, result, 5)
            set_title(axes, str(result.series), width=50)
        return picture_of(figure, "png")


def strips(result: Result, inches: float, most_days: int) -> bytes:
    """An SVG of one series, in as many rows as it takes to have at most so many days in each."""
    calendar, (start, end) = result.task.calendar, _span_of(result)
    if end - start <= most_days * DAY_S / 2:  # there is room for the readings that led up to it
        edges = [start - min(_LEAST_PAST_S, end - start), end]
    else:
        first, days = calendar.date(start), calendar.date(end - 1) + 1 - calendar.date(start)
        rows = -(-(end - start) // (most_days * DAY_S + HOUR_S))
        edges = [calendar.midnight(first + row * -(-days // rows)) for row in range(rows + 1)]
    with drawing():
        figure = Figure((inches, 0.7 + 2.1 * (len(edges) - 1)), layout="constrained")
        every_axes = figure.subplots(len(edges) - 1, squeeze=False)[:, 0]
        for axes, (first_time, last_time) in zip(every_axes, pairwise(edges), strict=True):
            _draw(axes, result, first_time, last_time, inches)
        _finish(every_axes[0], every_axes[-1], result, 5 if most_days > 2 else 3)
        return picture_of(figure, "svg")


def _draw_explanation(axes: Axes, explained: Explained) -> None:
    task, found, offsets_s = explained.task, explained.explanation, explained.offsets_s
    origin, zone, so_far = parse_time(found["origin"]), load_zone(task.calendar.timezone), offsets_s <= 0
    axes.plot(offsets_s[so_far], explained.today[so_far], color="#111111", linewidth=2.2, label="today", zorder=5)
    if not np.isnan(explained.today[~so_far]).all():
        after = offsets_s >= 0
        axes.plot(
            offsets_s[after], explained.today[after], ":", color="#111111", lw=1.6, label="what then came", zorder=5
        )
    start = np.nan if found["observed"] is None else found["observed"]
    value, lower, upper = ([start, *(each[key] for each in found["forecasts"])] for key in ("value", "lower", "upper"))
    leads_s, band = [0, *task.horizons_s], f"its {task.level * 100:g}% band"
    axes.plot(leads_s, value, "o-", color=COLOURS[0], linewidth=2.2, markersize=4, label="the forecast", zorder=6)
    axes.fill_between(leads_s, lower, upper, color=COLOURS[0], alpha=0.14, linewidth=0, label=band)
    for neighbour, readings, colour in zip(explained.shown, explained.past_days, COLOURS[1:], strict=False):
        label = short_time(parse_time(neighbour["origin"]), task.calendar.timezone)
        axes.plot(offsets_s, readings, color=colour, linewidth=1, alpha=0.75, label=label)
    axes.axvline(0, color="#888888", linewidth=0.8)
    first_hour_s = offsets_s[0] + -(origin + offsets_s[0] + task.calendar.offset(origin)) % HOUR_S
    ticks = np.arange(first_hour_s, offsets_s[-1] + 1, HOUR_S).tolist()
    axes.set_xticks(ticks, [f"{datetime.fromtimestamp(origin + tick, zone):%H:%M}" for tick in ticks])
    axes.set(ylabel=unit_of(task) or task.series.variable, ylim=(0, None), xmargin=0)
    axes.set_xlabel("today's clock; each past day is laid so that its moment falls on the line")
    set_title(axes, f"{task.series}, {long_time(origin, task.calendar.timezone)}", width=80)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)


def render_explanation(explained: Sequence[Explained], form: str) -> bytes:
    """One picture of the first ``MOST_SERIES``. ``form`` is ``png`` or ``svg``."""
    explained = explained[:MOST_SERIES]
    with drawing():
        figure = Figure((11, 4.2 * len(explained)), dpi=130, layout="constrained")
        for axes, each in zip(figure.subplots(len(explained), squeeze=False)[:, 0], explained, strict=True):
            _draw_explanation(axes, each)
        return picture_of(figure, form)
