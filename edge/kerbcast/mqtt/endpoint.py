"""How to reach a broker: its address, credentials and TLS, as the ``[broker]`` and ``[uplink]`` tables give them."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from kerbcast.files import unicode_text
from kerbcast.toml_file import Table, Text, WrongKeyError, one_of, path_beside

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


class BrokerTable(Table):
    """``firmware_config/kerbcast.toml`` explains each key."""

    url: Text = ""
    protocol: Annotated[str, one_of(("auto", "5", "3.1.1"))] = "auto"
    keepalive_s: Annotated[int, Meta(ge=5, le=3600)] = 60
    client_id: Text = ""
    username: Text = ""
    password_file: Text = ""
    password_credential: Text = ""
    ca_file: Text = ""
    cert_file: Text = ""
    key_file: Text = ""


@dataclass(frozen=True)
class Endpoint:
    """A broker's address, with what is needed to log in. As text it is a URL, with no password."""

    host: str
    port: int
    tls: "ssl.SSLContext | None" = None  # in quotes, so that a box with no TLS need not load it
    username: str = ""
    password: str = field(default="", repr=False)
    protocol: str = "auto"
    keepalive_s: int = 60
    websocket_path: str = ""  # empty for plain TCP
    client_id: str = ""  # for a broker that prescribes one

    def __str__(self) -> str:
        scheme = ("ws" if self.websocket_path else "mqtt") + ("s" if self.tls else "")
        return f"{scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}{self.websocket_path}"


def read_endpoint(table: BrokerTable, file: Path | None) -> Endpoint:
    """``file`` is the one that the table is in. Raises ``WrongKeyError``."""
    # The URL is never quoted back, in case someone has put a password in it.
    if "@" in table.url:
        raise WrongKeyError("url", "may not hold a user or password; use username and password_file")
    try:
        url = urlsplit(table.url)
        port = _PORTS[url.scheme] if url.port is None else url.port
        web = url.scheme in ("ws", "wss")
        if not url.hostname or url.scheme not in _PORTS or (url.path.strip("/") and not web) or url.query or not port:
            raise ValueError
    except (ValueError, KeyError):
        raise WrongKeyError(
            "url", "must look like mqtt://HOST:PORT or ws://HOST:PORT/PATH; mqtts and wss use TLS"
        ) from None
    return Endpoint(
        url.hostname,
        port,
        _tls(table, file, url.scheme in ("mqtts", "wss")),
        table.username,
        _password(table, file),
        table.protocol,
        table.keepalive_s,
        (url.path or "/mqtt") if web else "",
        table.client_id,
    )


def _password(table: BrokerTable, file: Path | None) -> str:
    key, path = "password_file", path_beside(file, table.password_file)
    if name := table.password_credential:
        key, folder = "password_credential", os.environ.get("CREDENTIALS_DIRECTORY")
        if path or not folder:
            raise WrongKeyError(
                key, "cannot go with password_file" if path else "needs LoadCredential= in the systemd unit"
            )
        path = Path(folder) / name
    if path is None:
        return ""
    if not table.username:
        raise WrongKeyError(key, "needs a username")
    try:
        return unicode_text(path.read_bytes()).rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise WrongKeyError(key, f"{path} cannot be read: {getattr(error, 'strerror', 'it is not UTF-8')}") from None


def _tls(table: BrokerTable, file: Path | None, wanted: bool) -> "ssl.SSLContext | None":
    files = {key: path_beside(file, getattr(table, key)) for key in ("ca_file", "cert_file", "key_file")}
    for key, path in files.items():
        if path and not wanted:
            raise WrongKeyError(key, "needs an mqtts:// url or a wss:// one, or it would be ignored")
        if path and not os.access(path, os.R_OK):
            raise WrongKeyError(key, f"{path} cannot be read")
    if not wanted:
        return None
    if files["key_file"] and not files["cert_file"]:
        raise WrongKeyError("key_file", "needs cert_file")
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=files["ca_file"])
        key = "cert_file"
        if files["cert_file"]:
            context.load_cert_chain(files["cert_file"], files["key_file"], password=b"")
    except OSError as error:
        raise WrongKeyError(key, f"is not usable PEM, with an unencrypted key that matches ({error})") from None
    return context
