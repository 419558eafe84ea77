"""Filling the report's template."""

from collections.abc import Callable
from typing import Any

import jinja2

from kerbcast import __version__
from kerbcast.clock import format_duration
from kerbcast.series import SeriesId
from kerbcast_tools.backtesting.summary import (
    HEADINGS,
    bad_day_lines,
    cells,
    footnote,
    incidents_table,
    overall_rows,
    trips_table,
    verdict,
    weather_line,
)
from kerbcast_tools.backtesting.trial import Trial
from kerbcast_tools.backtesting.verdict import in_plain_words

MAX_CHARTED = 20
_MOST_IN_A_NOTEBOOK = 5
_Table = tuple[list[str], list[list[str]]]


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
    loader = jinja2.PackageLoader("kerbcast_tools.backtesting.report", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def render_for_notebook(summaries: list[dict[str, Any]]) -> str:
    """The verdict, and the first few series' scores."""
    sections = [
        (str(SeriesId(each["station"], each["variable"])), each, each["status"] == "ok" and overall_rows(each))
        for each in summaries[:_MOST_IN_A_NOTEBOOK]
    ]
    more = len(summaries) - len(sections)
    return _template("notebook.html").render(verdict=in_plain_words(summaries), sections=sections, more=more)


def render(summaries: list[dict[str, Any]], trials: dict[SeriesId, Trial]) -> str:
    from kerbcast_tools.backtesting.report.charts import draw  # matplotlib is slow to import

    sections = []
    for summary in summaries:
        series = SeriesId(summary["station"], summary["variable"])
        section: dict[str, Any] = {"title": str(series), "status": summary["status"]}
        section["cautions"] = summary.get("cautions", [])
        if summary["status"] == "ok":
            section |= {"overall": overall_rows(summary), "footnote": footnote(summary), "details": _details(summary)}
            section["trips"], section["incidents"] = trips_table(summary), incidents_table(summary)
            section["warnings"] = bad_day_lines(summary) + ([weather_line(summary)] if summary["weather"] else [])
            section["charts"] = draw(trials[series], summary) if series in trials else []
        sections.append(section)
    return _template("page.html").render(
        verdict=in_plain_words(summaries), sections=sections, version=__version__, charted=MAX_CHARTED
    )
