"""Loopback ports for the servers that tests and benchmarks start, stop and start again."""

import atexit
import socket
import sys
from collections import deque

# Far more than are in use at once. Holding every port of a long run would use up the process's file descriptors.
_MOST_HELD = 64
_held: deque[socket.socket] = deque()


def reserved_port() -> int:
    """A free port that Linux gives to nobody else, even while its server is down.

    A port that is merely free can become the local end of any program's next connection, and its server then cannot
    start. So a socket stays bound to it without listening. Connections are still refused, and a server that sets
    SO_REUSEADDR, as servers do, can listen there. Other systems allow no second bind, so there the port is only free.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port: int = holder.getsockname()[1]
    _held.append(holder)
    _release(keep=_MOST_HELD if sys.platform == "linux" else 0)
    return port


@atexit.register
def _release(keep: int = 0) -> None:
    """Give up the oldest ports, until only this many are held."""
    while len(_held) > keep:
        _held.popleft().close()
