"""How to reach a broker: its address, credentials and TLS."""

import ssl
from dataclasses import dataclass, field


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
