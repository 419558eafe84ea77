"""Flags: those that are made from the functions' options, and those that several office commands share."""

import argparse
import inspect
import ipaddress
import sys
from collections.abc import Callable, Collection, Container
from pathlib import Path
from typing import Any, TypeVar

from kerbcast.errors import Flag, UsageError, brief
from kerbcast.kernels.catalogue import usable_cores
from kerbcast.mqtt.endpoint import BrokerTable, Endpoint, read_endpoint
from kerbcast.mqtt.topics import DEFAULT_PREFIX
from kerbcast.series import printable
from kerbcast.toml_file import in_file, in_table, read_toml, typed
from kerbcast_tools.interface.option_values import switch
from kerbcast_tools.interface.options import UNUSUAL, ModelOptions, Option, Options, declared
from kerbcast_tools.interface.reporter import IncompleteError, Reporter

_Result = TypeVar("_Result")
_UNDER_HEADINGS = {UNUSUAL: "Rarely needed: if a file needs one, the error says so."}
_ALTERNATIVES = (("day_first", "month_first"), ("jobs", "scheduler"))  # of each pair, only one may be given


def say(line: str) -> None:
    print(printable(line), file=sys.stderr)


class Terminal(Reporter):
    """Reports to the person who typed a command: at once, on standard error, and naming flags."""

    def __init__(self) -> None:
        super().__init__(shows_progress=True)

    def spelling(self, flag: Flag) -> str:
        return str(flag)

    def say(self, line: str) -> None:
        say(line)

    def _warn(self, text: str) -> None:
        say(f"warning: {text}")

    def _say_how_far(self, line: str) -> None:
        """A log of the command is not filled with counts."""


def add_options(
    parser: argparse.ArgumentParser, kind: Any, only: Collection[str] = (), required: Collection[str] = ()
) -> None:
    """A flag for each option that a ``TypedDict`` declares, or for ``only`` some. ``Option.check`` sees their text."""
    groups: dict[object, Any] = {"": parser}
    for name, option in declared(kind).items():
        if not option.has_flag or (only and name not in only):
            continue
        if option.heading not in groups:
            groups[option.heading] = parser.add_argument_group(option.heading, _UNDER_HEADINGS.get(option.heading))
        group = groups[option.heading]
        if pair := next((pair for pair in _ALTERNATIVES if name in pair), None):
            group = groups[pair] = groups.get(pair) or group.add_mutually_exclusive_group()
        spellings = ["-o", "--output"] if name == "output" else [str(Flag(name))]
        text = option.described(name, str) + (" (repeatable)" if option.repeats else "")
        is_required = name in required or name in kind.__required_keys__
        group.add_argument(*spellings, help=text, required=is_required, **_form_of(name, option))


def _form_of(name: str, option: Option) -> dict[str, Any]:
    """What argparse must be told of a flag's value."""
    if option.check is switch:
        return {"action": "store_const", "const": True}
    form: dict[str, Any] = {"action": "append" if option.repeats else "store", "metavar": option.metavar}
    if option.choices:
        form |= {"choices": option.choices, "type": str.lower}
    if name == "jobs":
        form["default"] = usable_cores()
    return form


def add_history(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", nargs="+", metavar="FILE", help="files, folders or globs")


def _given(arguments: argparse.Namespace, names: Container[str]) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in names and value is not None}


def options_of(arguments: argparse.Namespace, kind: Any = ModelOptions, **more: Any) -> Options:
    """The checked values of those flags that are options of this kind."""
    return Options(kind, _given(arguments, declared(kind)) | more)


def call(function: Callable[..., _Result], arguments: argparse.Namespace, **more: Any) -> tuple[_Result | None, int]:
    """Call a function with each flag as the keyword of its name. Returns what it could make, and the exit code."""
    try:
        return function(**_given(arguments, inspect.signature(function).parameters) | more, progress=Terminal()), 0
    except IncompleteError as error:  # each failure has been reported
        return error.result, 1


def positive(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 100_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 99999")
    return int(text)


def add_broker_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reaching the broker").add_argument
    add("--site", type=Path, metavar="DIR", help="the folder from `kerbcast provision`, in place of the other flags")
    add("--broker", metavar="URL", help="mqtt://HOST:PORT or ws://HOST:PORT/PATH; mqtts and wss use TLS")
    add("--prefix", default=DEFAULT_PREFIX, help="first levels of every topic (default: %(default)s)")
    add("--username", metavar="NAME")
    add("--client-id", metavar="ID", help="for a broker that prescribes one")
    for name, text in (
        ("password", "holds the password"),
        ("ca", "certifies the broker"),
        ("cert", "is the client certificate"),
        ("key", "is that certificate's key"),
    ):
        add(f"--{name}-file", type=Path, metavar="FILE", help=f"the file that {text}")


def _of_site(site: Path, user: str) -> dict[str, str]:
    from kerbcast_tools.fleet.site import CENTRE_FILE, OFFICE

    files = {"ca_file": "ca.crt", "cert_file": f"{user}.crt", "key_file": f"{user}.key"}
    return read_toml(site / OFFICE / CENTRE_FILE) | {key: str(site / OFFICE / name) for key, name in files.items()}


def read_broker(arguments: argparse.Namespace, user: str = "office") -> Endpoint:
    """``user`` is whose certificate is taken from ``--site``."""
    if not (arguments.broker or arguments.site):
        raise UsageError("give --broker, such as mqtt://127.0.0.1:1883, or --site")
    given = {key: str(value) for key, value in _given(arguments, BrokerTable.__struct_fields__).items()}
    given |= {"url": arguments.broker} if arguments.broker else {}
    with in_file(None), in_table("broker"):
        return read_endpoint(
            typed((_of_site(arguments.site, user) if arguments.site else {}) | given, BrokerTable), None
        )


def for_retiring(arguments: argparse.Namespace) -> str:
    """The flags with which ``kerbcast retire`` reaches the same broker, as the administrator if that has files here."""
    given = _given(arguments, ("site", "broker", "username", "password_file", "ca_file", "cert_file", "key_file"))
    if arguments.cert_file and (theirs := arguments.cert_file.with_name("administrator.crt")).exists():
        given |= {"cert_file": theirs, "key_file": theirs.with_suffix(".key")}
    given |= {"prefix": arguments.prefix} if arguments.prefix != DEFAULT_PREFIX else {}
    values = {name: str(value.absolute() if isinstance(value, Path) else value) for name, value in given.items()}
    return " ".join(str(Flag(name, value)) for name, value in values.items())


def read_address(text: str) -> tuple[str, int]:
    """The host and port of ``--listen``."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65_536):
        raise UsageError(f"--listen must be HOST:PORT, such as 127.0.0.1:8080, not {brief(text)}")
    return host.strip("[]") or "127.0.0.1", int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
