"""Print the readings that this box holds, as time,station,variable,value, ready for `kerbcast build`.

It works whether or not the service is running. Readings that were kept out as faults are not among them.
"""

import argparse
import base64
import csv
import sys

from kerbcast.clock import format_time
from kerbcast.commands.state_flags import add_state_flags, state_folder
from kerbcast.series import VARIABLES, as_spreadsheet_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stations", nargs="*", metavar="STATION", help="only these (default: all)")
    parser.add_argument("--variable", action="append", default=[], choices=VARIABLES, help="only this (repeatable)")
    add_state_flags(parser, bundles=True)


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from kerbcast.box.maintenance import chosen_series, commanding

    writer, notes = csv.writer(sys.stdout, lineterminator="\n"), dict[str, None]()
    with commanding(state_folder(arguments), arguments) as command:
        chosen = chosen_series(command, arguments.stations, arguments.variable)
        writer.writerow(("time", "station", "variable", "value"))
        for series in chosen:
            reply, station = command({"command": "export", "series": series}), as_spreadsheet_text(series.station)
            rows = np.frombuffer(base64.b64decode(reply["rows"])).reshape(2, -1).T.tolist()
            writer.writerows((format_time(int(time)), station, series.variable, f"{value:.7g}") for time, value in rows)
            if reply["unit"] and series.variable != "flow":
                notes[f"build it with --unit {series.variable}={reply['unit']}"] = None
            if reply["restated"]:
                notes[
                    f"{series}: left out {reply['restated']:,} readings that its bundle restated for a change of regime"
                ] = None
    for note in notes:
        print(note, file=sys.stderr)
    return 0
