"""The box's status: what it says, when it is published, and how ``kerbcast status`` asks for it.

It is served on a local socket rather than from a file: that writes nothing to the SD card, works with the disk full,
cannot be stale, and keeps a second process off the same state.
"""

import hashlib
import json
import socket
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kerbcast.clock import format_time
from kerbcast.errors import KerbcastError

if TYPE_CHECKING:
    from kerbcast.forecaster.series_forecaster import SeriesForecaster

if TYPE_CHECKING:
    pass

_LONGEST_GAP_S = 60.0


def describe_series(forecaster: "SeriesForecaster") -> dict[str, Any]:
    scores = [
        {"horizon_s": horizon, "mae": round(score[0], 3), "coverage": round(score[1], 3)}
        for horizon, score in zip(forecaster.task.horizons_s, forecaster.learned.stack.scores(), strict=True)
        if score
    ]
    facts = {"bundle": forecaster.bundle_id, "seq": forecaster.seq, "origin": format_time(forecaster.time)}
    return {**forecaster.series._asdict(), **facts, "detector": forecaster.state, "scores": scores}


class Schedule:
    """News goes out at once, but ever more slowly while it keeps coming: the uplink may be metered."""

    def __init__(self, every_s: float) -> None:
        self._every_s, self._gap_s = every_s, 0.0
        self._sent_at, self._news = -every_s, object()

    def reset(self) -> None:
        self._gap_s, self._news = 0.0, object()

    def is_due(self, news: object, now: float) -> bool:
        quiet_s = now - self._sent_at
        if quiet_s < (self._every_s if news == self._news else min(self._gap_s, self._every_s)):
            return False
        self._gap_s = min(self._gap_s * 1.5 + 0.1, _LONGEST_GAP_S) if quiet_s < 2 * self._gap_s + 1 else 0.1
        self._sent_at, self._news = now, news
        return True


def _address(state: Path) -> str:
    name = "kerbcast-" + hashlib.sha256(bytes(state.resolve())).hexdigest()[:24]
    return f"\0{name}" if sys.platform == "linux" else str(Path(tempfile.gettempdir()) / name)


class StatusServer:
    """Answers each connection to a local socket with what ``ask`` returns, on a thread of its own."""

    def __init__(self, state: Path, ask: Callable[[], str | None]) -> None:
        self._socket, self._ask = socket.socket(socket.AF_UNIX), ask
        try:
            if sys.platform != "linux" and fetch_status(state) is None:
                Path(_address(state)).unlink(missing_ok=True)
            self._socket.bind(_address(state))
        except OSError:
            self._socket.close()
            raise KerbcastError(f"another kerbcast is already running on {state}") from None
        self._socket.listen()
        threading.Thread(target=self._serve, name="status", daemon=True).start()

    def _serve(self) -> None:
        while True:
            try:
                connection, _ = self._socket.accept()
            except OSError:
                return
            with connection, suppress(OSError):
                connection.settimeout(2)
                connection.sendall((self._ask() or "").encode())

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()


def fetch_status(state: Path) -> dict[str, Any] | None:
    """None if nothing is running on this state."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(10)
        try:
            connection.connect(_address(state))
        except (ConnectionRefusedError, FileNotFoundError):
            return None
        try:
            with connection.makefile("rb") as stream:
                status: dict[str, Any] = json.load(stream)
        except (OSError, ValueError):
            raise KerbcastError(
                f"kerbcast is running on {state} but does not answer: it is starting, or hung"
            ) from None
    return status
