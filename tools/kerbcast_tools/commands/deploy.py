"""Sign bundles, send them to boxes over MQTT, and report each box's answer.

Example: kerbcast deploy bundles --key signing.key --broker mqtt://127.0.0.1:1883

Exits 0 if every box accepted, or is offline and has the order waiting for it.
"""

import argparse
from pathlib import Path

from kerbcast.series import printable
from kerbcast_tools.commands import flags

_EVERY_READING = "0000000000"  # as a time to reset to


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundles", nargs="*", type=Path, metavar="BUNDLE", help=".kcb files, or folders of them")
    parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="the signing key, from keygen")
    parser.add_argument(
        "--box", action="append", metavar="ID", help="repeatable (default: each box whose status lists the series)"
    )
    action = parser.add_mutually_exclusive_group().add_argument
    action("--add", action="store_true", help="have the boxes named with --box serve these series, if they do not yet")
    action("--remove", action="store_true", help="stop serving these bundles' series")
    action("--rollback", action="store_true", help="return these bundles' series to the bundle they had before")
    action("--accept", action="store_true", help="say that these bundles' roads are now as they read, ending a doubt")
    action(
        "--reset",
        nargs="?",
        const=_EVERY_READING,
        metavar="TIME",
        help="have these bundles' series forget their live readings, or those after a time with a UTC offset",
    )
    parser.add_argument("--wait", type=flags.positive, default=60, metavar="SECONDS", help="for answers (default: 60)")
    flags.add_broker_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.bundle_folder import scan_bundles
    from kerbcast.bundle import bundle_bytes
    from kerbcast.clock import parse_time
    from kerbcast.errors import KerbcastError, UsageError
    from kerbcast.mqtt.orders import ACCEPT, ADD, INSTALL, REMOVE, RESET, ROLLBACK, Order
    from kerbcast.mqtt.topics import Topics
    from kerbcast_tools.fleet import deploy
    from kerbcast_tools.fleet.session import Session

    if arguments.reset and Path(arguments.reset).exists():  # as in: deploy --reset bundles/
        arguments.bundles, arguments.reset = [Path(arguments.reset), *arguments.bundles], _EVERY_READING
    if not arguments.bundles:
        taken = f"; {arguments.reset} is no file or folder" if arguments.reset not in (None, _EVERY_READING) else ""
        raise UsageError(f"name the bundles, or their folder{taken}")
    if arguments.add and not arguments.box:
        raise UsageError("--add needs --box, to say which box is to serve the series")
    action = next((each for each in (ACCEPT, ADD, REMOVE, ROLLBACK, RESET) if getattr(arguments, each)), INSTALL)
    until = parse_time(arguments.reset) if arguments.reset else 0
    endpoint, topics, sign = flags.read_broker(arguments), Topics(arguments.prefix), deploy.load_signer(arguments.key)
    problems: list[str] = []
    files = {
        bundle.task.series: Path(bundle.name) for path in arguments.bundles for bundle in scan_bundles(path, problems)
    }
    if problems or not files:
        raise KerbcastError(f"{problems[0] if problems else 'no bundle was found'}; nothing was sent")
    with Session(endpoint, [topics.status(None)]) as session:
        deployment, orders = deploy.Deployment(session, topics, sign, arguments.box or []), []
        for note in deployment.blind_spots(arguments.box or []):
            flags.say(note)
        for series, path in files.items():
            boxes = arguments.box or deployment.boxes_serving(series)
            if not boxes:
                deployment.deliveries.append(
                    deploy.Delivery("-", series, deploy.UNSENT, "no box's status lists it; name one with --box")
                )
            content = bundle_bytes(path) if action in (INSTALL, ADD) else b""
            orders += [Order(action, box, series, 0, content, time=until) for box in boxes]
        deployment.send(orders)
        deployment.wait(arguments.wait)
    for delivery in deployment.deliveries:
        print(printable(f"{delivery.box}: {delivery.series}: {delivery.outcome} ({delivery.detail})"))
        for warning in delivery.warnings:
            print(printable(f"  warning: {warning}"))
    return 0 if all(delivery.outcome in (deploy.ACCEPTED, deploy.QUEUED) for delivery in deployment.deliveries) else 1
