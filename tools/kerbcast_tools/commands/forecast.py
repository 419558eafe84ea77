"""Forecast up to 14 days ahead from history files, as a table, a chart or a page.

Example: kerbcast forecast counts.csv --timezone Europe/London --ahead 7d -o week.csv --plot week.png

With --bundles nothing is trained: each series' bundle takes in the readings that are newer than it.
"""

import argparse
import sys

from kerbcast_tools import forecast
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.forecasting import ForecastOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_history(parser)
    flags.add_options(parser, ForecastOptions)


def run(arguments: argparse.Namespace) -> int:
    return flags.call(forecast, arguments, output=arguments.output or sys.stdout.buffer)[1]
