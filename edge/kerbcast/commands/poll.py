"""Read NTCIP signal controllers and sensors, and pass their readings to the box.

Example: kerbcast poll --config /etc/kerbcast/kerbcast.toml --once

Without --once it polls each [[controller]] of the box's TOML file until it is stopped. It only ever reads from them.
"""

import argparse

from kerbcast.box.config.overrides import LOGIN, add_setting_flags, given_path
from kerbcast.errors import UsageError
from kerbcast.series import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--once", action="store_true", help="print what each one offers, and publish nothing")
    add_setting_flags(parser, {"box", "state", "prefix", "broker", *LOGIN})


def run(arguments: argparse.Namespace) -> int:
    import asyncio

    from kerbcast.box.config.controllers import read_controllers
    from kerbcast.box.config.settings import read_config, read_keys
    from kerbcast.poller.service import Poller, survey
    from kerbcast.toml_file import in_file

    if (file := given_path("config", vars(arguments))) is None:
        raise UsageError("give --config, with the TOML file that lists the controllers")
    with in_file(file):
        controllers = read_controllers(read_keys(file, "controller").controller, file)
    if not controllers:
        raise UsageError(f"{file} has no [[controller]]")
    if arguments.once:
        surveys = asyncio.run(survey(controllers))
        print(*(printable(line) for each in surveys for line in each.lines), sep="\n")
        return 0 if all(each.is_sound for each in surveys) else 1
    for number, controller in enumerate(controllers, 1):
        if not controller.stations:
            remedy = "`kerbcast poll --once` lists the detectors to choose from"
            raise UsageError(f"{file}: controller[{number}].stations is not set; {remedy}")
    asyncio.run(Poller(read_config(file, vars(arguments) | {"bundles": "."})).run())  # it needs no bundles
    return 0
