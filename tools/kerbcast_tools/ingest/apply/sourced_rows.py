"""One series' rows from one file, which note whatever is dropped of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast_tools.ingest.apply.spool import Origin, Piece
from kerbcast_tools.ingest.hints import Tally


@dataclass
class SourcedRows:
    """Rows of one origin, on their way to the grid."""

    origin: Origin
    piece: Piece
    tally: Tally

    def note(self, rows: NDArray[np.bool_] | Ints, reason: str, lost: bool = False) -> None:
        lines = self.piece.lines[rows]
        if len(lines):
            counted = len(lines) * (lost and not self.origin.may_lose_rows)
            self.tally.add(reason, len(lines), self.origin.at(lines.min()), counted)

    def drop(self, mask: NDArray[np.bool_], reason: str, lost: bool = False) -> None:
        if mask.any():
            self.note(mask, reason, lost)
            self.take(~mask)

    def take(self, rows: NDArray[np.bool_] | NDArray[np.intp]) -> None:
        times, values, lines, weights = self.piece
        self.piece = Piece(times[rows], values[rows], lines[rows], None if weights is None else weights[rows])
