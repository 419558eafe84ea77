"""Take live readings and publish forecasts over MQTT, until stopped.

Example: kerbcast run --bundles bundles --state state --broker mqtt://127.0.0.1:1883
Example: kerbcast run --config /etc/kerbcast/kerbcast.toml

SIGTERM stops it cleanly; SIGHUP reads the TOML file and the bundle folder again.
"""

import argparse
import signal
import sys

from kerbcast.box.config.overrides import add_setting_flags, given_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_setting_flags(parser)
    parser.add_argument("--check", action="store_true", help="validate the configuration and bundles, then exit")


def run(arguments: argparse.Namespace) -> int:
    signals = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    early: list[int] = []
    for number in () if arguments.check else signals:
        signal.signal(number, lambda number, _: early.append(number))

    from kerbcast.box import operating_system
    from kerbcast.box.bundle_folder import load_forecasters
    from kerbcast.box.config.settings import input_problems, read_config
    from kerbcast.box.local_socket import starting_note
    from kerbcast.box.service import Service
    from kerbcast.kernels.catalogue import WORKER_BYTES, fill_cache
    from kerbcast.methods import trees
    from kerbcast.series import printable

    file = given_path("config", vars(arguments))
    config = read_config(file, vars(arguments))
    trees.runner = config.trees
    if arguments.check:
        forecasters, problems = load_forecasters(config.bundles)
        mismatches = input_problems(config, {series: each.interval_s for series, each in forecasters.items()})
        mismatches += operating_system.shortage(
            [each.interval_s for each in forecasters.values()], operating_system.allowed_bytes()
        )
        for line in mismatches or [f"{len(forecasters)} series and {len(config.inputs)} mapped inputs are in order"]:
            print(printable(line), file=sys.stderr)
        return 1 if problems or mismatches else 0
    with starting_note(config.state) as note:

        def keep_waiting(done: int, total: int) -> bool:
            note(f"compiling its kernels, {done} of {total} done")
            return not set(early) - {signal.SIGHUP}

        fill_cache(operating_system.allowed_bytes() // WORKER_BYTES - 1, keep_waiting)
    if set(early) - {signal.SIGHUP}:
        return 0
    service = Service(config, reread=lambda: read_config(file, vars(arguments)))
    for number in signals:
        signal.signal(number, lambda number, _: service.inbox.signal(number))
    for received in early:
        service.inbox.signal(received)
    service.run()
    return 0
