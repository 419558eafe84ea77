"""Flags that several office commands share."""

import argparse
import ipaddress
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from kerbcast.box.config.brokers import KEYS, read_endpoint
from kerbcast.box.config.section import Section
from kerbcast.box.mqtt.endpoint import Endpoint
from kerbcast.box.mqtt.topics import DEFAULT_PREFIX
from kerbcast.bundle.limit import ABOVE, BELOW, LARGEST_LIMIT, OFF, Limit
from kerbcast.clock import (
    MAX_HORIZON_S,
    MAX_HORIZONS,
    format_duration,
    load_zone,
    parse_duration,
    parse_interval,
)
from kerbcast.errors import KerbcastError, UsageError, brief
from kerbcast.series import printable
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.train.recipe import MODELS, Recipe, parse_model

if TYPE_CHECKING:
    from kerbcast.bundle.day_names import Event

HOLIDAYS_HELP = "whose public holidays apply, such as US-CA or GB-ENG; or none"
MODEL_HELP = f"{', '.join(MODELS)}; options follow a colon, as in trajectories:distance=cosine,weights=g1"
_EXAMPLE_LIMITS = {BELOW: "speed=45", ABOVE: "flow=3000"}


def say(line: str) -> None:
    print(printable(line), file=sys.stderr)


