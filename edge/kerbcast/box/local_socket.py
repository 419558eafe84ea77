"""How commands on the box reach the running service, or learn that it is still starting.

A socket, unlike a file, writes nothing to the SD card, works with the disk full, cannot be stale, and keeps a second
process off the same state. Anyone may ask for the status. Only the service's own user and root may give a command.

On Linux any user may take any abstract socket's name. So the service's ends in a random part, which nobody can take
first, and a client tries each name that begins rightly until it finds one held by a user whom it trusts.
"""

import fcntl
import hashlib
import json
import os
import re
import socket
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from kerbcast.errors import KerbcastError

Json = dict[str, Any]
_MAX_REQUEST_BYTES = 4096

_NOTE = "starting"
_NOTE_BYTES = 100


def _stem(state: Path, commands: bool) -> str:
    return "kerbcast-" + hashlib.sha256(bytes(state.resolve())).hexdigest()[:24] + "-commands" * commands


def _new_address(state: Path, commands: bool) -> str:
    if sys.platform == "linux":
        return f"\0{_stem(state, commands)}.{os.urandom(8).hex()}"
    return str(state / ("commands.socket" if commands else "status.socket"))


def _addresses(state: Path, commands: bool) -> set[str]:
    """Those that a service on this state might be listening on. A released one has no random part."""
    if sys.platform != "linux":
        return {_new_address(state, commands)}
    listed = Path("/proc/net/unix").read_text("latin-1")
    return {f"\0{name}" for name in re.findall(rf" @({_stem(state, commands)}(?:\.[0-9a-f]{{16}})?)$", listed, re.M)}


def _user_at(connection: socket.socket) -> int:
    """The user at the other end. Outside Linux the socket lies in the state folder, whose permissions guard it."""
    if sys.platform != "linux":
        return os.geteuid()
    user: int = struct.unpack("3I", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1]
    return user


def _trusted_users(state: Path) -> set[int]:
    """Root, this user, and whoever owns the state: they could change it anyway."""
    users = {0, os.geteuid()}
    for path in (state, *state.glob("*.sqlite3")):
        with suppress(OSError):
            users.add(path.stat().st_uid)
    return users


def _connect(state: Path, commands: bool, but: str = "") -> socket.socket | None:
    """A connection to the service on this state; None if there is none, ``but`` at one address."""
    trusted = _trusted_users(state)
    for address in _addresses(state, commands) - {but}:
        connection = socket.socket(socket.AF_UNIX)
        connection.setblocking(False)  # a stranger's socket may never accept
        if connection.connect_ex(address) == 0 and _user_at(connection) in trusted:
            return connection
        connection.close()
    return None


class LocalServer:
    """Answers each connection with what ``answer`` returns, on a thread of its own.

    With ``commands``, it first reads one line of JSON and passes that on; otherwise it passes an empty request.
    """

    def __init__(self, state: Path, answer: Callable[[Json], Json | None], commands: bool = False) -> None:
        self._socket, self._answer, self._commands = socket.socket(socket.AF_UNIX), answer, commands
        address = _new_address(state, commands)
        if sys.platform != "linux":
            self._refuse_if_taken(state, "")
            state.mkdir(parents=True, exist_ok=True)
            Path(address).unlink(missing_ok=True)
        self._socket.bind(address)
        self._socket.listen()
        self._refuse_if_taken(state, address)  # only now, so that of two that start together at most one goes on
        self._thread = threading.Thread(target=self._serve, name="local socket", daemon=True)
        self._thread.start()

    def _refuse_if_taken(self, state: Path, own_address: str) -> None:
        if other := _connect(state, self._commands, but=own_address):
            other.close()
            self._socket.close()
            raise KerbcastError(f"another kerbcast is already running on {state}")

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
        if _user_at(connection) not in (0, os.geteuid()):
            return {"error": "only root and the service's own user may do that; try sudo"}
        return self._answer(json.loads(line))

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
        self._thread.join(1)  # the address stays taken until the thread has left ``accept``


def _exchange(state: Path, request: Json | None) -> Json | None:
    if (connection := _connect(state, commands=request is not None)) is None:
        return None
    with connection:
        connection.settimeout(10 if request is None else 60)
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


@contextmanager
def starting_note(state: Path) -> Iterator[Callable[[str], None]]:
    """Gives a function that sets the note. It counts only while locked, so one that a crash leaves says nothing."""
    with ExitStack() as stack:
        notes: list[BinaryIO] = []

        def write(text: str) -> None:
            with suppress(OSError):  # the service reports a folder that it cannot use
                if not notes:
                    state.mkdir(parents=True, exist_ok=True)
                    notes.append(stack.enter_context((state / _NOTE).open("wb", buffering=0)))
                    stack.callback((state / _NOTE).unlink, missing_ok=True)
                    fcntl.flock(notes[0], fcntl.LOCK_SH)
                notes[0].seek(0)
                notes[0].write(text.ljust(_NOTE_BYTES).encode())

        yield write


def read_starting_note(state: Path) -> str | None:
    """What a service that is starting has last said; None if none is."""
    with suppress(OSError), (state / _NOTE).open("rb") as note:
        try:
            fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return note.read(_NOTE_BYTES).decode(errors="replace").strip()
    return None
