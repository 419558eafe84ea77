"""The backtest as one HTML file with charts, which needs no network and runs no script."""

import base64
import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from kerbcast import __version__
from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.clock import DAY_S, format_duration
from kerbcast.series import SeriesId
from kerbcast_tools.backtesting.baselines import wall_clock
from kerbcast_tools.backtesting.summary import (
    HEADINGS,
    bad_day_lines,
    cells,
    footnote,
    in_plain_words,
    incidents_table,
    overall_rows,
    trips_table,
    verdict,
    weather_line,
)
from kerbcast_tools.backtesting.trial import Trial
from kerbcast_tools.chart_style import COLOURS, STYLE
from kerbcast_tools.history import look_up
from kerbcast_tools.phrases import in_local_time

_GREYS = (("#888888", ":"), ("#888888", "--"), ("#555555", "-."))
_SHOWN_DAYS = 4

MAX_CHARTED = 20
_MOST_IN_A_NOTEBOOK = 5
_Table = tuple[list[str], list[list[str]]]


class Chart(NamedTuple):
    """One drawing for the report, with the text that goes with it."""

    title: str
    caption: str
    image: str  # a data URI
    wide: bool
    narrow_image: str = ""  # of a wide one, for a phone


def _axes(label: str, wide: bool = False) -> Axes:
    axes = Figure((11, 3.1) if wide else (5.4, 3.2), layout="constrained").subplots()
    axes.set_ylabel(label)
    return axes


