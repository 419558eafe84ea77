"""Recorded readings, as ``kerbcast replay`` takes them: JSON with one on each line, plain CSV, or messages.

The CSV has the columns ``time,station,flow`` (or any of the other variables), or ``time,station,variable,value``.
Agencies' own forms are for ``kerbcast ingest``, which prints the second. It may also have the column ``unit``, as
``kerbcast export`` writes it.
"""

import gzip
import heapq
import io
import json
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path

from paho.mqtt.client import topic_matches_sub

from kerbcast.box.config.mapping import FrigateStats, Input
from kerbcast.clock import parse_instant
from kerbcast.csv_files import SEPARATORS, Header, RowError, find_header, with_decimal_point
from kerbcast.errors import KerbcastError, ReadingError, brief
from kerbcast.files import codec_named
from kerbcast.forecaster.intake.reading import MAX_PAYLOAD_BYTES, Parsed, parse_fields, parse_json, parse_reading
from kerbcast.mqtt.topics import Topics
from kerbcast.series import from_spreadsheet_text
from kerbcast.variables import VARIABLES

Recorded = tuple[int, Parsed | ReadingError]
"""The number of a line, with its reading or the reason that it is refused."""
STANDARD_INPUT = "-"
_MOST_TITLE_LINES = 20  # above a header
_NO_VALUE = frozenset(("", "na", "n/a", "nan", "null", "none", "-"))
_DECIMAL_COMMA = re.compile(r"\d+,(\d{1,2}|\d{4,})")  # with three digits after it, it may part the thousands


def recorded_readings(name: str, encoding: str | None, only_station: str | None) -> Iterator[Recorded]:
    """``only_station`` is that of a CSV file which names none; None if there are several that it could be."""
    numbered = enumerate(_lines(name, encoding), 1)
    lines = ((number, line) for number, line in numbered if line.strip(f' \r\n"{SEPARATORS}'))
    titles: list[tuple[int, str]] = []
    for number, line in lines:
        if line.lstrip().startswith("{"):
            yield from _parsed(chain(titles, [(number, line)], lines), parse_reading)
            return
        if header := find_header([line], _names_readings):
            header = header._replace(names=list(map(_column_name, header.names)))
            if "station" not in header.names and only_station is None:
                raise KerbcastError(f"{name} line {number}: has no column called station, and there are several")
            rows = (each for each in lines if each[1].strip() != line.strip())
            yield from _parsed(rows, partial(_parse_row, header, None if "station" in header.names else only_station))
            return
        titles.append((number, line))
        if len(titles) > _MOST_TITLE_LINES:
            break
    if titles:
        raise KerbcastError(
            f"{name} line {titles[0][0]}: is neither a JSON reading nor a header such as time,station,flow; "
            "`kerbcast ingest` turns other tables into that form"
        )


def saved_messages(name: str, encoding: str | None, inputs: list[Input], topics: Topics) -> Iterator[Recorded]:
    """A file of MQTT messages, one on each line, mapped as a box with these inputs would map them."""
    lines = ((number, line.strip()) for number, line in enumerate(_lines(name, encoding), 1) if line.strip())
    return _parsed(lines, partial(_parse_message, inputs, topics))


def _split_message(line: str, inputs: list[Input]) -> tuple[str, bytes, float | None]:
    """Its topic, its payload and when it came, as ``mosquitto_sub`` prints them with -v, with -F %j, or bare."""
    if not line.startswith(("{", "[")):
        found = re.fullmatch(r"(.*?) ([{\[].*)", line)
        topic, payload = found.groups() if found else line.partition(" ")[::2]
        return topic, payload.encode(), None
    if isinstance(whole := parse_json(line), dict) and whole.keys() >= {"topic", "payload", "tst"}:
        payload = whole["payload"] if isinstance(whole["payload"], str) else json.dumps(whole["payload"])
        time = whole["tst"].replace("Z+", "+").replace("Z-", "-") if isinstance(whole["tst"], str) else whole["tst"]
        return str(whole["topic"]), payload.encode(), parse_instant(time)[0]
    if len({each.topic for each in inputs if not isinstance(each, FrigateStats)}) != 1 or inputs[0].station_level:
        raise ReadingError("the line does not give its topic; save the messages with: mosquitto_sub -F %j")
    return inputs[0].topic, line.encode(), None


