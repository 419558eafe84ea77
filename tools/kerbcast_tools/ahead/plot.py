"""Charts of forecasts: the recent readings, the forecast with its band, and the usual day."""

import base64
import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerbcast.clock import DAY_S, format_duration, load_zone
from kerbcast.series import printable
from kerbcast_tools.ahead.job import Result
from kerbcast_tools.chart_style import COLOURS, drawing, picture_of

MOST_SERIES = {".png": 12, ".html": 50}
_LEAST_PAST_S = DAY_S  # or twice the forecast's length, if that is less
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Kerbcast forecast</title>
<style>body {{ font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1120px;
margin: 0 auto; padding: 20px 24px; }} div {{ overflow-x: auto; }} img {{ width: 100%; min-width: 720px; }}</style>
</head><body><h1>Kerbcast forecast</h1>
{sections}</body></html>
"""


def _draw(axes: Axes, result: Result) -> None:
    task, outlook, interval_s = result.task, result.outlook, result.recent.interval_s
    start, zone = int(outlook.times[0]), load_zone(task.calendar.timezone)
    shown = max(len(outlook.times) // 2, min(_LEAST_PAST_S // interval_s, 2 * len(outlook.times)))
    past_times = start - interval_s * np.arange(shown, 0, -1)
    readings = dict(result.recent.readings())
    past, ahead = past_times.astype("datetime64[s]"), outlook.times.astype("datetime64[s]")
    axes.plot(past, [readings.get(time, np.nan) for time in past_times.tolist()], "#111111", lw=0.9, label="readings")
    axes.plot(ahead, outlook.value, color=COLOURS[0], linewidth=1.4, label="forecast", zorder=3)
    band = f"{task.level * 100:g}% band"
    axes.fill_between(ahead, outlook.lower, outlook.upper, color=COLOURS[0], alpha=0.18, linewidth=0, label=band)
    axes.plot(ahead, outlook.usual, color=COLOURS[1], linewidth=0.9, dashes=(3, 3), label="usual", zorder=4)
    if outlook.limit:
        axes.axhline(outlook.limit.value, color="#c02626", linewidth=0.8, linestyle=":", label="limit")
    axes.axvline(ahead[0], color="#888888", linewidth=0.8)
    locator: Any = dates.AutoDateLocator(zone, maxticks=16)  # type: ignore[no-untyped-call]
    formatter: Any = dates.ConciseDateFormatter(locator, zone, show_offset=False)  # type: ignore[no-untyped-call]
    formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%a\n%d %b"
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    per_interval = f" in {format_duration(interval_s)}" if task.series.variable == "flow" else ""
    axes.set(ylabel=(task.unit or task.series.variable) + per_interval, ylim=(0, None), xmargin=0)
    axes.set_title(str(task.series), loc="left", fontweight="bold", fontsize=11)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, borderaxespad=0)


def _picture(results: Sequence[Result], form: str) -> bytes:
    with drawing():
        figure = Figure((11, 3.2 * len(results)), dpi=130, layout="constrained")
        for axes, result in zip(figure.subplots(len(results), squeeze=False)[:, 0], results, strict=True):
            _draw(axes, result)
        return picture_of(figure, form)


def render(results: Sequence[Result], suffix: str) -> bytes:
    """A PNG, or a page that stands alone, of the first ``MOST_SERIES[suffix]``."""
    results = results[: MOST_SERIES[suffix]]
    if suffix == ".png":
        return _picture(results, "png")
    sections = []
    for result in results:
        image = base64.b64encode(_picture([result], "svg")).decode()
        described = html.escape(f"{result.series}: recent readings and the forecast")
        sections.append(f'<div><img alt="{described}" src="data:image/svg+xml;base64,{image}"></div>\n')
        sections += [f"<p>Take care: {html.escape(printable(caution))}</p>\n" for caution in result.cautions]
    return _PAGE.format(sections="".join(sections)).encode()
