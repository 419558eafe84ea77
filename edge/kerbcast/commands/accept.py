"""Say that the road really is as its detector now reads, which ends a doubt about the readings.

Example: kerbcast accept S61

The doubted readings stay learned, and later ones are judged against them. It works whether or not the service is
running.
"""

import argparse

from kerbcast.commands.state_flags import add_series_flags, add_state_flags, check_series_flags, state_folder
from kerbcast.series import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_series_flags(parser)
    add_state_flags(parser, bundles=True)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.maintenance import chosen_series, commanding

    check_series_flags(arguments, "accept")
    with commanding(state_folder(arguments), arguments) as command:
        for series in chosen_series(command, arguments.stations, arguments.variable):
            doubt = command({"command": "accept", "series": series})
            said = f"accepted as it has read since {doubt['since']}" if doubt else "it was not in doubt"
            print(printable(f"{series}: {said}"))
    return 0
