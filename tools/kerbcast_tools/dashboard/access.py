"""Who may see the page: by the name that they reach it under, and by password."""

import base64
import hmac
import ipaddress
import re
from dataclasses import dataclass

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "Content-Security-Policy": (  # the chart library writes style sheets of its own
        "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@dataclass(frozen=True)
class Access:
    """With no password, anyone who can reach the port is let in."""

    password: str = ""
    hosts: tuple[str, ...] = ()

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

    return guard
