"""Starting and stopping the dashboard as a whole, and deciding who may see it."""

import base64
import fcntl
import hmac
import ipaddress
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import uvicorn
from starlette.datastructures import Headers, MutableHeaders
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kerbcast.errors import KerbcastError
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import Topics
from kerbcast_tools.dashboard import feeds
from kerbcast_tools.dashboard.alerts import Alerting, Alerts
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.collector import Collector
from kerbcast_tools.dashboard.fleet import Viewing
from kerbcast_tools.dashboard.web import Pages

_HEADERS = {
    "Content-Security-Policy": (  # the chart library writes style sheets of its own
        "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

HISTORY_FILE = "history.sqlite"


@dataclass(frozen=True)
class Access:
    """With no password, anyone who can reach the port is let in."""

    password: str = ""
    hosts: tuple[str, ...] = ()
    origins: tuple[str, ...] = ()  # the other web sites whose pages may read the feeds

    def knows(self, host_header: str) -> bool:
        """Another site can point a name of its own at this address, and so read the page. It cannot with a bare IP."""
        host = re.sub(r":\d+$", "", host_header).strip("[]").lower()
        try:
            return bool(ipaddress.ip_address(host))
        except ValueError:
            return host == "localhost" or host in map(str.lower, self.hosts)

    def admits(self, authorization: str) -> bool:
        """HTTP basic authentication, under any user name."""
        scheme, _, token = authorization.partition(" ")
        try:
            given = base64.b64decode(token).partition(b":")[2] if scheme.lower() == "basic" else b""
        except ValueError:
            given = b""
        return not self.password or hmac.compare_digest(given, self.password.encode())


def guarded(app: ASGIApp, access: Access) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        headers, answer = Headers(scope=scope), app
        if not access.knows(headers.get("host", "")):
            answer = PlainTextResponse("This host name is not known here; add it with --allow-host.", 400)
        elif not access.admits(headers.get("authorization", "")):
            answer = PlainTextResponse("A password is needed.", 401, {"WWW-Authenticate": 'Basic realm="Kerbcast"'})
        await answer(scope, receive, send_with_headers)

    if not access.origins:
        return guard
    # Outside the guard, as a browser asks whether it may send a password before it sends one.
    shared = CORSMiddleware(guard, allow_origins=access.origins, allow_headers=["Authorization"])

    async def share_feeds(scope: Scope, receive: Receive, send: Send) -> None:
        is_feed = scope["path"].startswith(feeds.PREFIX) or scope["path"] == feeds.IRIS
        await (shared if is_feed else guard)(scope, receive, send)

    return share_feeds


def listen(host: str, port: int) -> socket.socket:
    """Port 0 is any free one."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise KerbcastError(f"cannot listen on {host}:{port}: {cause}; choose another with --listen") from None


def _address(host: str, port: int) -> str:
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/"


@contextmanager
def serving(
    endpoint: Endpoint,
    topics: Topics,
    data: Path,
    listener: socket.socket,
    viewing: Viewing,
    access: Access,
    alerting: Alerting | None = None,
) -> Iterator[str]:
    """Collect and serve, on other threads, for the length of the block. Gives the page's address."""
    with ExitStack() as stack:
        stack.enter_context(listener)
        data.mkdir(parents=True, exist_ok=True)
        try:
            fcntl.flock(stack.enter_context((data / "lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise KerbcastError(f"another dashboard is using {data}; give this one its own --data") from None
        board = Board(Archive(data / HISTORY_FILE))
        stack.callback(board.archive.db.close)
        host, port = listener.getsockname()[:2]
        alerting = alerting or Alerting()
        if not alerting.address:
            reached_as = socket.gethostname() if ipaddress.ip_address(host).is_unspecified else host
            alerting = replace(alerting, address=_address(reached_as, port))
        alerts = Alerts(board, viewing, alerting)
        stack.enter_context(Collector(endpoint, topics, board, viewing, alerts))
        app = guarded(Pages(board, viewing).app(), access)
        config = uvicorn.Config(app, lifespan="off", ws="none", log_level="critical", timeout_graceful_shutdown=2)
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield _address(host, port)
        finally:
            server.should_exit = True
            thread.join(5)
