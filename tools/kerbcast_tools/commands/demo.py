"""Run the whole system on this machine, on synthetic stations or the last days of your own history.

Example: kerbcast demo --keep-running
Example: kerbcast demo counts.csv --timezone Europe/London
"""

import argparse
import signal
from itertools import islice

from kerbcast.errors import KerbcastError, UsageError
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.options import ReadOptions, RecipeOptions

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
    parser.add_argument("--keep-running", action="store_true", help="then go on playing, slowly, until Ctrl-C")
    parser.add_argument("--listen", metavar="HOST:PORT", help="for the page (default: 127.0.0.1:8080, or a free port)")
    flags.add_options(parser, RecipeOptions)
    flags.add_options(parser, ReadOptions)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools.demo import synthetic
    from kerbcast_tools.demo.run import Pace, run_demo
    from kerbcast_tools.demo.scene import own_scene, synthetic_scene
    from kerbcast_tools.ingest.reader import HistoryReader

    address = flags.read_address(arguments.listen) if arguments.listen else None
    if address and arguments.history and not flags.is_loopback(address[0]):
        raise UsageError(f"others could read your history at {address[0]}; `kerbcast dashboard` takes a password")
    if arguments.history:
        if not arguments.timezone:
            raise UsageError("say where the stations are, such as --timezone Europe/London")
        with HistoryReader(arguments.history, flags.options_of(arguments).hints(), flags.say) as reader:
            histories = list(islice(reader.histories(), _MOST_SERIES))
        if not histories:
            raise KerbcastError("no series could be read")
        scene = own_scene(histories, arguments.days)
    else:
        arguments.timezone = synthetic.TIMEZONE
        scene = synthetic_scene(arguments.days)
    pace = Pace(arguments.days, arguments.seconds, arguments.keep_running)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it tidies up as after Ctrl-C
    try:
        run_demo(scene, flags.options_of(arguments).recipe(), pace, address, flags.say)
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0
