"""Showing how far compiling has got. A box has no library for this, and its standard error is often a journal."""

import logging
import sys
import time

_BAR_WIDTH = 24
_LOGGED_EVERY_S = 15


class CompileProgress:
    """A bar on a terminal, and elsewhere a line of the log now and then."""

    def __init__(self, total: int, workers: int) -> None:
        self._total, self._workers, self._log = total, workers, logging.getLogger("kerbcast")
        self._started = self._logged = time.monotonic()
        self._terminal = sys.__stderr__ if sys.__stderr__ and sys.__stderr__.isatty() else None

    def __enter__(self) -> "CompileProgress":
        cores = "one core" if self._workers == 1 else f"{self._workers} cores"
        self._log.warning("compiling numba kernels on %s; this is done once for a machine", cores)
        return self

    def show(self, done: int) -> None:
        now = time.monotonic()
        if self._terminal:
            bar = ("#" * (_BAR_WIDTH * done // self._total)).ljust(_BAR_WIDTH, "-")
            line = f"compiling [{bar}] {done}/{self._total}, {now - self._started:.0f} s"
            print(f"\r{line}\x1b[K", end="", file=self._terminal, flush=True)
        elif now - self._logged >= _LOGGED_EVERY_S:
            self._logged = now
            self._log.warning("compiled %d of %d kernels", done, self._total)

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            print("\r\x1b[K", end="", file=self._terminal, flush=True)
