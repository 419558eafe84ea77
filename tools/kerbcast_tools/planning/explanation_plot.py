"""Today's readings and forecast, drawn over the past days that the forecast drew on."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerbcast.clock import HOUR_S, load_zone, parse_time
from kerbcast_tools.chart_style import COLOURS, drawing, picture_of, set_title
from kerbcast_tools.phrases import long_time, short_time, unit_of
from kerbcast_tools.planning.explaining import Explained

MOST_SERIES = 12


def _draw(axes: Axes, explained: Explained) -> None:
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


def render(explained: Sequence[Explained], form: str) -> bytes:
    """One picture of the first ``MOST_SERIES``. ``form`` is ``png`` or ``svg``."""
    explained = explained[:MOST_SERIES]
    with drawing():
        figure = Figure((11, 4.2 * len(explained)), dpi=130, layout="constrained")
        for axes, each in zip(figure.subplots(len(explained), squeeze=False)[:, 0], explained, strict=True):
            _draw(axes, each)
        return picture_of(figure, form)
