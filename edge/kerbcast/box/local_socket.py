"""How commands on the box reach the running service.

A socket, unlike a file, writes nothing to the SD card, works with the disk full, cannot be stale, and keeps a second
process off the same state. Anyone may ask for the status. Only the service's own user and root may give a command.
"""

import hashlib
import json
import os
import socket
import struct
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kerbcast.errors import KerbcastError

Json = dict[str, Any]
_MAX_REQUEST_BYTES = 4096


def _address(state: Path, commands: bool) -> str:
    name = "kerbcast-" + hashlib.sha256(bytes(state.resolve())).hexdigest()[:24] + "-commands" * commands
    return f"\0{name}" if sys.platform == "linux" else str(Path(tempfile.gettempdir()) / name)


class LocalServer:
    """Answers each connection with what ``answer`` returns, on a thread of its own.

    With ``commands``, it first reads one line of JSON and passes that on; otherwise it passes an empty request.
    """

    def __init__(self, state: Path, answer: Callable[[Json], Json | None], commands: bool = False) -> None:
        self._socket, self._answer, self._commands = socket.socket(socket.AF_UNIX), answer, commands
        try:
            if sys.platform != "linux" and (commands or fetch_status(state) is None):
                Path(_address(state, commands)).unlink(missing_ok=True)
            self._socket.bind(_address(state, commands))
        except OSError:
            self._socket.close()
            raise KerbcastError(f"another kerbcast is already running on {state}") from None
        self._socket.listen()
        self._thread = threading.Thread(target=self._serve, name="local socket", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while True:
            try:
                connection, _ = self._socket.accept()
            except OSError:
                return
            with connection, suppress(OSError, ValueError):
                connection.settimeout(2)
                if (reply := self._reply(connection)) is not None:
                    connection.settimeout(30 if self._commands else 2)
                    connection.sendall(json.dumps(reply).encode())

    def _reply(self, connection: socket.socket) -> Json | None:
        if not self._commands:
            return self._answer({})
        with connection.makefile("rb") as stream:
            line = stream.readline(_MAX_REQUEST_BYTES)
        if sys.platform == "linux":
            _, user, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
            if user not in (0, os.geteuid()):
                return {"error": "only root and the service's own user may do that; try sudo"}
        return self._answer(json.loads(line))

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
        self._thread.join(1)  # the address stays taken until the thread has left ``accept``


def _exchange(state: Path, request: Json | None) -> Json | None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(10 if request is None else 60)
        try:
            connection.connect(_address(state, request is not None))
        except (ConnectionRefusedError, FileNotFoundError):
            return None
        try:
            if request is not None:
                connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as stream:
                reply: Json = json.load(stream)
        except (OSError, ValueError):
            raise KerbcastError(
                f"kerbcast is running on {state} but does not answer: it is starting, or hung"
            ) from None
    return reply


def fetch_status(state: Path) -> Json | None:
    """None if nothing is running on this state."""
    return _exchange(state, None)


def send_command(state: Path, request: Json) -> Json | None:
    """None if nothing is running on this state. Raises the error that the service answers with."""
    reply = _exchange(state, request)
    if reply and "error" in reply:
        raise KerbcastError(reply["error"])
    return reply
