"""Sign bundles, send them to boxes over MQTT, and report each box's answer.

Exits 0 if every box accepted, or is offline and has the order waiting for it.
"""

import argparse
from pathlib import Path

from kerbcast.series import printable
from kerbcast_tools.commands import flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundles", nargs="+", type=Path, metavar="BUNDLE", help=".kcb files, or folders of them")
    parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="the signing key, from keygen")
    parser.add_argument(
        "--box", action="append", metavar="ID", help="repeatable (default: each box whose status lists the series)"
    )
    parser.add_argument(
        "--rollback", action="store_true", help="return these bundles' series to the bundle they had before"
    )
    parser.add_argument("--wait", type=flags.positive, default=60, metavar="SECONDS", help="for answers (default: 60)")
    flags.add_broker_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.bundle_folder import scan_bundles
    from kerbcast.box.mqtt.topics import Topics
    from kerbcast.errors import KerbcastError
    from kerbcast_tools.remote import deploy
    from kerbcast_tools.remote.session import Session

    endpoint, topics, sign = flags.read_broker(arguments), Topics(arguments.prefix), deploy.load_signer(arguments.key)
    problems: list[str] = []
    files = {
        bundle.task.series: Path(bundle.name) for path in arguments.bundles for bundle in scan_bundles(path, problems)
    }
    if problems or not files:
        raise KerbcastError(f"{problems[0] if problems else 'no bundle was found'}; nothing was sent")
    with Session(endpoint, [topics.status(None), topics.answer(None, None)]) as session:
        deployment = deploy.Deployment(session, topics, sign)
        for series, path in files.items():
            boxes = arguments.box or deployment.boxes_serving(series)
            if not boxes:
                deployment.deliveries.append(
                    deploy.Delivery("-", series, deploy.UNSENT, "no box's status lists it; name one with --box")
                )
            for box in boxes:
                deployment.send(box, series, None if arguments.rollback else path)
        deployment.wait(arguments.wait)
    for delivery in deployment.deliveries:
        print(printable(f"{delivery.box}: {delivery.series}: {delivery.outcome} ({delivery.detail})"))
    return 0 if all(delivery.outcome in (deploy.ACCEPTED, deploy.QUEUED) for delivery in deployment.deliveries) else 1
