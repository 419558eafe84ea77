"""Joining one series' rows from several files: one value is left for each time, and an overlap is no conflict."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.errors import Sentence
from kerbcast_tools.ingest.apply.spool import Origin, Piece
from kerbcast_tools.ingest.hints import Tally

_NEAR_SHARE, _NEAR_VEHICLES = 0.05, 2  # by which two counts of one interval may differ, and still nearly agree
_NEAR_AVERAGE = 0.02  # the same share for a speed or the like, in which two sites are more alike
_MOST_AT_ODDS = 0.1  # of the rows that overlap, for the overlap as a whole to agree
CONFLICT = "dropped: conflicts with an earlier"


@dataclass
class SourcedRows:
    """Rows of one origin, on their way to the grid."""

    origin: Origin
    piece: Piece
    tally: Tally

    def note(self, rows: NDArray[np.bool_] | Ints, reason: Sentence, lost: bool = False) -> None:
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


def _at_odds(later: Doubles, standing: Doubles, variable: str) -> int:
    """How many values are far from those that stand for their times; none if the two sets nearly agree."""
    larger = np.maximum(later, standing)
    near = np.maximum(_NEAR_SHARE * larger, _NEAR_VEHICLES) if variable == "flow" else _NEAR_AVERAGE * larger
    far = int(np.count_nonzero(np.abs(later - standing) > near))
    telling = np.count_nonzero(larger > near)  # two empty roads agree by chance
    return far if far > _MOST_AT_ODDS * telling else 0


def merge(sources: list[SourcedRows], variable: str, earlier: str, are_samples: bool = False) -> SourcedRows:
    """One value for each time, in rising order: the ``earlier`` row's or file's.

    Where rows ``are_samples``, as of single vehicles, one file may have several in a second, and they all stay.
    """
    first, tally = sources[0], sources[0].tally
    if len(sources) == 1 and (first.piece.times[1:] > first.piece.times[:-1]).all():
        return first
    sizes = [len(rows.piece.times) for rows in sources]
    weights = [
        np.full(n, np.nan) if rows.piece.weights is None else rows.piece.weights
        for rows, n in zip(sources, sizes, strict=True)
    ]
    times, values, lines = (np.concatenate([rows.piece[i] for rows in sources]) for i in range(3))
    order = np.argsort(times, kind="stable")
    times, values, owners = times[order], values[order], np.repeat(np.arange(len(sources)), sizes)[order]
    again = np.append(False, times[1:] == times[:-1])
    standing = np.maximum.accumulate(np.where(again, 0, np.arange(len(times))))
    again &= owners != owners[standing] if are_samples else True
    for number in np.unique(owners[again]).tolist():
        own, origin = np.flatnonzero(again & (owners == number)), sources[number].origin
        differs = ~np.isclose(values[own], values[standing[own]])
        lost = (
            0 if origin.first_stands or origin.may_lose_rows else _at_odds(values[own], values[standing[own]], variable)
        )
        for rows, reason, counted in (
            (own[differs], f"{CONFLICT} {earlier}, which stands", lost),
            (own[~differs], f"dropped: repeats an earlier {earlier}", 0),
        ):
            if len(rows):
                tally.add(reason, len(rows), origin.at(lines[order[rows]].min()), counted)
    kept = order[~again]
    origin = first.origin._replace(name=f"{first.origin.name} or a later file,") if len(sources) > 1 else first.origin
    return SourcedRows(origin, Piece(times[~again], values[~again], lines[kept], np.concatenate(weights)[kept]), tally)
