"""Print the readings that this box has logged, as a table that `kerbcast build` reads.

Example: kerbcast export S61 > readings.csv

It is what the detector measured over the last year, believed or not, and holds nothing of any bundle's history.
It works whether or not the service is running.
"""

import argparse
import base64
import sys
from collections.abc import Iterator
from typing import Any

from kerbcast.clock import format_duration, parse_interval
from kerbcast.commands.state_flags import add_state_flags, state_folder
from kerbcast.csv_files import ReadingsCsv
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stations", nargs="*", metavar="STATION", help="only these (default: all)")
    parser.add_argument("--variable", action="append", default=[], choices=VARIABLES, help="only this (repeatable)")
    parser.add_argument("--interval", metavar="LENGTH", help="sum or average up to this (default: the detector's own)")
    add_state_flags(parser, bundles=True)


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from kerbcast.box.maintenance import chosen_series, commanding

    interval_s = parse_interval(arguments.interval) if arguments.interval else None
    notes, write = dict[str, None](), sys.stdout.buffer.write
    with commanding(state_folder(arguments), arguments) as command:
        chosen = chosen_series(command, arguments.stations, arguments.variable)
        units = command({"command": "list"})["units"]
        table = ReadingsCsv({series: units[series.path] for series in chosen})
        write(table.header().encode())
        for series in chosen:
            reply = command({"command": "export", "series": series, "interval_s": interval_s})
            times, values = np.frombuffer(base64.b64decode(reply["rows"])).reshape(2, -1).tolist()
            write(table.rows(series, reply["unit"], zip(map(int, times), values, strict=True)).encode())
            notes |= dict.fromkeys(_notes(series, reply))
    for note in notes:
        print(note, file=sys.stderr)
    return 0


def _notes(series: SeriesId, reply: dict[str, Any]) -> Iterator[str]:
    if reply["estimates"]:
        yield f"{series}: {reply['estimates']:,} readings are estimates, as some of their lanes or spans were missing"
    if reply["left_out"]:
        yield (
            f"{series}: left out {reply['left_out']:,} readings that make up no whole interval of "
            f"{format_duration(reply['interval_s'])}; give their length in --interval to print them"
        )
