"""The memory behind a bank's tracks. Most are read only days back, so their older pages are given back."""

import math
import mmap
import sys
from contextlib import suppress

import numpy as np

from kerbcast.kernels.layout import DAILY, EXPECTED, FAST, FILLED, MEDIUM, NOISE, RESIDUAL, SLOW, SPREAD, VALUE

KEPT_DAYS = 8  # a late reading may come from a week back
READ_BACK_DAYS = 6  # at least this many are there behind the head, in every track
WORKED_OUT_AGAIN = frozenset({RESIDUAL, FAST, MEDIUM})  # by ``layout.read_past``
_ALWAYS_KEPT = len((VALUE, FILLED, EXPECTED))
_ITEM = 4


def stride_bits(slots: int) -> int:
    """FAST and MEDIUM are kept at every position of a 15-minute series, every 4th at 5 minutes, and every 64th at 1."""
    return round(1.5 * math.log2(max(slots / 96, 1)))


def bytes_kept(slots: int, days: int) -> int:
    """Roughly what stays in memory for a bank of this many days."""
    return int(_ITEM * slots * (days * (_ALWAYS_KEPT + 2 / 2 ** stride_bits(slots)) + 10 * KEPT_DAYS))


class TrackMemory:
    """``tracks`` and ``means`` are as in ``layout.View``. What has been given back reads as zeros."""

    def __init__(self, tracks: int, positions: int, slots: int) -> None:
        self._pages = mmap.mmap(-1, tracks * positions * _ITEM, access=mmap.ACCESS_COPY)
        self.tracks = np.frombuffer(self._pages, np.float32).reshape(tracks, positions)
        self.means = np.zeros(((positions >> stride_bits(slots)) + 1, 2), np.float32)
        self._slots = slots
        self._extra_days = dict.fromkeys((SPREAD, RESIDUAL, FAST, MEDIUM, SLOW, DAILY, NOISE), 0)
        self._advise("MADV_NOHUGEPAGE", 0, len(self._pages))

    def keep(self, track: int, days: int) -> None:
        """A model reads this track this many days back."""
        if track in self._extra_days:
            self._extra_days[track] = max(self._extra_days[track], days - READ_BACK_DAYS + 2)

    def give_back(self, before: int) -> None:
        """What lies before this position, in each track that no model reads further back."""
        for track, days in self._extra_days.items():
            start = track * self.tracks.shape[1] * _ITEM
            first, last = -(-start // mmap.PAGESIZE), (start + (before - days * self._slots) * _ITEM) // mmap.PAGESIZE
            self._advise("MADV_DONTNEED", first * mmap.PAGESIZE, (last - first) * mmap.PAGESIZE)

    def _advise(self, advice: str, start: int, length: int) -> None:
        if sys.platform == "linux" and length > 0:
            with suppress(OSError):  # a kernel without huge pages refuses advice about them
                self._pages.madvise(getattr(mmap, advice), start, length)
