"""List the hours in which a lane can be closed, and the queue if the works overrun.

Example: kerbcast closures counts.csv --timezone Europe/London --capacity 1500 --at-least 6h

Each row is a window: a time in which the lanes that stay open can carry the forecast traffic, at a stated risk.
"""

import argparse
from typing import Any

from kerbcast_tools import closures
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.forecasting import ClosureOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_history(parser)
    flags.add_options(parser, ClosureOptions)


def _cells(row: dict[str, Any]) -> list[str]:
    from kerbcast_tools import phrases
    from kerbcast_tools.planning.closures import OVERRUNS_H

    start, end = (f"{phrases.short_date(row[edge].toordinal())} {row[edge]:%H:%M}" for edge in ("start", "end"))
    prefixes = (f"over_{hours}h_" if hours else "" for hours in OVERRUNS_H)
    delays = (f"{row[f'{each}delay_min']:.0f} / {row[f'{each}bad_delay_min']:.0f}" for each in prefixes)
    return [start, end, f"{row['hours']:g}", phrases.percent(row["risk"]), *delays]


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools import terminal

    windows, code = flags.call(closures, arguments)
    if windows is None:
        return code
    console, headings = terminal.console(False), ("close", "open", "hours", "risk", "on time", "1 h late", "2 h late")
    for (station,), rows in windows.group_by("station", maintain_order=True):
        title = f"{station}: windows in {rows['start'][0].year}, on the {rows['start'].dtype.time_zone} clock"
        console.print(terminal.table(headings, map(_cells, rows.iter_rows(named=True)), (0, 1), title), "")
    if len(windows):
        console.print("The last three columns are the longest delay in minutes: likely / bad case.")
    else:
        console.print("There is no window.")
    return code