def _finish(axes: Axes, title: str, caption: str, wide: bool = False) -> Chart:
    figure, buffer = axes.get_figure(root=True), io.BytesIO()
    assert figure is not None
    longest = max(map(len, axes.get_legend_handles_labels()[1]))
    figure.legend(loc="outside upper left", ncols=max((150 if wide else 85) // (longest + 7), 1))
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return Chart(title, caption, "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode(), wide)


def _local(trial: Trial, times: Ints) -> Any:
    return wall_clock(times, trial.task.calendar).astype("datetime64[s]")


def _curve(axes: Axes, places: Any, forecast: Doubles2, actual: Doubles, level: float) -> None:
    axes.fill_between(
        places, forecast[:, 1], forecast[:, 2], color=COLOURS[0], alpha=0.18, linewidth=0, label=f"{level:.0%} band"
    )
    axes.plot(places, forecast[:, 0], color=COLOURS[0], linewidth=1.3, label="forecast")
    axes.plot(places, actual, color="#111111", linewidth=0.8, label="observed")
    locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))  # type: ignore[no-untyped-call]
    axes.set_ylim(bottom=0)
    axes.margins(x=0)


def _forecast(trial: Trial, name: str, label: str, wide: bool) -> Chart:
    test, horizon, axes = trial.test, trial.task.horizons_s[-1], _axes(label, wide)
    shown_s = _SHOWN_DAYS * DAY_S // (1 if wide else 2)
    times = np.arange(max(test.times[-1] - shown_s, test.times[0]), test.times[-1] + 1, test.interval_s)
    made = np.column_stack(
        [look_up(test.times + horizon, column, times) for column in trial.runs[name].forecasts[:, -1].T]
    )
    _curve(axes, _local(trial, times), made, test.at(times), trial.task.level)
    return _finish(
        axes,
        f"Forecast {format_duration(horizon)} ahead",
        f"{name}, over the last days of the test, in local time.",
        wide,
    )


def _by_hour(summary: dict[str, Any], metric: str, label: str) -> Axes:
    axes, greys = _axes(label), iter(_GREYS)
    for i, (name, model) in enumerate(summary["models"].items()):
        is_model = model["bundle_bytes"] or name == "lightgbm"
        colour, line = (COLOURS[i % len(COLOURS)], "-") if is_model else next(greys)
        if model["overall"][metric] is not None:
            values = [np.nan if entry[metric] is None else entry[metric] for entry in model["by_hour"]]
            axes.plot(range(24), values, line, color=colour, linewidth=1.6 if line == "-" else 1.1, label=name)
    axes.set_xticks(range(0, 24, 3))
    axes.set_xlabel("hour of the target, local time")
    return axes


def _day(trial: Trial, name: str, label: str) -> Iterator[Chart]:
    test, errors = trial.truth, {}
    for start, curve in trial.runs[name].days.items():
        actual = test.at(start + test.interval_s * np.arange(len(curve)))
        if np.isfinite(actual).mean() > 0.5:
            errors[start] = float(np.nanmean(np.abs(actual - curve[:, 0]))), actual
    if errors:
        start = sorted(errors, key=lambda start: errors[start][0])[len(errors) // 2]
        curve, axes = trial.runs[name].days[start], _axes(label)
        places = _local(trial, start + test.interval_s * np.arange(len(curve)))
        _curve(axes, places, curve, errors[start][1], 0.9)
        yield _finish(
            axes,
            "A day ahead",
            f"{places[0].item():%A %d %B}, as forecast the midnight before: the day of median error.",
        )


def _precedents(trial: Trial, label: str) -> Iterator[Chart]:
    for name, run in trial.runs.items():
        if found := run.precedents:
            origin, hours, axes = int(trial.test.times[found.row]), found.offsets_s / 3600, _axes(label)
            for i, path in enumerate(found.paths):
                axes.plot(hours, path, color=COLOURS[4], alpha=0.6, linewidth=0.9, label="" if i else "past days")
            axes.plot(
                hours,
                trial.test.at(origin + found.offsets_s),
                color="#111111",
                label="observed",
            )
            value, lower, upper = run.forecasts[found.row].T
            axes.errorbar(
                np.array(trial.task.horizons_s) / 3600,
                value,
                [value - lower, upper - value],
                fmt="o",
                color=COLOURS[0],
                markersize=4,
                capsize=2,
                label="forecast",
            )
            axes.axvline(0, color="#888888", linewidth=0.8)
            axes.set_xlabel("hours from the origin")
            when, *past = (moment.item() for moment in _local(trial, np.array([origin, *found.times])))
            listed = ", ".join(f"{moment:%a %d %b %H:%M}" for moment in past)
            yield _finish(
                axes, "The past days behind one forecast", f"{name} on {when:%a %d %b at %H:%M} drew on: {listed}."
            )
            return


def draw(trial: Trial, summary: dict[str, Any]) -> list[Chart]:
    name, task = summary["reference"], trial.task
    label = task.series.variable.replace("_", " ") + (f" ({task.unit})" if task.unit else "")
    with matplotlib.rc_context(STYLE):
        errors, coverage = (
            _by_hour(summary, "mae", "mean absolute error"),
            _by_hour(summary, "coverage", "readings inside the band"),
        )
        errors.set_ylim(bottom=0)
        coverage.axhline(task.level, color="#111111", linewidth=0.8, label="promised")
        coverage.set_ylim(min(coverage.get_ylim()[0], task.level - 0.15), 1.005)
        coverage.yaxis.set_major_formatter(PercentFormatter(1, 0))
        return [
            _forecast(trial, name, label, True)._replace(narrow_image=_forecast(trial, name, label, False).image),
            _finish(errors, "Error by hour", "All horizons together. Lower is better."),
            _finish(coverage, "Calibration", "An honest band holds its promised share at every hour."),
            *_day(trial, name, label),
            *_precedents(trial, label),
        ]


def _details(summary: dict[str, Any]) -> dict[str, _Table]:
    models, (low, high) = summary["models"].items(), summary["level_edges"]

    def grouped(group: str, label: Callable[[dict[str, Any]], str]) -> _Table:
        rows = [
            [name, label(entry), *cells(entry), verdict(entry["diebold_mariano"])]
            for name, model in models
            for entry in model[f"by_{group}"]
        ]
        return ["model", group, *HEADINGS, f"against {summary['reference']}"], rows

    return {
        "By horizon": grouped("horizon", lambda entry: format_duration(entry["horizon_s"])),
        f"By traffic level (low up to {low:g}, high above {high:g})": grouped("level", lambda entry: entry["level"]),
        "In ordinary and in unusual conditions": grouped("condition", lambda entry: entry["condition"]),
        "By hour of the day": grouped("hour", lambda entry: f"{entry['hour']:02}"),
        "A day ahead, with 90% bands": (
            ["model", *HEADINGS],
            [[name, *cells(model["day_ahead"])] for name, model in models if model["day_ahead"]],
        ),
        "Days ahead, from each midnight": (
            ["model", "day", *HEADINGS],
            [[name, str(entry["day"]), *cells(entry)] for name, model in models for entry in model["by_days_ahead"]],
        ),
    }


def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("kerbcast_tools.backtesting", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def render_for_notebook(summaries: list[dict[str, Any]]) -> str:
    """The verdict, and the first few series' scores."""
    sections = [
        (str(SeriesId(each["station"], each["variable"])), each, each["status"] == "ok" and overall_rows(each))
        for each in summaries[:_MOST_IN_A_NOTEBOOK]
    ]
    more = len(summaries) - len(sections)
    return _template("notebook.html").render(verdict=in_plain_words(summaries), sections=sections, more=more)


def render(summaries: list[dict[str, Any]], trials: dict[SeriesId, Trial], timezone: str) -> str:
    sections = []
    for summary in summaries:
        series = SeriesId(summary["station"], summary["variable"])
        section: dict[str, Any] = {"title": str(series), "status": summary["status"]}
        section["cautions"] = [in_local_time(each, timezone) for each in summary.get("cautions", [])]
        if summary["status"] == "ok":
            section |= {"overall": overall_rows(summary), "details": _details(summary)}
            section["footnote"] = in_local_time(footnote(summary), timezone)
            section["trips"], section["incidents"] = trips_table(summary), incidents_table(summary)
            section["warnings"] = bad_day_lines(summary) + ([weather_line(summary)] if summary["weather"] else [])
            section["charts"] = draw(trials[series], summary) if series in trials else []
        sections.append(section)
    return _template("report.html").render(
        verdict=in_plain_words(summaries),
        sections=sections,
        version=__version__,
        charted=MAX_CHARTED,
        timezone=timezone,
    )
