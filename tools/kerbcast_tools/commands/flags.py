"""Flags that several office commands share."""

import argparse
import inspect
import ipaddress
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from kerbcast.box.config.brokers import KEYS, read_endpoint
from kerbcast.errors import UsageError, brief
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import DEFAULT_PREFIX
from kerbcast.series import SeriesId, printable
from kerbcast.toml_file import Section
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.interface.audience import Audience, IncompleteError
from kerbcast_tools.interface.options import EXAMPLE_LIMITS, Options
from kerbcast_tools.train.recipe import MODELS, Recipe

_Result = TypeVar("_Result")
HOLIDAYS_HELP = "whose public holidays apply, such as US-CA or GB-ENG; or none"
MODEL_HELP = f"{', '.join(MODELS)}; options follow a colon, as in trajectories:distance=cosine,weights=g1"


def say(line: str) -> None:
    print(printable(line), file=sys.stderr)


class Terminal(Audience):
    """The person who typed a command. All is said at once, on standard error, in the command line's own words."""

    def __init__(self) -> None:
        super().__init__(shows_progress=True)

    def worded(self, message: str) -> str:
        return message

    def say(self, line: str) -> None:
        say(line)

    def caution(self, series: SeriesId | None, text: str) -> None:
        say(f"warning: {series}: {text}" if series else f"warning: {text}")

    def _say_how_far(self, line: str) -> None:
        """A log of the command is not filled with counts."""


def call(function: Callable[..., _Result], arguments: argparse.Namespace, **more: Any) -> tuple[_Result | None, int]:
    """Call a function with each flag as the keyword of its name. Returns what it could make, and the exit code."""
    keywords = inspect.signature(function).parameters
    given = {name: value for name, value in vars(arguments).items() if name in keywords and value != []}
    try:
        return function(**given | more, progress=Terminal()), 0
    except IncompleteError as error:  # each failure has been reported
        return error.result, 1


def positive(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 100_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 99999")
    return int(text)


def share(text: str) -> float:
    """From 0.05 or 5%."""
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share, such as 0.05 or 5%") from None


def add_reading_flags(parser: argparse.ArgumentParser, zone_required: bool = True) -> None:
    add = parser.add_argument_group("reading the files").add_argument
    add("--timezone", metavar="ZONE", required=zone_required, help="the stations' zone, such as Europe/London")
    add("--only", action="append", metavar="STATION", help="read this station, and not the others (repeatable)")
    add("--interval", metavar="LENGTH", help="aggregate to this, such as 15m (default: the files' own)")
    add(
        "--variable",
        action="append",
        default=[],
        type=str.lower,
        choices=VARIABLES,
        help="read only this, or say what unnamed values are",
    )
    add("--unit", action="append", default=[], metavar="VARIABLE=UNIT", help="if the file gives none, as in speed=mph")
    rare = parser.add_argument_group("reading unusual files", "Rarely needed: if a file needs one, the error says so.")
    add = rare.add_argument
    add("--column", action="append", default=[], metavar="VARIABLE=HEADER", help="the column that holds a variable")
    add(
        "--station-column",
        action="append",
        default=[],
        metavar="HEADER",
        help="a column that names the station (repeatable)",
    )
    add("--station", metavar="NAME", help="name the station, unless a column is called station; see also --only")
    add("--time-column", metavar="HEADER", help="the column that holds the time")
    add("--stamp", choices=("start", "end"), help="which end of its interval a time marks (default: start)")
    order = rare.add_mutually_exclusive_group().add_argument
    order("--day-first", dest="day_first", action="store_true", default=None, help="01/02 is 1 February")
    order("--month-first", dest="day_first", action="store_false", default=None, help="01/02 is January 2")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1.234 could go either way")
    add("--encoding", help="the text encoding, if it is detected wrongly")
    add("--vehicles", action="store_true", help="each row is one vehicle; count them over --interval")
    add("--layout", type=Path, metavar="FILE.toml", help="how the files are laid out; the flags above override it")
    add("--sheet", metavar="NAME", help="the one worksheet to read (default: each that holds a table)")
    add("--missing-if", action="append", default=[], metavar="HEADER=TEXT", help="marks rows that are no observations")
    add("--ignore-column", action="append", default=[], metavar="HEADER", help="a column not to ask about (repeatable)")
    add("--accept-dropped", action="store_true", help="go on, however many rows are unreadable or conflict")
    add("--wide", action="store_true", help="each column is a station, whatever it is called")


def read_hints(arguments: argparse.Namespace) -> Hints:
    return Options(vars(arguments)).hints()


def add_recipe_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--holidays", metavar="PLACE", help=HOLIDAYS_HELP)
    parser.add_argument("--calendar", metavar="FILE", help="named days: a table of from,to,name, or iCalendar; or none")
    parser.add_argument(
        "--starter", type=Path, metavar="FILE", help="from `kerbcast starter` (default: the packaged one)"
    )
    parser.add_argument(
        "--horizons", metavar="LIST", help="such as 15m,1h (default: the next interval, 15m, 30m, 45m, 1h)"
    )
    parser.add_argument("--level", type=share, help="the share of readings that a band should hold (default: 0.95)")
    for side, example in EXAMPLE_LIMITS.items():
        text = f"warn of readings {side} this, such as {example}; the limit may also be off, or default (repeatable)"
        parser.add_argument(f"--warn-{side}", action="append", default=[], metavar="VARIABLE=LIMIT", help=text)


def read_recipe(arguments: argparse.Namespace, model: str) -> Recipe:
    return Options(vars(arguments)).recipe(model)


def add_routes_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--routes", type=Path, metavar="FILE", help="a table of route,station,length_km, in order of travel"
    )


def add_weather_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--weather", type=Path, metavar="FILE", help="a table such as time,rain,temperature, for the past and ahead"
    )


def add_origin_flags(parser: argparse.ArgumentParser) -> None:
    """Those of a command that forecasts from the end of a history."""
    parser.add_argument("history", nargs="+", metavar="FILE", help="files, folders or globs")
    parser.add_argument("--bundles", type=Path, metavar="DIR", help="use these bundles, and train nothing")
    parser.add_argument("--model", metavar="NAME", help=MODEL_HELP)
    add_routes_flag(parser)
    add_recipe_flags(parser)
    add_worker_flags(parser)
    add_reading_flags(parser, zone_required=False)


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group().add_argument
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    where("--jobs", type=positive, default=cores, metavar="N", help="series at once (default: one a core)")
    where("--scheduler", metavar="URL", help="an existing Dask cluster, such as tcp://HOST:8786")


def add_broker_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reaching the broker").add_argument
    add("--broker", required=True, metavar="URL", help="mqtt://HOST:PORT or ws://HOST:PORT/PATH; mqtts and wss use TLS")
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


def read_broker(arguments: argparse.Namespace) -> Endpoint:
    given = {key: str(value) for key in KEYS if (value := getattr(arguments, key, None))}
    return read_endpoint(Section(given | {"url": arguments.broker}, "broker", None, KEYS))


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
