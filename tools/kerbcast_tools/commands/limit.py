"""Change the limit that bundles warn of, without training them again. Then deploy them.

Example: kerbcast limit bundles --only S61 --warn-below speed=45

A later build into the same folder keeps the limit. A [[warning]] in a box's own settings still goes before it.
"""

import argparse
from pathlib import Path

from kerbcast.errors import KerbcastError, UsageError, brief
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.options import ModelOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundles", nargs="+", type=Path, metavar="BUNDLE", help=".kcb files, or folders of them")
    parser.add_argument("--only", action="append", metavar="STATION", help="and not the others (repeatable)")
    flags.add_options(parser, ModelOptions, only=("warn_below", "warn_above"))


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.bundle import load_bundle, write_bundle
    from kerbcast.bundle.archive import Part
    from kerbcast.bundle.limit import OFF
    from kerbcast.files import write_atomically
    from kerbcast_tools.fleet.site import built_in

    options = flags.options_of(arguments)
    if not (limits := dict(options.limits())):
        raise UsageError("give a limit, as in --warn-below speed=45")
    fitting = {series: each.path for series, each in built_in(arguments.bundles).items() if series.variable in limits}
    stations = {series.station for series in fitting}
    if not stations or (unknown := [name for name in options["only"] if name not in stations]):
        whose = f" of {brief(unknown[0])}" if stations else ""
        raise KerbcastError(f"no bundle is for the {' or '.join(limits)}{whose}; nothing was changed")
    for series, path in fitting.items():
        if series.station in (options["only"] or stations):
            bundle, limit = load_bundle(path), limits[series.variable]
            bundle.parts.pop("warning", None)
            bundle.parts.update({"warning": Part(limit._asdict())} if limit else {})
            write_atomically(path, write_bundle(bundle.parts))
            if limit is None or limit.side == OFF:
                flags.say(f"{series}: {'gives no warnings' if limit else 'has the default limit'}")
            else:
                flags.say(f"{series}: warns {limit.side} {limit.value:g} {bundle.task.unit}".strip())
    return 0
