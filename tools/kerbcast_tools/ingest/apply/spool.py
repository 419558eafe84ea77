"""Rows by series, in a temporary file, so that a fleet's history is never in memory at once."""

import tempfile
from array import array
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.series import SeriesId
from kerbcast_tools.ingest.apply.row_lengths import StatedLength

# In place of a value; any other negative value is an agency's own code for missing.
IMPUTED, NOT_A_NUMBER = -1e300, -2e300
SIGNS_OF_LIFE = "alive"  # in place of a variable, for the times at which a device logged anything
_FIELDS = 4


class Origin(NamedTuple):
    """Where rows came from, and how their stamps and values are to be taken."""

    name: str
    zoned: bool
    ends: bool
    unit: str
    interval_s: int | None = None  # to aggregate to
    first_stands: bool = False  # however many rows conflict
    device: str | None = None  # where rows are vehicles: the log that shows when their counter was alive
    zone: str = ""  # of stamps with no offset, if that is not the stations' own
    step_s: int = 0  # the rows' length, where they state it
    may_lose_rows: bool = False  # however many
    stated_length: StatedLength | None = None
    row_word: str = "line"
    averages_paces: bool = False  # whether speeds are gathered into the one that gives their mean travel time

    def at(self, line: int) -> str:
        """Where one of its rows is, for a message."""
        return f"{self.name} {self.row_word} {line}"


class Piece(NamedTuple):
    """Some rows of one series: stamps, values, line numbers, and the flows that weigh a speed."""

    times: Ints
    values: Doubles
    lines: NDArray[np.uint32]
    weights: Doubles | None = None


class Spool:
    """Takes pieces of any series in any order, and gives back one series at a time."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._end = 0
        self._origins: dict[Origin, int] = {}
        self._index: dict[SeriesId, array[int]] = defaultdict(lambda: array("q"))  # origin, offset, rows, weighted

    def close(self) -> None:
        self._file.close()

    def add(self, series: SeriesId, origin: Origin, piece: Piece) -> None:
        number = self._origins.setdefault(origin, len(self._origins))
        self._index[series].extend((number, self._end, len(piece.times), piece.weights is not None))
        for column in piece:
            if column is not None:
                self._end += self._file.write(np.ascontiguousarray(column).data)

    def mark(self) -> int:
        return self._end

    def withdraw(self, mark: int) -> None:
        """Forget what was added since a mark: a file is read whole or not at all."""
        for series, entries in list(self._index.items()):
            while entries and entries[1 - _FIELDS] >= mark:
                del entries[-_FIELDS:]
            if not entries:
                del self._index[series]

    def series(self) -> list[SeriesId]:
        return sorted(series for series in self._index if series.variable != SIGNS_OF_LIFE)

    def pieces(self, series: SeriesId) -> list[tuple[Origin, Piece]]:
        """One piece for each origin, in the order read."""
        origins, entries = list(self._origins), np.array(self._index[series]).reshape(-1, _FIELDS)
        found = []
        for rows in np.split(entries, np.flatnonzero(np.diff(entries[:, 0])) + 1):
            kinds = [np.int64, np.float64, np.uint32, np.float64][: 3 + rows[0, 3]]
            columns: list[NDArray[Any]] = [np.empty(rows[:, 2].sum(), kind) for kind in kinds]
            first = 0
            for _, offset, count, _ in rows.tolist():
                self._file.seek(offset)
                for column in columns:
                    self._file.readinto(column[first : first + count].data)
                first += count
            found.append((origins[rows[0, 0]], Piece(*columns)))
        return found
