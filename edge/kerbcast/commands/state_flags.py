"""The flags by which a command finds the service's state, and chooses among its series."""

import argparse
from pathlib import Path

from kerbcast.box.config.overrides import given_path
from kerbcast.errors import UsageError
from kerbcast.variables import VARIABLES

DEFAULT_STATE = Path("/var/lib/kerbcast")


def add_state_flags(parser: argparse.ArgumentParser, bundles: bool = False) -> None:
    parser.add_argument(
        "--state", type=Path, metavar="DIR", help=f"the service's state folder (default: {DEFAULT_STATE})"
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="take the state folder from this file")
    if bundles:
        parser.add_argument("--bundles", type=Path, metavar="DIR", help="the bundle folder, if it has moved")


def state_folder(arguments: argparse.Namespace) -> Path:
    """As ``kerbcast run`` finds it."""
    state, file = (given_path(key, vars(arguments)) for key in ("state", "config"))
    if state is None and file:
        from kerbcast.box.config.settings import read_keys
        from kerbcast.toml_file import path_beside

        state = path_beside(file, read_keys(file, "state").state)
    return state or DEFAULT_STATE


def add_series_flags(parser: argparse.ArgumentParser) -> None:
    """For a command that changes series, and so must be told which."""
    parser.add_argument("stations", nargs="*", metavar="STATION")
    parser.add_argument("--all", action="store_true", help="every station of the box")
    parser.add_argument("--variable", action="append", default=[], choices=VARIABLES, help="only this (repeatable)")


def check_series_flags(arguments: argparse.Namespace, verb: str) -> None:
    """Raises ``UsageError`` unless there are either stations or ``--all``."""
    if bool(arguments.stations) == arguments.all:
        raise UsageError(f"name the stations to {verb}, or give --all")
