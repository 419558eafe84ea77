"""Say why a forecast is what it is, and show the past days that it drew on.

Example: kerbcast explain counts.csv --timezone Europe/London --only S61 --plot why.png

It uses only the readings up to --at. If the files go on after that, it also shows what then came.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from kerbcast.clock import parse_stamp
from kerbcast.errors import ReadingError, UsageError, brief
from kerbcast.files import write_atomically
from kerbcast.series import printable
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.forecasting import OriginOptions, from_each_origin
from kerbcast_tools.interface.reading import OfficeCall

if TYPE_CHECKING:
    from kerbcast_tools.planning.explaining import Explained

_PLOT_SUFFIXES = (".png", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--at", metavar="TIME", help="local, such as '2026-03-02 08:00' (default: the last reading)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw today over those days, as .png or .svg")
    parser.add_argument("--json", action="store_true", help="print every figure, as a line of JSON for each series")
    flags.add_history(parser)
    flags.add_options(parser, OriginOptions)


def _show(explained: "Explained") -> None:
    from kerbcast_tools import terminal
    from kerbcast_tools.planning.explaining import neighbours_table, opening, steps_table

    console, found = terminal.console(False), explained.explanation
    console.print(str(explained.task.series), style="bold")
    console.print(printable(" ".join(opening(explained))), "\n", sep="")
    console.print(terminal.table(*steps_table(explained), title="How the forecast was made"))
    if found["members"] and found["averaged_as"] != "values":
        console.print(f"The mean is taken of the {found['averaged_as']}.")
    if found["neighbours"]:
        headings, rows = neighbours_table(explained)
        title = f"The most similar days, of the {len(found['neighbours'])} past moments that it drew on"
        console.print("", terminal.table(headings, rows, title=title))
        console.print("A smaller distance means that the readings up to that moment were more like today's.")
    console.print()


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools.planning.explaining import explain_at

    try:
        moment = parse_stamp(arguments.at) if arguments.at else None
    except ReadingError:
        raise UsageError(f"--at must be a time such as '2026-03-02 08:00', not {brief(arguments.at)}") from None
    if arguments.plot and arguments.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"--plot must end in {' or '.join(_PLOT_SUFFIXES)}, and {arguments.plot} does not")
    call = OfficeCall(arguments.history, flags.options_of(arguments, OriginOptions), reporter := flags.Terminal())
    call.check_outputs(arguments.plot)
    explained = from_each_origin(call, "explaining", partial(explain_at, moment))
    for each in explained:
        for caution in each.cautions:
            reporter.caution(each.task.series, caution)
        if arguments.json:
            print(json.dumps(each.explanation))
        else:
            _show(each)
    if arguments.plot and explained:
        from kerbcast_tools.planning.plot import MOST_SERIES, render_explanation

        write_atomically(arguments.plot, render_explanation(explained, arguments.plot.suffix.lower().lstrip(".")))
        reporter.say(f"drew {min(len(explained), MOST_SERIES)} of {len(explained):,} series in {arguments.plot}")
    return 1 if reporter.failures or not explained else 0
