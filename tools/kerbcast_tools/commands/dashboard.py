"""Serve a live web page of the traffic and the equipment, with alerts, feeds and Prometheus metrics.

Example: kerbcast dashboard --broker mqtt://127.0.0.1:1883
"""

import argparse
import os
import signal
import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import SplitResult, urlsplit

from kerbcast.clock import load_zone, parse_duration
from kerbcast.errors import UsageError
from kerbcast.files import unicode_text
from kerbcast.series import encode_name
from kerbcast_tools.commands import flags
from kerbcast_tools.places import Network, SignWording

if TYPE_CHECKING:
    from kerbcast_tools.dashboard.alerts import Alerting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--listen", default="127.0.0.1:8080", metavar="HOST:PORT", help="(default: %(default)s)")
    add("--data", type=Path, metavar="DIR", help="folder for the history (default: one under ~/.local/share/kerbcast)")
    add("--keep-days", type=flags.positive, default=30, metavar="N", help="how long messages are kept (default: 30)")
    add("--timezone", default="UTC", metavar="ZONE", help="for stations whose box does not give its zone")
    add("--stations", type=Path, metavar="FILE", help="a table of station,name,latitude,longitude, for names and a map")
    add("--roads", type=Path, metavar="FILE", help="GeoJSON lines, to draw under the stations")
    add = parser.add_argument_group("alerts and feeds").add_argument
    add("--alerts", type=Path, metavar="FILE", help="tell these Apprise addresses, one a line, of incidents and faults")
    add(
        "--alert-after",
        default="15m",
        metavar="LENGTH",
        help="how long an equipment problem lasts before it is told (default: %(default)s)",
    )
    add(
        "--public-url",
        metavar="URL",
        help="the page's address for links in alerts (default: the one that it listens on)",
    )
    add("--signs", type=Path, metavar="FILE", help="a table of sign,route,line1,line2,line3, for IRIS's feed")
    add(
        "--allow-origin",
        action="append",
        default=[],
        metavar="URL",
        help="a web site whose pages may read the feeds, or * for any (repeatable)",
    )
    add = parser.add_argument_group("listening beyond this machine").add_argument
    add("--page-password-file", type=Path, metavar="FILE", help="holds the password that the page asks for")
    add("--behind-proxy", action="store_true", help="ask for no password, as a proxy in front of the page does")
    add("--allow-host", action="append", default=[], metavar="NAME", help="a name it is reached by (repeatable)")
    flags.add_broker_flags(parser)


def _network(arguments: argparse.Namespace) -> Network:
    if not (arguments.stations or arguments.roads):
        return Network()
    from kerbcast_tools.ingest.side_files.map_files import read_roads, read_stations

    places = read_stations(arguments.stations, arguments.timezone) if arguments.stations else {}
    if arguments.roads and not any(place.position for place in places.values()):
        raise UsageError("--roads needs --stations with positions, as the map is fitted to the stations")
    return Network(places, read_roads(arguments.roads) if arguments.roads else [])


def _password(path: Path | None) -> str:
    password = unicode_text(path.read_bytes(), "replace").strip() if path else ""
    if path and not password:
        raise UsageError(f"{path} holds no password")
    return password


def _web_address(flag: str, text: str) -> SplitResult:
    with suppress(ValueError):
        url = urlsplit(text)
        if (
            url.scheme in ("http", "https")
            and url.hostname
            and url.port != 0
            and not (url.username or url.query or url.fragment)
        ):
            return url
    raise UsageError(f"{flag} must be an address such as https://traffic.example.org")


def _origin(text: str) -> str:
    """As a browser names the site that a page is from."""
    if text == "*":
        return text
    if (url := _web_address("--allow-origin", text)).path.strip("/"):
        raise UsageError("--allow-origin names a whole site, so it can have no path")
    return f"{url.scheme}://{url.netloc.lower()}"


def _alerting(arguments: argparse.Namespace, public: SplitResult | None) -> "Alerting":
    from kerbcast_tools.dashboard.alert_targets import read_targets
    from kerbcast_tools.dashboard.alerts import Alerting

    try:
        lasting_s = parse_duration(arguments.alert_after)
    except UsageError as error:
        raise UsageError(f"--alert-after {error}") from None
    address = public.geturl().rstrip("/") + "/" if public else ""
    return Alerting(read_targets(arguments.alerts) if arguments.alerts else (), address, lasting_s)


def _signs(arguments: argparse.Namespace) -> tuple[SignWording, ...] | None:
    if not arguments.signs:
        return None
    from kerbcast_tools.ingest.side_files.map_files import read_signs

    return read_signs(arguments.signs, arguments.timezone)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.mqtt.topics import Topics
    from kerbcast_tools.dashboard.fleet import Viewing
    from kerbcast_tools.dashboard.server import Access, listen, serving

    load_zone(arguments.timezone)
    endpoint, topics = flags.read_broker(arguments), Topics(arguments.prefix)
    (host, port), password = flags.read_address(arguments.listen), _password(arguments.page_password_file)
    if not (flags.is_loopback(host) or password or arguments.behind_proxy):
        raise UsageError(f"others could reach {host}; add --page-password-file FILE, or --behind-proxy")
    home = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "kerbcast"
    data = arguments.data or home / encode_name(f"{endpoint.host}-{endpoint.port}-{topics.prefix.replace('/', '-')}")
    public = _web_address("--public-url", arguments.public_url) if arguments.public_url else None
    hosts = host, socket.gethostname(), *arguments.allow_host, *([str(public.hostname)] if public else [])
    access = Access(password, hosts, tuple(map(_origin, arguments.allow_origin)))
    viewing = Viewing(
        arguments.timezone,
        arguments.keep_days,
        network=_network(arguments),
        signs=_signs(arguments),
        broker_flags=flags.for_retiring(arguments),
    )
    alerting, stopped = _alerting(arguments, public), threading.Event()
    with serving(endpoint, topics, data, listen(host, port), viewing, access, alerting) as address:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopped.set())
        flags.say(f"the page is at {address} and {arguments.keep_days} days of messages are kept in {data}")
        stopped.wait()
    return 0
