"""The flags by which a command finds the service's state."""

import argparse
from pathlib import Path

DEFAULT_STATE = Path("/var/lib/kerbcast")


def add_state_flags(parser: argparse.ArgumentParser, bundles: bool = False) -> None:
    parser.add_argument(
        "--state", type=Path, metavar="DIR", help=f"the service's state folder (default: {DEFAULT_STATE})"
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="take the state folder from this file")
    if bundles:
        parser.add_argument("--bundles", type=Path, metavar="DIR", help="the bundle folder, if it has moved")


def state_folder(arguments: argparse.Namespace) -> Path:
    state: Path | None = arguments.state
    if state is None and arguments.config:
        from kerbcast.box.config.settings import read_file

        state = read_file(arguments.config).path("state")
    return state or DEFAULT_STATE
