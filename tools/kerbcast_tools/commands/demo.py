"""Run the whole system on this machine, on synthetic stations or the last days of your own history."""

import argparse
from itertools import islice

from kerbcast.errors import KerbcastError, UsageError
from kerbcast_tools.commands import flags

_MOST_SERIES = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "history", nargs="*", metavar="FILE", help=f"your history; its first {_MOST_SERIES} series are shown"
    )
    parser.add_argument(
        "--days", type=flags.positive, default=3, metavar="N", help="days held back and fed live (default: 3)"
    )
    parser.add_argument(
        "--seconds", type=flags.positive, default=20, metavar="N", help="how long to feed them over (default: 20)"
    )
    parser.add_argument("--keep-running", action="store_true", help="go on serving the page until Ctrl-C")
    flags.add_recipe_flags(parser)
    flags.add_reading_flags(parser, zone_required=False)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools.demo import synthetic
    from kerbcast_tools.demo.run import Pace, run_demo, synthetic_stations
    from kerbcast_tools.ingest.reader import HistoryReader

    if arguments.history:
        if not arguments.timezone:
            raise UsageError("say where the stations are, such as --timezone Europe/London")
        with HistoryReader(arguments.history, flags.read_hints(arguments), flags.say) as reader:
            histories, title = list(islice(reader.histories(), _MOST_SERIES)), "Kerbcast demo"
        if not histories:
            raise KerbcastError("no series could be read")
    else:
        arguments.timezone = synthetic.TIMEZONE
        histories, title = synthetic_stations(arguments.days), "Kerbcast demo, on synthetic data"
    pace = Pace(arguments.days, arguments.seconds, arguments.keep_running)
    run_demo(histories, flags.read_recipe(arguments, "auto"), title, pace, flags.say)
    return 0
