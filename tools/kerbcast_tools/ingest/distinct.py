"""Numbering the distinct values of a column, block after block, so that each is interpreted only once."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

_SLOTS = 1 << 20


class Distinct:
    """Values are told apart by a 64-bit hash: among a million, two are confused once in 30 million files.

    A value whose slot another has taken is given a new number, which costs only a little time.
    """

    def __init__(self) -> None:
        self._numbers = np.zeros(_SLOTS, np.int32)
        self._hashes = np.zeros(0, np.uint64)

    @property
    def is_full(self) -> bool:
        return len(self._hashes) > _SLOTS // 2

    def number(self, cells: pl.DataFrame) -> tuple[NDArray[np.intp], pl.DataFrame]:
        """Each row's number, and the rows that the new numbers stand for, in order."""
        hashes = (cells.to_series().hash() if cells.width == 1 else cells.hash_rows()).to_numpy()
        slots = hashes.view(np.int64) & (_SLOTS - 1)
        numbers = self._numbers.take(slots).astype(np.intp)
        unknown = np.flatnonzero(self._hashes.take(numbers) != hashes) if len(self._hashes) else np.arange(len(slots))
        firsts = [unknown[:0]]
        while len(unknown):
            wanted = slots[unknown]
            self._numbers[wanted[::-1]] = unknown[::-1]
            firsts.append(unknown[self._numbers[wanted] == unknown])
            self._numbers[slots[firsts[-1]]] = len(self._hashes) + np.arange(len(firsts[-1]))
            self._hashes = np.append(self._hashes, hashes[firsts[-1]])
            numbers[unknown] = found = self._numbers[wanted]
            unknown = unknown[self._hashes[found] != hashes[unknown]]
        return numbers, cells[np.concatenate(firsts)]
