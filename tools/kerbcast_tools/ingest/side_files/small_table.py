"""The small files that go with a history, such as a calendar or a list of stations."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from kerbcast.errors import KerbcastError
from kerbcast_tools.ingest.hints import FileError, Hints
from kerbcast_tools.ingest.open.text import Decoder
from kerbcast_tools.ingest.wording import Row, clean, key


class SmallTable(NamedTuple):
    """One that is in memory already, as a Python caller's is."""

    name: str
    header: Row
    rows: dict[int, Row]  # by number
    row_word: str

    def under(self, columns: Sequence[str]) -> tuple[list[bool], dict[str, Row]]:
        """Whether it has each of some columns, and their cells by where each row is. See ``rows_under_header``."""
        places = _places(self.header, columns)
        return [place is not None for place in places], {
            f"{self.row_word} {number}": ["" if place is None else row[place] for place in places]
            for number, row in self.rows.items()
            if any(row)
        }


@contextmanager
def text_of(path: Path, timezone: str, most_bytes: int) -> Iterator[str]:
    """The file's text, whatever its encoding. A ``FileError`` raised in the block gets the file's name in front."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
        if len(content) > most_bytes:
            raise FileError(f"is over {most_bytes:,} bytes, which is the limit")
        yield b"".join(Decoder(Hints(timezone)).blocks(io.BytesIO(content))).decode(errors="replace")
    except OSError as error:
        raise KerbcastError(f"{path}: {error.strerror}") from None
    except FileError as error:
        cause = re.sub(r"name it.* with --encoding", "save it as UTF-8", str(error))  # that flag is the history's
        raise KerbcastError(f"{path}: {cause}") from None


def rows_under_header(text: str, columns: Sequence[str], needed: int) -> dict[int, Row] | None:
    """The cells of these columns, by line; None if no header has the first ``needed`` of them and one other at least.

    A column may have several names, parted by ``|``. One that is absent gives blanks.
    """
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            header = next((row for row in reader if _is_header(_places(row, columns), needed)), None)
        except csv.Error:
            continue
        if header is not None:
            return _rows(reader, header, _places(header, columns))
    return None


def _places(row: Row, columns: Sequence[str]) -> list[int | None]:
    keys = list(map(key, row))
    return [next((keys.index(name) for name in column.split("|") if name in keys), None) for column in columns]


def _is_header(places: list[int | None], needed: int) -> bool:
    return None not in places[:needed] and len(places) - places.count(None) > 1


def _rows(reader: Any, header: Row, places: list[int | None]) -> dict[int, Row]:
    rows, line = {}, reader.line_num
    try:
        for raw in reader:
            row, line = [*map(clean, raw), *[""] * len(header)], reader.line_num
            if any(row[len(header) :]):
                raise FileError(f"line {line}: has more cells than the header; put text with a separator in quotes")
            if any(row) and row[: len(header)] != list(map(clean, header)):
                rows[line] = ["" if place is None else row[place] for place in places]
    except csv.Error:
        raise FileError(f"line {line + 1}: a quote is not closed, or has text after it") from None
    return rows
