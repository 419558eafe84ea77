"""Build one bundle for each series in history files.

A bundle that is already in the folder keeps its settings, but for those that a flag gives. A series is skipped if it
would be built from the same input, settings and code as before, so an interrupted build resumes.
"""

import argparse
from pathlib import Path

from kerbcast_tools import build
from kerbcast_tools.commands import flags

_TABLE_ROWS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", nargs="+", metavar="HISTORY", help="files, folders or globs")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", required=True, help="folder for the bundles")
    parser.add_argument("--model", metavar="NAME", help=flags.MODEL_HELP)
    parser.add_argument("--force", action="store_true", help="build unchanged series too")
    parser.add_argument("--retrain-starter", action="store_true", help="train the fleet's own starter again")
    flags.add_routes_flag(parser)
    flags.add_recipe_flags(parser)
    flags.add_worker_flags(parser)
    flags.add_reading_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools import terminal
    from kerbcast_tools.train.fleet import INDEX

    (bundles, code), folder = flags.call(build, arguments), arguments.output
    if bundles is None:
        return code
    outcomes, kept = bundles.account()
    outcomes = sorted(outcomes, key=lambda outcome: outcome.row is not None)
    rows = [
        [
            str(series),
            f"{row['days']:.0f}",
            f"{row['missing_share']:.1%}",
            terminal.figure(row["validation_mae"]),
            terminal.figure(row["naive_mae"]),
            f"{row['bytes'] / 1000:.0f} kB",
            note,
        ]
        if row
        else [str(series), *[""] * 5, "FAILED"]
        for series, row, note, _ in outcomes[:_TABLE_ROWS]
    ]
    headings = ("series", "days", "missing", "validation MAE", "naive MAE", "size", "")
    terminal.console(True).print("", terminal.table(headings, rows, left=(0, 6)))
    for line in kept:
        flags.say(line)
    flags.say(f"{len(bundles):,} of {len(outcomes):,} series are in {folder}; {folder / INDEX} lists them")
    return code
