"""Find out how good the forecasts are on your own data, beside LightGBM and simpler methods.

Example: kerbcast backtest counts.csv --timezone Europe/London --report report.html

It holds back the last weeks of the history, and forecasts them as a box would.
"""

import argparse
import json
from typing import Any

from kerbcast.clock import format_duration
from kerbcast.series import SeriesId
from kerbcast_tools import backtest
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.backtesting import BacktestOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_history(parser)
    parser.add_argument("--json", action="store_true", help="print every figure as JSON instead of tables")
    flags.add_options(parser, BacktestOptions, required=("timezone",))


def _show(summary: dict[str, Any]) -> None:
    from kerbcast_tools import terminal
    from kerbcast_tools.backtesting.summary import (
        bad_day_lines,
        footnote,
        incidents_table,
        overall_rows,
        trips_table,
        weather_line,
    )

    console, title = terminal.console(False), str(SeriesId(summary["station"], summary["variable"]))
    if summary["status"] != "ok":
        console.print(f"{title}: {summary['status']}\n")
        return
    headings, rows = overall_rows(summary)
    half = headings.index("coverage")  # in two tables, to fit 80 columns
    console.print(terminal.table(headings[:half], [row[:half] for row in rows], title=title), "")
    rest = [[row[0], *row[half:]] for row in (headings, *rows)]
    console.print(
        terminal.table(rest[0], rest[1:], (0, len(rest[0]) - 2, len(rest[0]) - 1)), footnote(summary), "\n", sep=""
    )
    if trips := trips_table(summary):
        console.print(terminal.table(*trips[:2], title="Trips, against a sign's sum"), trips[2], "\n", sep="")
    if incidents := incidents_table(summary):
        if incidents[1]:
            console.print(terminal.table(*incidents[:2], (0, 1, 2), title="Incidents"))
        console.print(incidents[2], "\n", sep="")
    for line in bad_day_lines(summary):
        console.print(line, "\n", sep="")
    first = summary["models"][summary["reference"]]
    groups = [
        *(format_duration(entry["horizon_s"]) for entry in first["by_horizon"]),
        *(entry["level"] for entry in first["by_level"]),
    ]
    rows = [
        [
            name,
            *(
                terminal.figure(entry and entry["mae"])
                for entry in (*model["by_horizon"], *model["by_level"], model["day_ahead"])
            ),
        ]
        for name, model in summary["models"].items()
    ]
    console.print(terminal.table(["MAE", *groups, "day"], rows), "by horizon, by traffic level, and a day ahead\n")
    rows = [
        [name, *(terminal.figure(entry["mae"]) for entry in model["by_condition"])]
        for name, model in summary["models"].items()
    ]
    groups = [entry["condition"] for entry in first["by_condition"]]
    console.print(
        terminal.table(["MAE", *groups], rows),
        "from ordinary readings, unusual ones, and those that had been unusual for over an hour\n",
    )
    if days := [str(entry["day"]) for entry in first["by_days_ahead"]]:
        rows = [
            [name, *(terminal.figure(entry["mae"]) for entry in model["by_days_ahead"])]
            for name, model in summary["models"].items()
            if model["by_days_ahead"]
        ]
        console.print(terminal.table(["MAE", *days], rows), "by days ahead, from each midnight\n")
    if summary.get("weather"):
        console.print(weather_line(summary), "\n", sep="")
    rows = [
        [f"{hour:02}", *(terminal.figure(model["by_hour"][hour]["mae"]) for model in summary["models"].values())]
        for hour in range(24)
    ]
    console.print(terminal.table(["MAE by hour", *summary["models"]], rows), "")


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools import terminal
    from kerbcast_tools.backtesting.summary import in_plain_words

    result, code = flags.call(backtest, arguments, keep_rows=False)
    if arguments.json:
        verdict, series = (result.verdict, result.series) if result else (in_plain_words([]), [])
        print(json.dumps({"schema": 1, "verdict": verdict, "series": series}, indent=1, allow_nan=False))
    elif result:
        if any(summary["status"] == "ok" for summary in result.series):
            terminal.console(False).print(result.verdict, "\n", sep="")
        for summary in result.series:
            _show(summary)
    return code
