"""The box's memory: whether there is enough for its series, and giving back what is free."""

import ctypes
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from kerbcast.bank.saved_bank import MAX_DAYS
from kerbcast.bank.track_memory import bytes_kept
from kerbcast.clock import DAY_S

_SERVICE_BYTES = 85e6  # compiled ahead, and with room to derive one series again
_SERIES_BYTES, _SLOT_BYTES = 0.3e6, 1000  # beside the bank: its trees, and its kernel for each slot of the day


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
