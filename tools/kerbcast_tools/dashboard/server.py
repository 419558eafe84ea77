"""Starting and stopping the dashboard as a whole."""

import fcntl
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import uvicorn

from kerbcast.clock import DAY_S
from kerbcast.errors import KerbcastError
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import Topics
from kerbcast_tools.dashboard.access import Access, guarded
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.collector import Collector
from kerbcast_tools.dashboard.fleet import Viewing
from kerbcast_tools.dashboard.web import Pages

HISTORY_FILE = "history.sqlite"


def listen(host: str, port: int) -> socket.socket:
    """Port 0 is any free one."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise KerbcastError(f"cannot listen on {host}:{port}: {cause}; choose another with --listen") from None


@contextmanager
def serving(
    endpoint: Endpoint, topics: Topics, data: Path, listener: socket.socket, viewing: Viewing, access: Access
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
        stack.enter_context(Collector(endpoint, topics, board, viewing.keep_days * DAY_S))
        app = guarded(Pages(board, viewing).app(), access)
        config = uvicorn.Config(app, lifespan="off", ws="none", log_level="critical", timeout_graceful_shutdown=2)
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        host, port = listener.getsockname()[:2]
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{port}/"
        finally:
            server.should_exit = True
            thread.join(5)
