"""Make a bundle for a station that has no history. It learns from its live readings.

Example: kerbcast new S61 -o bundles --variable flow --interval 15m --timezone Europe/London
"""

import argparse
from pathlib import Path

from kerbcast.errors import KerbcastError, UsageError
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.options import ReadOptions, RecipeOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stations", nargs="+", metavar="STATION", help="as its readings will name it")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", required=True, help="folder for the bundles")
    parser.add_argument(
        "--variable", action="append", required=True, type=str.lower, choices=VARIABLES, help="repeatable"
    )
    parser.add_argument("--interval", required=True, metavar="LENGTH", help="such as 15m")
    flags.add_options(parser, ReadOptions, only=("timezone", "unit"), required=("timezone",))
    parser.add_argument("--force", action="store_true", help="replace a bundle that has history")
    flags.add_options(parser, RecipeOptions)


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from kerbcast.files import write_atomically
    from kerbcast_tools.history import History
    from kerbcast_tools.train.assemble import train_bundle
    from kerbcast_tools.train.fleet import index_row
    from kerbcast_tools.train.starter_file import load_starters

    options = flags.options_of(arguments)
    interval_s, units = options["interval"], options["unit"] | {"flow": "veh"}
    recipe, starters = options.recipe(), load_starters(options["starter"])
    if hint := options.hint_of_regions():
        flags.Terminal().caution(None, hint)
    wanted = [SeriesId(station.strip(), variable) for station in arguments.stations for variable in arguments.variable]
    for series in wanted:
        path = arguments.output / series.file_name
        if not series.station:
            raise UsageError("a station needs a name")
        if not arguments.force and (row := index_row(path)) and row["days"]:
            raise KerbcastError(f"{path} holds {row['days']:g} days of history; add --force to replace it")
    for series in wanted:
        empty = History(series, units.get(series.variable, ""), interval_s, np.zeros(0, np.int64), np.zeros(0))
        content = train_bundle(empty, recipe, starter=starters[series.variable])
        arguments.output.mkdir(parents=True, exist_ok=True)
        write_atomically(arguments.output / series.file_name, content)
        flags.say(f"wrote {arguments.output / series.file_name}")
    return 0
