"""A *site*: a folder for each box, one for the centre's broker and one for the office, all from one table of stations.

Writing it again keeps every key, and changes only the files that differ.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from kerbcast.box.bundle_folder import scan_bundles
from kerbcast.bundle import bundle_bytes
from kerbcast.errors import KerbcastError, UsageError, brief
from kerbcast.files import unicode_text, write_atomically
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId, encode_name
from kerbcast_tools.fleet.certificates import Authority, new_signing_key, public_half
from kerbcast_tools.fleet.deploy import load_signing_key

CENTRE, OFFICE = "centre", "office"
ADMINISTRATOR = "administrator"
USERS = (OFFICE, ADMINISTRATOR, "subscriber")  # of the centre's ACL, besides the boxes
SIGNING_KEY, CENTRE_FILE = "signing.key", "centre.toml"  # in the office's folder
_EXAMPLE_BOXES = re.compile(r"(?m)^user (kerb-0017|corridors)$")  # in the ACL that ships
_TLS_PORT = 8883
_OWN_SETTINGS_FOLLOW = "# What is below this line is yours, such as an [[input]] for each detector, and is kept.\n"
_FIRST_OWN_SETTINGS = 'state = "/var/lib/kerbcast"\n\n[broker]\nurl = "mqtt://127.0.0.1:1883"\n'


class Built(NamedTuple):
    """One bundle of the office's folder."""

    path: Path
    id: str
    hears: tuple[SeriesId, ...]  # if it is a route's


def built_in(folders: list[Path]) -> dict[SeriesId, Built]:
    """Raises ``KerbcastError`` if a bundle is damaged, or there is none."""
    problems = list[str]()
    found = {
        each.task.series: Built(Path(each.name), each.id, tuple(each.task.route.heard) if each.task.route else ())
        for folder in folders
        for each in scan_bundles(folder, problems)
    }
    if problems or not found:
        raise KerbcastError(f"{problems[0] if problems else 'no bundle was found'}; nothing was sent or changed")
    return found


def mismatches(box_of: Mapping[str, str], built: Mapping[SeriesId, Built]) -> Iterator[str]:
    """Between the table, which gives each station's box or an empty name, and the bundles."""
    stations = {series.station for series in built}
    for station in sorted(name for name, box in box_of.items() if box and name not in stations):
        yield f"{station} has no bundle; build one, or if it has no history make one with `kerbcast new`"
    for station in sorted(stations - box_of.keys()):
        yield f"{station} has a bundle but is not in the table, so no box is to serve it"
    for series, each in sorted(built.items()):
        if box_of.get(series.station) and (unserved := [one for one in each.hears if not box_of.get(one.station)]):
            yield f"the route {series.station} needs {unserved[0].station}, which no box is to serve"


def centre_url(given: str) -> str:
    """From HOST or HOST:PORT."""
    try:
        url = urlsplit(f"mqtts://{given}")
        if url.hostname and re.fullmatch(r"[A-Za-z0-9._:\[\]-]+", given) and url.port != 0:
            return url.geturl() + ("" if url.port else f":{_TLS_PORT}")
    except ValueError:
        pass
    raise UsageError(f"--centre must be the broker's host name or address, perhaps with :PORT, not {brief(given)}")


