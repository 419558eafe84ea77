"""Take a box that has gone for good off the broker and every dashboard, together with its series.

Example: kerbcast retire kerb-0017 --broker mqtt://127.0.0.1:1883

It also works while a dashboard is down. What has been kept of the series can still be downloaded until it expires, and
the box is shown again if it ever comes back.
"""

import argparse

from kerbcast.errors import UsageError
from kerbcast.variables import VARIABLES
from kerbcast_tools.commands import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True).add_argument
    what("box", nargs="?", metavar="BOX", help="the box's name")
    what("--station", metavar="NAME", help="retire a station that no box serves any more, and no box")
    parser.add_argument("--variable", action="append", default=[], choices=VARIABLES, help="only this of the station's")
    parser.add_argument(
        "--force", action="store_true", help="even if the broker says it is online, or knows nothing of it"
    )
    flags.add_broker_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.mqtt.topics import Topics
    from kerbcast_tools.fleet.retiring import retire_box, retire_station
    from kerbcast_tools.fleet.session import Session
    from kerbcast_tools.fleet.site import ADMINISTRATOR

    if arguments.variable and not arguments.station:
        raise UsageError("--variable goes with --station; a box is retired with all of its series")
    endpoint, topics = flags.read_broker(arguments, ADMINISTRATOR), Topics(arguments.prefix)
    with Session(endpoint, []) as session:
        if arguments.station:
            gone = retire_station(session, topics, arguments.station, arguments.variable, arguments.force)
        else:
            gone = retire_box(session, topics, arguments.box, arguments.force)
    retired = gone if arguments.station else [f"the box {arguments.box}", *gone]
    flags.say(f"retired {', '.join(map(str, retired))}")
    return 0
