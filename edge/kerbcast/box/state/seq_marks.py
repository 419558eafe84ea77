"""Keeping ``seq`` from repeating when the database is lost."""

import os
from contextlib import suppress
from pathlib import Path

from kerbcast.box.faults import Faults
from kerbcast.box.state.side_files import read_side_file, side_file_text, write_side_file

RESERVE = 1000
_MARGIN = 400


class SeqMarks:
    """A number above every ``seq`` given out. If state is lost, ``seq`` skips to it and so never repeats."""

    def __init__(self, folder: Path, faults: Faults) -> None:
        self._path = folder / "seq.json"
        self._marks: dict[str, int] = read_side_file(self._path, lambda mark: isinstance(mark, int), faults)

    def after_loss(self, series: str, seq: int, damaged: bool) -> int | None:
        """The ``seq`` to go on from, if the saved one is behind what was given out."""
        mark = self._marks.get(series)
        return mark if mark is not None and seq < mark and (damaged or seq < mark - RESERVE) else None

    def cover(self, seqs: dict[str, int], saved: bool) -> None:
        """Call before ``seqs`` go out. The file is rewritten every few hundred messages; but each time while they are
        not ``saved``, so that a restart can tell that the database is behind."""
        if saved and not any(seq and seq + _MARGIN > self._marks.get(series, 0) for series, seq in seqs.items()):
            return
        marks = self._marks | {series: seq + RESERVE for series, seq in seqs.items() if seq}
        with suppress(OSError):  # the store reports a disk in trouble
            try:
                write_side_file(self._path, marks)
            except OSError:
                with self._path.open("r+b", buffering=0) as file:  # a full disk still lets its blocks be overwritten
                    file.write(side_file_text(marks).ljust(self._path.stat().st_size))
                    os.fsync(file.fileno())
            self._marks = marks
