"""Reading numbers, whichever mark they use for decimals and for thousands."""

import re
from typing import TypeVar

import numpy as np
import polars as pl

from kerbcast.arrays import Doubles
from kerbcast.errors import Flag, brief
from kerbcast_tools.ingest.hints import QuestionError

_Cells = TypeVar("_Cells", pl.Series, pl.Expr)
NO_VALUE = (
    "",
    "null",
    "none",
    "nil",
    "nan",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "missing",
    "\\n",
    "?",
    ".",
    "--",
    *"-\u2013\u2014",
)
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234: a decimal, or a thousand and more
_BOUNDED = ("speed", "occupancy")


def _proof(mark: str, other: str) -> str:
    """Matches a number in which ``mark`` can only be the decimal mark."""
    grouped = rf"\d{{1,3}}(?:[{other}]\d{{3}})+[{mark}]\d+|\d{{1,3}}(?:[{other}]\d{{3}}){{2,}}"
    return rf"^[-+]?(?:\d*[{mark}](?:\d{{1,2}}|\d{{4,}})(?:e[-+]?\d+)?|(?:0|\d{{4,}})[{mark}]\d+|{grouped})$"


def _tidy(cells: pl.Series) -> pl.Series:
    """Spaces and apostrophes group thousands, but only in threes."""
    text = cells.str.normalize("NFKC").str.strip_chars().str.strip_chars("\"'").str.to_lowercase()
    text = text.str.replace("\u2212", "-").str.strip_suffix("%").str.strip_chars()
    return text.str.replace_all("[\\s'\u2019_](\\d{3})\\b", "$1")


class Numbers:
    """One table's way of writing numbers, settled by the first cell that proves it."""

    def __init__(self, decimal: str | None, separator: str, row_word: str = "line") -> None:
        self.decimal, self._separator, self._row_word = decimal, separator, row_word

    def survey(self, variable: str, cells: pl.Series) -> pl.Series:
        """Look for proof, in each of a block's columns before any is read. Whole numbers come back as numbers."""
        if self.decimal is None and cells.dtype == pl.String:
            if (whole := cells.cast(pl.Int64, strict=False)).null_count() == cells.null_count():
                return whole
            for sample in (cells.head(2000), cells):
                self.decimal = self.decimal or self._proven(variable, _tidy(sample.unique()))
        return cells

    @staticmethod
    def _proven(variable: str, text: pl.Series) -> str | None:
        votes = {mark: int(text.str.contains(_proof(mark, other)).sum()) for mark, other in (".,", ",.")}
        if variable in _BOUNDED:  # they never reach a thousand
            for mark in votes:
                votes[mark] += int((text.str.contains(_EITHER) & text.str.contains(mark, literal=True)).sum())
        return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None

    def read(self, variable: str, cells: pl.Series, lines: pl.Series) -> tuple[Doubles, np.typing.NDArray[np.intp]]:
        """The values, NaN where there is none, and the indices of the cells that are not numbers."""
        nowhere = np.zeros(0, np.intp)
        if cells.dtype != pl.String:
            return cells.cast(pl.Float64, strict=False).to_numpy(), nowhere
        quick = cells.cast(pl.Float64 if self.decimal == "." else pl.Int64, strict=False)
        if quick.null_count() == cells.null_count():
            return quick.cast(pl.Float64).to_numpy(), nowhere
        odd = np.flatnonzero((quick.is_null() & cells.is_not_null()).to_numpy())
        text = _tidy(cells.gather(odd))
        decimal = self.decimal or self._infer(variable, text, quick, lines.gather(odd))
        other = "," if decimal == "." else "."
        grouped = text.str.contains(rf"^[-+]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{decimal}]\d*)?$")
        plain = text.zip_with(~grouped, text.str.replace_all(other, "", literal=True))
        values = quick.cast(pl.Float64).to_numpy(writable=True)
        values[odd] = plain.str.replace(decimal, ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
        return values, odd[np.isnan(values[odd]) & ~text.is_in(NO_VALUE).to_numpy()]

    def _infer(self, variable: str, text: pl.Series, whole: pl.Series, lines: pl.Series) -> str:
        """With no proof, 1,234 is a thousand only where that is the one sensible reading."""
        either = text.str.contains(_EITHER).arg_true()
        if not len(either):
            return "."
        cell = text[either[0]]
        mark, other = (",", ".") if "," in cell else (".", ",")
        if (whole >= 1000).any() or (mark == "." and self._separator != ";" and variable != "flow"):
            return mark
        if (mark, self._separator) == (",", ",") or (variable == "flow" and (mark == "," or self._separator == ";")):
            return other
        raise QuestionError(
            f"{self._row_word} {lines[either[0]]}: {brief(cell)} could be a decimal or thousands",
            ("say which mark is the decimal one with ", Flag("decimal", "point"), " or ", Flag("decimal", "comma")),
            assume={"decimal": "."},
        )


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.,'\seE]*\d[.,]?\s?%?", cell))


def plain_numbers(cells: _Cells) -> _Cells:
    """Of a column that holds no thousands, such as a coverage: either mark is decimal. Null where there is none."""
    return cells.str.strip_chars(" %").str.replace(",", ".").cast(pl.Float64, strict=False)
