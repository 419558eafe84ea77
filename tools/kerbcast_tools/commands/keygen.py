"""Make a key for signing bundles, and print the public half for the boxes' settings.

Example: kerbcast keygen -o signing.key
"""

import argparse
import os
from pathlib import Path

from kerbcast.errors import KerbcastError
from kerbcast_tools.commands.flags import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("kerbcast.key"), metavar="FILE", help="default: %(default)s"
    )


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools.fleet.certificates import new_signing_key

    (content, public), path = new_signing_key(), arguments.output
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise KerbcastError(f"{path} exists, and boxes may trust it; name another file with -o") from None
    with os.fdopen(descriptor, "wb") as file:
        file.write(content)
    say(f"Keep {path} in the office. Put this line in trusted_keys, under [updates], on each box:")
    print(public)
    return 0
