"""Forecast up to 14 days ahead from history files, as a table, a chart or a page.

Example: kerbcast forecast counts.csv --timezone Europe/London --ahead 7d -o week.csv --plot week.png

With --bundles nothing is trained: each series' bundle takes in the readings that are newer than it.
"""

import argparse
import sys
from pathlib import Path

from kerbcast_tools import forecast
from kerbcast_tools.commands import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ahead", default="24h", metavar="LENGTH", help="such as 6h or 7d (default: %(default)s)")
    parser.add_argument("--per", choices=("interval", "day"), help="day gives each day's total or mean, and its peak")
    parser.add_argument("--quantiles", default="", metavar="LIST", help="such as 0.1,0.9; each adds a column")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.csv", help="write here instead of to standard output"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the forecasts, as .png or .html")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write one page for a manager")
    flags.add_weather_flag(parser)
    flags.add_origin_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    return flags.call(forecast, arguments, output=arguments.output or sys.stdout.buffer)[1]
