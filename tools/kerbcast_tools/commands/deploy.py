"""Sign bundles, send them to boxes over MQTT, and report each box's answer.

Example: kerbcast deploy bundles --key signing.key --broker mqtt://127.0.0.1:1883
Example: kerbcast deploy bundles --site site --stations stations.csv

With --stations it first shows what it would add, update and remove, and then asks.
Exits 0 if every box accepted, or is offline and has the order waiting for it.
"""

import argparse
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from kerbcast.bundle import bundle_bytes
from kerbcast.clock import parse_time
from kerbcast.errors import KerbcastError, UsageError
from kerbcast.mqtt.orders import ACCEPT, ADD, INSTALL, REMOVE, RESET, ROLLBACK, Order
from kerbcast.series import SeriesId, printable
from kerbcast_tools.commands import flags

if TYPE_CHECKING:
    from kerbcast_tools.fleet.deploy import Deployment
    from kerbcast_tools.fleet.site import Built

_EVERY_READING = "0000000000"  # as a time to reset to


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundles", nargs="*", type=Path, metavar="BUNDLE", help=".kcb files, or folders of them")
    parser.add_argument("--key", type=Path, metavar="FILE", help="the signing key, from keygen (default: the site's)")
    parser.add_argument(
        "--box", action="append", metavar="ID", help="repeatable (default: each box whose status lists the series)"
    )
    action = parser.add_mutually_exclusive_group().add_argument
    action("--stations", type=Path, metavar="FILE", help="bring the boxes into line with this table of station,box")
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
    asking = parser.add_mutually_exclusive_group().add_argument
    asking("--yes", action="store_true", help="with --stations: do not ask")
    asking("--dry-run", action="store_true", help="with --stations: only show what would be done")
    parser.add_argument("--wait", type=flags.positive, default=60, metavar="SECONDS", help="for answers (default: 60)")
    flags.add_broker_flags(parser)


def _check(arguments: argparse.Namespace) -> None:
    if arguments.reset and Path(arguments.reset).exists():  # as in: deploy --reset bundles/
        arguments.bundles, arguments.reset = [Path(arguments.reset), *arguments.bundles], _EVERY_READING
    if not arguments.bundles:
        taken = f"; {arguments.reset} is no file or folder" if arguments.reset not in (None, _EVERY_READING) else ""
        raise UsageError(f"name the bundles, or their folder{taken}")
    if not (arguments.key or arguments.site):
        raise UsageError("give the signing key with --key, or give --site")
    if arguments.add and not arguments.box:
        raise UsageError("--add needs --box, to say which box is to serve the series")
    if arguments.dry_run and not arguments.stations:
        raise UsageError("--dry-run goes with --stations")
    if arguments.box and arguments.stations:
        raise UsageError("--box does not go with --stations, as the table names the boxes")


def _as_flags_say(arguments: argparse.Namespace, built: "dict[SeriesId, Built]", deployment: "Deployment") -> None:
    from kerbcast_tools.fleet.deploy import UNSENT, Delivery

    action = next((each for each in (ACCEPT, ADD, REMOVE, ROLLBACK, RESET) if getattr(arguments, each)), INSTALL)
    until, running, orders = parse_time(arguments.reset) if arguments.reset else 0, deployment.running(), []
    for series, each in built.items():
        if not (boxes := arguments.box or sorted(box for box, served in running.items() if series in served)):
            deployment.deliveries.append(Delivery("-", series, UNSENT, "no box's status lists it; name one with --box"))
        content = bundle_bytes(each.path) if action in (INSTALL, ADD) else b""
        orders += [Order(action, box, series, 0, content, time=until) for box in boxes]
    deployment.send(orders)
    deployment.wait(arguments.wait)


def _is_agreed(arguments: argparse.Namespace) -> bool:
    if arguments.yes or arguments.dry_run:
        return bool(arguments.yes)
    if sys.stdin.isatty():
        with suppress(EOFError):
            if input("Send these orders? [y/N] ").strip().lower() in ("y", "yes"):
                return True
    raise KerbcastError("nothing was sent; add --yes to send these orders")


def _as_the_table_says(
    arguments: argparse.Namespace, box_of: dict[str, str], built: "dict[SeriesId, Built]", deployment: "Deployment"
) -> None:
    from kerbcast_tools.fleet.alignment import changes_for
    from kerbcast_tools.fleet.site import mismatches

    for line in mismatches(box_of, built):
        flags.say(f"warning: {line}")
    changes = changes_for(box_of, built, deployment.running())
    print("\n".join(printable(str(each)) for each in changes) or "the boxes are in line with the table", flush=True)
    if changes and _is_agreed(arguments):
        deployment.send([Order(REMOVE, box, series, 0) for box, action, series, _ in changes if action == REMOVE])
        deployment.wait(arguments.wait)
        bringing = (each for each in changes if each.action != REMOVE)
        deployment.send([Order(e.action, e.box, e.series, 0, bundle_bytes(built[e.series].path)) for e in bringing])
        deployment.wait(arguments.wait)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.mqtt.topics import Topics
    from kerbcast_tools.fleet import deploy
    from kerbcast_tools.fleet.session import Session
    from kerbcast_tools.fleet.site import OFFICE, SIGNING_KEY, built_in

    _check(arguments)
    endpoint, topics, box_of = flags.read_broker(arguments), Topics(arguments.prefix), dict[str, str]()
    sign, built = (
        deploy.load_signer(arguments.key or arguments.site / OFFICE / SIGNING_KEY),
        built_in(arguments.bundles),
    )
    if arguments.stations:
        from kerbcast_tools.ingest.side_files.map_files import read_boxes

        box_of = read_boxes(arguments.stations)
    boxes = arguments.box or sorted(set(box_of.values()) - {""})
    with Session(endpoint, [topics.status(None)]) as session:
        deployment = deploy.Deployment(session, topics, sign, boxes)
        for note in deployment.blind_spots(boxes):
            flags.say(note)
        if box_of:
            _as_the_table_says(arguments, box_of, built, deployment)
        else:
            _as_flags_say(arguments, built, deployment)
    for delivery in deployment.deliveries:
        print(printable(f"{delivery.box}: {delivery.series}: {delivery.outcome} ({delivery.detail})"))
        for warning in delivery.warnings:
            print(printable(f"  warning: {warning}"))
    return 0 if all(delivery.outcome in (deploy.ACCEPTED, deploy.QUEUED) for delivery in deployment.deliveries) else 1