def _shipped(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def _acl(served: Mapping[str, Mapping[SeriesId, Built]]) -> str:
    """The shipped one, with the boxes' own entries in place of its examples."""
    topics, parts = Topics(), _shipped("mosquitto-centre.acl").strip().split("\n\n")
    entries = [part for part in parts if not _EXAMPLE_BOXES.search(part)]
    for box, built in sorted(served.items()):
        stations = sorted({encode_name(series.station) for series in built})
        heard = sorted({series for each in built.values() for series in each.hears} - built.keys())
        lines = [f"topic readwrite {topics.prefix}/stations/{station}/+/+" for station in stations]
        lines += [f"topic read {topics.output(series, 'forecast')}" for series in heard]
        entries.append("\n".join([f"user {box}", *lines]))
    return "\n\n".join(entries) + "\n"


class Site:
    """``changed`` lists the files that ``provision`` has written or removed."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._office, self.changed = folder, folder / OFFICE, list[Path]()

    def provision(self, box_of: Mapping[str, str], built: Mapping[SeriesId, Built], url: str) -> None:
        served: dict[str, dict[SeriesId, Built]] = defaultdict(dict, {box: {} for box in box_of.values() if box})
        for series, each in built.items():
            if box := box_of.get(series.station):
                served[box][series] = each
        if taken := [box for box in served if box.lower() in (CENTRE, *USERS)]:
            raise KerbcastError(f"no box may be called {taken[0]}, which is the name of another user of the broker")
        self._office.mkdir(parents=True, exist_ok=True, mode=0o700)
        self._authority, trusted = Authority(self._office), self._trusted_key()
        self._write(self._office / CENTRE_FILE, f'url = "{url}"\n'.encode())
        for user in USERS:
            self._certify(self._office / f"{user}.crt", user)
        self._write_centre(url, _acl(served))
        for box, own in served.items():
            self._write_box(box, own, url, trusted)

    def former_boxes(self, box_of: Mapping[str, str]) -> list[str]:
        """Those that have a folder, and are no longer in the table."""
        return sorted({path.parent.name for path in self._folder.glob("*/box.crt")} - set(box_of.values()))

    def _trusted_key(self) -> str:
        if not (path := self._office / SIGNING_KEY).exists():
            if any(self._folder.glob("*/box.crt")):
                raise KerbcastError(f"{path}: is missing, and the boxes trust it; put it back from a copy")
            write_atomically(path, new_signing_key()[0], private=True)
        return public_half(load_signing_key(path))

    def _write(self, path: Path, content: bytes) -> None:
        if not path.exists() or path.read_bytes() != content:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, content)
            self.changed.append(path)

    def _certify(self, path: Path, user: str, host: str = "") -> None:
        self._write(path.with_name("ca.crt"), self._authority.path.read_bytes())
        if self._authority.certify(path, user, host):
            self.changed.append(path)

    def _write_centre(self, url: str, acl: str) -> None:
        """Laid out as /etc/mosquitto is."""
        folder, address = self._folder / CENTRE, urlsplit(url)
        self._certify(folder / "certs" / "centre.crt", CENTRE, address.hostname or "")
        settings = _shipped("mosquitto-centre.conf").replace(f"listener {_TLS_PORT}", f"listener {address.port}")
        self._write(folder / "conf.d" / "kerbcast.conf", settings.encode())
        self._write(folder / "kerbcast.acl", acl.encode())

    def _write_box(self, box: str, built: Mapping[SeriesId, Built], url: str, trusted: str) -> None:
        """Laid out as /etc/kerbcast is."""
        folder = self._folder / box
        settings, own = folder / "kerbcast.toml", _FIRST_OWN_SETTINGS
        if settings.exists():
            _, mark, own = unicode_text(settings.read_bytes()).replace("\r\n", "\n").partition(_OWN_SETTINGS_FOLLOW)
            if not mark:
                raise KerbcastError(f"{settings}: has lost the line above your own settings: {_OWN_SETTINGS_FOLLOW}")
        head = (
            "# `kerbcast provision` writes these first lines, and would undo a change to them.\n"
            f'box = "{box}"\nbundles = "bundles"\nupdates = {{ trusted_keys = ["{trusted}"] }}\n'
            f'uplink = {{ url = "{url}", ca_file = "ca.crt", cert_file = "box.crt", key_file = "box.key" }}\n\n'
        )
        self._certify(folder / "box.crt", box)
        self._write(settings, (head + _OWN_SETTINGS_FOLLOW + own).encode())
        (folder / "bundles").mkdir(exist_ok=True)
        wanted = {folder / "bundles" / series.file_name: each.path for series, each in built.items()}
        for path, source in wanted.items():
            self._write(path, bundle_bytes(source))
        for path in sorted(set(folder.glob("bundles/*.kcb")) - wanted.keys()):
            path.unlink()
            self.changed.append(path)
