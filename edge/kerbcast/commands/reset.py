"""Make a series forget its recent readings, after its detector has sent rubbish.

Example: kerbcast reset S61 --to '2026-03-02 08:00'

Without --to it forgets all that it has read since its bundle was built. It works whether or not the service is
running. Subscribers get a message that says what was done.
"""

import argparse

from kerbcast.clock import Calendar, format_time, parse_stamp
from kerbcast.commands.state_flags import add_series_flags, add_state_flags, check_series_flags, state_folder
from kerbcast.errors import ReadingError, UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_series_flags(parser)
    parser.add_argument(
        "--to", metavar="TIME", help="keep the readings up to this time, which is local unless it has an offset"
    )
    add_state_flags(parser, bundles=True)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.maintenance import chosen_series, commanding

    check_series_flags(arguments, "reset")
    try:
        time, local = parse_stamp(arguments.to) if arguments.to else (0, False)
    except ReadingError as error:
        raise UsageError(f"--to: {error}") from None
    with commanding(state_folder(arguments), arguments) as command:
        for series, zone in chosen_series(command, arguments.stations, arguments.variable).items():
            until = min(Calendar(zone, 60).times_at_wall(time)) if local else time
            reply = command({"command": "reset", "series": series, "time": until})
            empty = reply["origin"] == format_time(0)
            print(f"{series}: " + ("it holds no reading" if empty else f"its newest interval is now {reply['origin']}"))
    return 0
