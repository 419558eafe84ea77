"""JSON Lines: an object on each line whose keys are the columns, or a box's own messages as a subscriber saved them."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from kerbcast.clock import parse_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.output.messages import BELIEVED, taken_back_from
from kerbcast.mqtt.messages import Forecast, SeriesMessage, as_typed, json_object
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.open.sources import Source
from kerbcast_tools.ingest.open.table import LINE, Table, as_text, numbered, padded, pick
from kerbcast_tools.ingest.wording import clean

_MOST_BRACKETS = 100  # that open on one line, for polars to read it: deep nesting takes that minutes

COLUMNS = ["time", "station", "variable", "value", "unit"]
"""Of the table that saved messages are read as."""
_MESSAGE = re.compile(r'\s*(?:\S+ )?\{.*"kind": ?"(?:forecast|day|detector|status|answer)"')  # perhaps after its topic

_Row = tuple[int, float | None, str, int]  # seq, value, unit and line


def _may_nest_deeply(block: bytes) -> bool:
    characters = np.frombuffer(block, np.uint8)
    opening = np.flatnonzero((characters == ord("[")) | (characters == ord("{")))
    lines = np.searchsorted(np.flatnonzero(characters == ord("\n")), opening)
    return bool((lines[_MOST_BRACKETS:] == lines[:-_MOST_BRACKETS]).any())


def json_lines(source: Source, blocks: Callable[[], Iterator[bytes]]) -> Table:
    def objects(block: bytes, line: int) -> Iterator[dict[str, object]]:
        for number, text in enumerate(block.split(b"\n"), line):
            try:
                found = json.loads(text) if text.strip() else {}
                if not isinstance(found, dict):
                    raise ValueError
            except (ValueError, RecursionError):
                raise FileError(f"line {number}: not a JSON object; the file must hold one on each line") from None
            yield found

    # A key may first appear late, as when a station that measures speed follows one that does not.
    names: dict[str, None] = {}
    line = 1
    for block in blocks():
        keys = None
        with suppress(pl.exceptions.PolarsError):
            keys = None if _may_nest_deeply(block) else pl.scan_ndjson(block, infer_schema_length=None).collect_schema()
        names |= dict.fromkeys(keys or (name for found in objects(block, line) for name in found))
        line += block.count(b"\n")

    def read(wanted: list[int]) -> Iterator[pl.DataFrame]:
        line, schema = 1, dict.fromkeys(names, pl.String)
        for block in blocks():
            frame = pl.DataFrame()
            with suppress(pl.exceptions.PolarsError):
                frame = frame if _may_nest_deeply(block) else pl.read_ndjson(block, schema=schema)
            if len(frame) != max(block.count(b"\n"), 1):  # blank lines, or a bad one
                cells = [
                    [None if found.get(name) is None else str(found[name]) for name in names]
                    for found in objects(block, line)
                ]
                frame = pl.DataFrame(cells, schema=schema, orient="row")
            yield numbered(pick(frame, wanted), line)
            line += block.count(b"\n")

    if not names:
        raise FileError("has no rows of data")
    sample = padded(as_text(next(read(list(range(len(names))))).drop(LINE)), len(names))
    return Table(source.name, source.stem, list(map(clean, names)), sample, read, lambda: "JSON Lines")


def holds_messages(first_line: str) -> bool:
    return bool(_MESSAGE.match(first_line))


def _messages(lines: Iterable[bytes]) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(lines, 1):
        if b"{" in line:  # a cleared retained message is saved as its topic alone
            if (message := json_object(line[line.index(b"{") :])) is None:
                raise FileError(f"line {number}: not a JSON object; the file must hold one on each line")
            if message.get("kind") in ("forecast", "detector"):
                yield number, message


def readings_in(lines: Iterable[bytes]) -> list[tuple[int, str, str, float | None, str, int]]:
    """Rows of COLUMNS and the line. An origin's last message stands, and what the box took back is left out."""
    by_series: dict[tuple[str, str], dict[int, _Row]] = {}
    for number, message in _messages(lines):
        try:
            found = as_typed(message)
            assert isinstance(found, SeriesMessage)
            rows, seq, origin = by_series.setdefault(found.series, {}), found.seq, parse_time(found.origin)
            if isinstance(found, Forecast):
                if seq >= rows.get(origin, (0,))[0]:
                    rows[origin] = seq, found.observed if found.reason in BELIEVED else None, found.unit, number
            elif (first := taken_back_from(message)) is not None:
                # The forecast that came with the news is the first of the new timeline, and stands.
                kept = origin if "event" in message else None
                for time in [time for time, row in rows.items() if time >= first and row[0] < seq and time != kept]:
                    del rows[time]
        except (KeyError, ReadingError) as error:
            raise FileError(f"line {number}: not a message of a box ({error})") from None
    return [
        (time, *series, value, unit, line)
        for series, rows in by_series.items()
        for time, (_, value, unit, line) in sorted(rows.items())
    ]
