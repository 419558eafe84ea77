"""What the service asks of the operating system, and tells it: the clock, memory and systemd.

Many boxes have no clock of their own, and boot in 1970. So the clock is used only once it is known to be good.
"""

import ctypes
import os
import socket
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from kerbcast.bank.stored import MAX_DAYS
from kerbcast.bank.track_memory import bytes_kept
from kerbcast.clock import DAY_S

AUTO, GOOD, UNKNOWN = SETTINGS = ("auto", "good", "unknown")
PLAUSIBLE_FROM = 1_767_225_600  # 2026; a box with no clock of its own boots earlier
_TIMESYNCD_MARK = Path("/run/systemd/timesync/synchronized")
_TIME_ERROR = 5  # what adjtimex(2) returns while no NTP daemon vouches for the clock
_TIMEX_BYTES = 256  # room for its struct, which is all zeros for a query
_ASK_EVERY_S = 60.0

_SERVICE_BYTES = 85e6  # compiled ahead, and with room to derive one series again
_SERIES_BYTES, _SLOT_BYTES = 0.3e6, 1000  # beside the bank: its trees, and its kernel for each slot of the day


def _is_synchronised() -> bool:
    """The shipped unit forbids even asking the kernel, so there only systemd-timesyncd's mark can tell."""
    ask = getattr(ctypes.CDLL(None), "adjtimex", None) if sys.platform == "linux" else None
    state = ask(ctypes.create_string_buffer(_TIMEX_BYTES)) if ask else -1
    return state < _TIME_ERROR if state >= 0 else _TIMESYNCD_MARK.exists()


class SystemClock:
    """Asks the system no more than once a minute."""

    def __init__(self) -> None:
        self._asked_at, self._is_synchronised = -_ASK_EVERY_S, False

    def is_good(self, setting: str) -> bool:
        """``setting`` is ``health.clock``."""
        if setting != AUTO:
            return setting == GOOD
        if (now := time.monotonic()) - self._asked_at >= _ASK_EVERY_S:
            self._asked_at, self._is_synchronised = now, _is_synchronised()
        return self._is_synchronised


def allowed_bytes(groups: Path = Path("/sys/fs/cgroup")) -> int:
    """The machine's memory, or the tightest limit of this process' control groups, such as systemd's MemoryMax."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # no limit is written "max"
                limits.append(int((groups / group / "memory.max").read_text()))
    return min(limits)


def needed_bytes(intervals_s: Iterable[int]) -> float:
    """Once each of these series holds a full year."""
    slots = [DAY_S // interval_s for interval_s in intervals_s]
    return _SERVICE_BYTES + sum(_SERIES_BYTES + _SLOT_BYTES * each + bytes_kept(each, MAX_DAYS) for each in slots)


def shortage(intervals_s: list[int], allowed: int) -> list[str]:
    """A fault, if these series will outgrow the memory allowed."""
    if (needed := needed_bytes(intervals_s)) <= allowed:
        return []
    return [
        f"{len(intervals_s)} series need about {needed / 1e6:,.0f} MB once they hold a year, and {allowed / 1e6:,.0f} "
        "MB are allowed; serve fewer, or raise the unit's MemoryMax"
    ]


def give_back_heap() -> None:
    """Loading a bundle, a snapshot and SQLite all leave freed memory behind, which glibc would keep."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection, suppress(OSError):
            connection.setblocking(False)
            connection.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
