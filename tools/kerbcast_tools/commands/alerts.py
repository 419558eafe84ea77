"""Send a test message to each address in a file of alerts, and say which took it.

Example: kerbcast alerts alerts.txt

The file is the one that `kerbcast dashboard --alerts` takes: one Apprise address a line.
"""

import argparse
from pathlib import Path

from kerbcast.series import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the addresses")


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools.dashboard.alert_targets import Alert, read_targets

    has_failed = False
    for target in read_targets(arguments.file):
        subjects = " and ".join(dict.fromkeys(target.subjects))
        body = f"This is a test. Kerbcast's alerts about {subjects} will come to this address."
        was_taken = target.send(Alert("A test from Kerbcast", body, "info"))
        has_failed |= not was_taken
        print(printable(f"{target.name}: {'sent' if was_taken else 'FAILED; check that service and its address'}"))
    return 1 if has_failed else 0