def _parse_message(inputs: list[Input], topics: Topics, line: str) -> Parsed:
    """Empty if it is on no topic that a box would hear."""
    topic, payload, received = _split_message(line, inputs)
    if sources := [each for each in inputs if topic == each.topic or topic_matches_sub(each.topic, topic)]:
        if received is None and any(each.needs_box_clock(payload) for each in sources):
            raise ReadingError("it has no time of its own; save the messages with: mosquitto_sub -F %j", "time")
        return [entry for each in sources for entry in each.parse(topic, payload, received)]
    station = topics.station_of(topic)
    return [] if station is None else parse_reading(payload, station, received, topic.rpartition("/")[2])


def in_order_of_time(name: str, encoding: str | None, only_station: str | None) -> Iterator[Recorded]:
    """As ``recorded_readings``. A file that has one series after another is dealt out by time, as routes need."""
    if name == STANDARD_INPUT or not Path(name).is_file():
        return recorded_readings(name, encoding, only_station)
    runs: dict[object, list[Recorded]] = {}
    refused: list[Recorded] = []
    for recorded in recorded_readings(name, encoding, only_station):
        if isinstance(parsed := recorded[1], ReadingError) or isinstance(parsed[0][1], ReadingError):
            refused.append(recorded)
        elif parsed[0][0] in runs and parsed[0][0] != next(reversed(runs)):  # the series take turns already
            return recorded_readings(name, encoding, only_station)
        else:
            runs.setdefault(parsed[0][0], []).append(recorded)
    return chain(refused, heapq.merge(*runs.values(), key=lambda recorded: recorded[1][0][1].time))  # type: ignore[index, union-attr]


def _parsed(lines: Iterator[tuple[int, str]], parse: Callable[[str], Parsed]) -> Iterator[Recorded]:
    for number, line in lines:
        try:
            found: Parsed | ReadingError = parse(line)
        except ReadingError as error:
            found = error
        if found and not isinstance(found, ReadingError) and "\N{REPLACEMENT CHARACTER}" in found[0][0].station:
            found = ReadingError("the station's name cannot be read; name the file's encoding with --encoding")
        yield number, found


def _lines(name: str, encoding: str | None) -> Iterator[str]:
    """An overlong line is cut short, and so refused, without being held in memory."""
    with ExitStack() as stack:
        stream = sys.stdin.buffer if name == STANDARD_INPUT else stack.enter_context(Path(name).open("rb"))
        assert isinstance(stream, io.BufferedReader)
        if stream.peek(2).startswith(b"\x1f\x8b"):
            stream = io.BufferedReader(gzip.GzipFile(fileobj=stream))
        try:
            encoding = codec_named(encoding).name if encoding else json.detect_encoding(stream.peek(4))
            text = io.TextIOWrapper(stream, encoding, "replace")
            while line := text.readline(MAX_PAYLOAD_BYTES + 1):
                yield line.lstrip("\N{BYTE ORDER MARK}")  # each of several files that were joined may have had one
                while len(line) > MAX_PAYLOAD_BYTES and not line.endswith("\n"):
                    line = text.readline(MAX_PAYLOAD_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise KerbcastError(f"{name}: is damaged or cut short ({error})") from None


def _column_name(cell: str) -> str:
    return cell.strip().lower().replace(" ", "_")


def _names_readings(cells: list[str]) -> bool:
    names = set(map(_column_name, cells))
    return "time" in names and (bool(VARIABLES.keys() & names) or {"variable", "value"} <= names)


def _parse_row(header: Header, station: str | None, line: str) -> Parsed:
    """A row is one reading, with the fields that a JSON one may have. Raises ``ReadingError`` if it is refused."""
    try:
        _, cells = next(header.rows([line]))
    except RowError as error:
        raise ReadingError(str(error)) from None
    row = {column: cell.strip() for column, cell in zip(header.names, cells, strict=True)}
    units = {}
    if "variable" in row and "value" in row:
        if (variable := _column_name(row["variable"])) not in VARIABLES:
            raise ReadingError(f"the variable must be one of {', '.join(VARIABLES)}, not {brief(row['variable'])}")
        row[variable] = row["value"]
        if row.get("unit") and not VARIABLES[variable].is_count:
            units[variable] = row["unit"]
    fields: dict[str, object] = {column: cell for column, cell in row.items() if cell} | {"units": units}
    fields |= {variable: _number(row[variable]) for variable in VARIABLES.keys() & row}
    if "station" in fields:
        fields["station"] = from_spreadsheet_text(row["station"])
    return parse_fields(fields, station)


def _number(cell: str) -> str | None:
    if cell.lower() in _NO_VALUE:
        return None
    return with_decimal_point(cell) if _DECIMAL_COMMA.fullmatch(cell) else cell
