"""Watch live forecasts in the terminal, beside what then happened. Ctrl-C ends it with a score.

Example: kerbcast watch --broker mqtt://127.0.0.1:1883
"""

import argparse
import time
from contextlib import suppress

from kerbcast_tools.commands import flags

_REFRESH_S = 0.2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--station", action="append", metavar="NAME", help="only this station (repeatable)")
    parser.add_argument("--seconds", type=flags.positive, metavar="N", help="stop after this long")
    flags.add_broker_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.mqtt.topics import Topics
    from kerbcast.series import SeriesId
    from kerbcast.variables import VARIABLES
    from kerbcast_tools import terminal
    from kerbcast_tools.fleet.session import Session
    from kerbcast_tools.fleet.watching import TerminalView

    endpoint, topics, console = flags.read_broker(arguments), Topics(arguments.prefix), terminal.console(False)
    chosen = [SeriesId(station, variable) for station in arguments.station or () for variable in VARIABLES]
    filters = [topics.output(series, kind) for series in chosen or [None] for kind in ("forecast", "detector")]  # type: ignore[list-item]
    view, deadline, drawn_at = (
        TerminalView(f"Kerbcast on {endpoint}"),
        time.monotonic() + (arguments.seconds or 1e12),
        0.0,
    )
    with (
        Session(endpoint, [*filters, topics.status(None)]) as session,
        view.shown(console) as live,
        suppress(KeyboardInterrupt),
    ):
        while (now := time.monotonic()) < deadline:
            found = session.receive(_REFRESH_S)
            line = view.take(found[1]) if found else None
            if session.trouble != view.footer and (session.trouble and not live):
                flags.say(session.trouble)
            view.footer = session.trouble
            if live and now - drawn_at >= _REFRESH_S:
                drawn_at = now
                live.refresh()
            elif line and not live:
                print(line, flush=True)
    console.print(view.scores())
    return 0
