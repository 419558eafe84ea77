"""Reading the ``[broker]`` and ``[uplink]`` tables: address, credentials and TLS."""

import os
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from kerbcast.files import unicode_text
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.toml_file import Section

KEYS = (
    *("url", "protocol", "keepalive_s", "client_id"),
    *("username", "password_file", "password_credential", "ca_file", "cert_file", "key_file"),
)
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


def read_endpoint(section: Section) -> Endpoint:
    # The URL is never quoted back, in case someone has put a password in it.
    if "@" in section.text("url"):
        raise section.error("url", "may not hold a user or password; use username and password_file")
    try:
        url = urlsplit(section.text("url"))
        port = _PORTS[url.scheme] if url.port is None else url.port
        web = url.scheme in ("ws", "wss")
        if not url.hostname or url.scheme not in _PORTS or (url.path.strip("/") and not web) or url.query or not port:
            raise ValueError
    except (ValueError, KeyError):
        raise section.error(
            "url", "must look like mqtt://HOST:PORT or ws://HOST:PORT/PATH; mqtts and wss use TLS"
        ) from None
    return Endpoint(
        url.hostname,
        port,
        _tls(section, url.scheme in ("mqtts", "wss")),
        section.text("username"),
        _password(section),
        section.text("protocol", "auto", ("auto", "5", "3.1.1")),
        section.number("keepalive_s", 60, 5, 3600),
        (url.path or "/mqtt") if web else "",
        section.text("client_id"),
    )


def _password(section: Section) -> str:
    key, path = "password_file", section.path("password_file")
    if name := section.text("password_credential"):
        key, folder = "password_credential", os.environ.get("CREDENTIALS_DIRECTORY")
        if path or not folder:
            raise section.error(
                key, "cannot go with password_file" if path else "needs LoadCredential= in the systemd unit"
            )
        path = Path(folder) / name
    if path is None:
        return ""
    if not section.text("username"):
        raise section.error(key, "needs a username")
    try:
        return unicode_text(path.read_bytes()).rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise section.error(key, f"{path} cannot be read: {getattr(error, 'strerror', 'it is not UTF-8')}") from None


def _tls(section: Section, wanted: bool) -> "ssl.SSLContext | None":
    files = {key: section.path(key) for key in ("ca_file", "cert_file", "key_file")}
    for key, path in files.items():
        if path and not wanted:
            raise section.error(key, "needs an mqtts:// url or a wss:// one, or it would be ignored")
        if path and not os.access(path, os.R_OK):
            raise section.error(key, f"{path} cannot be read")
    if not wanted:
        return None
    if files["key_file"] and not files["cert_file"]:
        raise section.error("key_file", "needs cert_file")
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=files["ca_file"])
        key = "cert_file"
        if files["cert_file"]:
            context.load_cert_chain(files["cert_file"], files["key_file"], password=b"")
    except OSError as error:
        raise section.error(key, f"is not usable PEM, with an unencrypted key that matches ({error})") from None
    return context