def positive(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 100_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 99999")
    return int(text)


def add_reading_flags(parser: argparse.ArgumentParser, zone_required: bool = True) -> None:
    add = parser.add_argument_group("reading the files").add_argument
    add("--timezone", metavar="ZONE", required=zone_required, help="the stations' zone, such as Europe/London")
    add("--interval", metavar="LENGTH", help="aggregate to this, such as 15m (default: the files' own)")
    add(
        "--variable",
        action="append",
        default=[],
        type=str.lower,
        choices=VARIABLES,
        help="read only this, or say what unnamed values are",
    )
    add("--column", action="append", default=[], metavar="VARIABLE=HEADER", help="the column that holds a variable")
    add("--unit", action="append", default=[], metavar="VARIABLE=UNIT", help="a unit that the file does not state")
    add(
        "--station-column",
        action="append",
        default=[],
        metavar="HEADER",
        help="a column that names the station (repeatable)",
    )
    add("--station", metavar="NAME", help="the station, unless a column is called station (default: worked out)")
    add("--time-column", metavar="HEADER", help="the column that holds the time")
    add("--stamp", choices=("start", "end"), help="which end of its interval a time marks (default: start)")
    order = parser.add_mutually_exclusive_group().add_argument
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


def _pairs(flag: str, items: list[str], example: str) -> dict[str, str]:
    pairs = {variable.strip().lower(): value for variable, _, value in (item.partition("=") for item in items)}
    if not pairs.keys() <= set(VARIABLES) or not all(pairs.values()):
        raise UsageError(
            f"{flag} takes a variable and its value, as in {example}; the variables are {', '.join(VARIABLES)}"
        )
    return pairs


def read_units(items: list[str]) -> dict[str, str]:
    units = _pairs("--unit", items, "speed=mph")
    for variable, unit in units.items():
        if unit not in (known := [*VARIABLES[variable].units, *["veh/h"] * (variable == "flow")]):
            raise UsageError(f"--unit {variable} must be one of {', '.join(known)}, not {brief(unit)}")
    return units


def _header_and_text(item: str) -> tuple[str, str]:
    header, _, text = item.rpartition("=")
    if not header:
        raise UsageError(f"--missing-if takes HEADER=TEXT, such as coverage=0, not {brief(item)}")
    return header, text.strip()


def read_hints(arguments: argparse.Namespace) -> Hints:
    from kerbcast_tools.ingest.layout_file import read_layout

    load_zone(arguments.timezone)
    return Hints(
        arguments.timezone,
        parse_interval(arguments.interval) if arguments.interval else None,
        tuple(dict.fromkeys(arguments.variable)),
        _pairs("--column", arguments.column, "flow=Volume"),
        read_units(arguments.unit),
        tuple(arguments.station_column),
        arguments.station,
        arguments.time_column,
        arguments.stamp,
        arguments.day_first,
        {"point": ".", "comma": ",", None: None}[arguments.decimal],
        arguments.encoding,
        arguments.wide,
        arguments.vehicles,
        read_layout(arguments.layout) if arguments.layout else None,
        arguments.sheet,
        tuple(arguments.ignore_column),
        tuple(map(_header_and_text, arguments.missing_if)),
        arguments.accept_dropped,
    )


def add_recipe_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--holidays", metavar="PLACE", help=HOLIDAYS_HELP)
    parser.add_argument("--calendar", metavar="FILE", help="named days: a table of from,to,name, or iCalendar; or none")
    parser.add_argument(
        "--starter", type=Path, metavar="FILE", help="from `kerbcast starter` (default: the packaged one)"
    )
    parser.add_argument(
        "--horizons", metavar="LIST", help="such as 15m,1h (default: the next interval, 15m, 30m, 45m, 1h)"
    )
    parser.add_argument("--level", type=float, help="of the intervals (default: 0.95)")
    for side, example in _EXAMPLE_LIMITS.items():
        text = f"warn of readings {side} this, such as {example}; the limit may also be off, or default (repeatable)"
        parser.add_argument(f"--warn-{side}", action="append", default=[], metavar="VARIABLE=LIMIT", help=text)


def _read_limit(side: str, text: str) -> Limit | None:
    if text.strip().lower() in (OFF, "default"):
        return Limit(OFF) if text.strip().lower() == OFF else None
    with suppress(ValueError):
        if 0 < float(text) <= LARGEST_LIMIT:
            return Limit(side, float(text))
    raise UsageError(f"--warn-{side} takes a number above 0, off or default, not {brief(text)}")


def read_limits(arguments: argparse.Namespace) -> tuple[tuple[str, Limit | None], ...]:
    limits: dict[str, Limit | None] = {}
    for side in (BELOW, ABOVE):
        for item in getattr(arguments, f"warn_{side}"):
            ((variable, text),) = _pairs(f"--warn-{side}", [item], _EXAMPLE_LIMITS[side]).items()
            if variable in limits:
                raise UsageError(f"{variable} is given two limits, and a series has one")
            limits[variable] = _read_limit(side, text)
    return tuple(sorted(limits.items()))


def read_calendar(arguments: argparse.Namespace) -> tuple["Event", ...]:
    if (arguments.calendar or "none").lower() == "none":
        return ()
    from kerbcast_tools.ingest.side_files import calendar_file

    load_zone(arguments.timezone)
    day_first = getattr(arguments, "day_first", None)
    return calendar_file.read_calendar(Path(arguments.calendar), arguments.timezone, day_first)


def check_outputs(targets: list[Path | None], inputs: list[str]) -> None:
    """Before any work is done: each file can be written, and is none of those to be read."""
    from kerbcast_tools.ingest.open.sources import find_files

    for target in filter(None, targets):
        if not target.parent.is_dir():
            raise KerbcastError(f"{target.parent}: no such folder for {target.name}")
        if target.exists() and not target.is_file():
            raise UsageError(f"{target} is not a plain file, so it cannot be replaced")
        if target.exists() and any(target.samefile(path) for path in find_files(inputs)):
            raise UsageError(f"{target} is one of the files to be read")


def read_recipe(arguments: argparse.Namespace, model: str) -> Recipe:
    from kerbcast_tools.train.holiday_dates import public_holidays

    listed = [] if arguments.horizons in (None, "", "default") else arguments.horizons.split(",")
    horizons, level = tuple(sorted(set(map(parse_duration, listed)))), arguments.level
    place = "" if (arguments.holidays or "none").lower() == "none" else arguments.holidays.upper()
    if len(horizons) > MAX_HORIZONS or max(horizons, default=0) > MAX_HORIZON_S:
        raise UsageError(
            f"--horizons takes up to {MAX_HORIZONS}, of at most {format_duration(MAX_HORIZON_S)}; "
            "the day message and `kerbcast forecast` look further"
        )
    if level is not None and not 0.5 <= level <= 0.999:
        raise UsageError("--level must be from 0.5 to 0.999")
    public_holidays(place, 2020, 2010)
    return Recipe(
        arguments.timezone,
        parse_model(model),
        place,
        horizons,
        level or Recipe.level,
        read_calendar(arguments),
        read_limits(arguments),
    )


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
