"""Compare models on your own history: hold out its last weeks and run the device's forecaster over them."""

import argparse
import json
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kerbcast.clock import DAY_S, LAST_TIME, Calendar, format_duration
from kerbcast.errors import KerbcastError
from kerbcast.series import SeriesId
from kerbcast_tools.commands import flags

if TYPE_CHECKING:
    from kerbcast_tools.history import History

_TEST_DAYS = 28


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", nargs="+", metavar="HISTORY", help="files, folders or globs")
    parser.add_argument(
        "--model", action="append", metavar="NAME", help=f"repeatable (default: auto): {flags.MODEL_HELP}"
    )
    parser.add_argument(
        "--test-days", type=flags.positive, metavar="N", help="default: 28, or a quarter of a shorter history"
    )
    parser.add_argument(
        "--test-from", type=date.fromisoformat, metavar="DATE", help="start the test on this local date instead"
    )
    parser.add_argument(
        "--no-lightgbm", action="store_true", help="leave out that baseline, which takes most of the time"
    )
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write a report with charts")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE.csv", help="also write every forecast as a row")
    parser.add_argument("--json", action="store_true", help="print every figure as JSON instead of tables")
    flags.add_recipe_flags(parser)
    flags.add_worker_flags(parser)
    flags.add_reading_flags(parser)


def _window(history: "History", arguments: argparse.Namespace) -> tuple[int, int]:
    calendar, end = (
        Calendar.around(int(history.times[-1]), arguments.timezone, history.interval_s),
        int(history.times[-1]),
    )
    if arguments.test_from:
        cut = calendar.midnight(min(max(arguments.test_from, date(1971, 1, 1)), date(2199, 1, 1)).toordinal())
        return cut, cut + arguments.test_days * DAY_S if arguments.test_days else LAST_TIME
    days = arguments.test_days or min(max(len(history.times) // calendar.slots // 4, 1), _TEST_DAYS)
    return calendar.midnight(calendar.date(end) + 1 - days), LAST_TIME


def _show(summary: dict[str, Any]) -> None:
    from kerbcast_tools import terminal
    from kerbcast_tools.backtesting.summary import bad_day_lines, footnote, overall_rows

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
    rows = [
        [f"{hour:02}", *(terminal.figure(model["by_hour"][hour]["mae"]) for model in summary["models"].values())]
        for hour in range(24)
    ]
    console.print(terminal.table(["MAE by hour", *summary["models"]], rows), "")


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.files import write_atomically
    from kerbcast_tools import terminal
    from kerbcast_tools.backtesting import rows
    from kerbcast_tools.backtesting.report.page import MAX_CHARTED, render
    from kerbcast_tools.backtesting.summary import summarise
    from kerbcast_tools.backtesting.trial import Job, Trial, run_trial
    from kerbcast_tools.backtesting.verdict import one_sentence
    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.train.starter_file import load_starters
    from kerbcast_tools.train.workers import run_jobs

    starters = load_starters(arguments.starter)
    hints = flags.read_hints(arguments)
    recipes = [flags.read_recipe(arguments, model) for model in dict.fromkeys(arguments.model or ["auto"])]
    flags.check_outputs([arguments.report, arguments.output], arguments.history)
    written: dict[SeriesId, bytes] = {}
    summaries, trials = dict[SeriesId, dict[str, Any]](), dict[SeriesId, Trial]()
    with HistoryReader(arguments.history, hints, flags.say) as reader, terminal.progress_bar() as bar:
        jobs = (
            Job(
                history,
                recipes,
                *_window(history, arguments),
                starters[history.series.variable],
                not arguments.no_lightgbm,
            )
            for history in reader.histories()
        )
        results = run_jobs(run_trial, jobs, min(arguments.jobs, len(reader.series)), arguments.scheduler)
        for job, result in bar.track(results, len(reader.series), description="backtesting"):
            series = job.history.series
            if isinstance(result, KerbcastError):
                flags.say(f"error: {series}: before the test window: {result}")
                summaries[series] = {**series._asdict(), "status": f"failed: {result}", "models": {}}
                continue
            summaries[series] = summarise(result)
            for caution in summaries[series]["cautions"]:
                flags.say(f"warning: {series}: {caution}")
            if arguments.output:
                written[series] = rows.csv_rows(result)
            if series in reader.series[:MAX_CHARTED]:
                trials[series] = result
    ordered = [summary for _, summary in sorted(summaries.items())]
    if arguments.json:
        print(json.dumps({"schema": 1, "verdict": one_sentence(ordered), "series": ordered}, indent=1, allow_nan=False))
    for summary in () if arguments.json else ordered:
        _show(summary)
    if not arguments.json and any(summary["status"] == "ok" for summary in ordered):
        terminal.console(False).print(one_sentence(ordered))
    if arguments.output and written:
        write_atomically(arguments.output, b"".join([rows.HEADER, *(text for _, text in sorted(written.items()))]))
        flags.say(f"wrote {arguments.output}")
    if arguments.report and ordered:
        write_atomically(arguments.report, render(ordered, trials).encode())
        flags.say(f"wrote {arguments.report}")
    return 1 if reader.failures or any(summary["status"] != "ok" for summary in ordered) else 0
