"""A user's calendar of named days: a table of from, to and name, or an iCalendar file."""

import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path

from kerbcast.bundle.day_names import MAX_EVENT_DAYS, MAX_EVENTS, MAX_NAME_LENGTH, Event
from kerbcast.clock import DAY_S, UNIX_EPOCH_DATE
from kerbcast.errors import KerbcastError, brief
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.side_files.small_table import SmallTable, seconds_of, table_under_header, text_of
from kerbcast_tools.ingest.stamps import is_written_date
from kerbcast_tools.ingest.wording import Row

MAX_BYTES = 2_000_000
_COLUMNS = ("from", "to", "name")
_FRAME_COLUMNS = ("from|start|date|ds", "to|end", "name|holiday|event")  # ds and holiday are Prophet's names
_WANTED = "local date such as 2026-03-02"
_DATES = range(UNIX_EPOCH_DATE, date(2200, 1, 1).toordinal())


def read_calendar(path: Path, timezone: str, day_first: bool | None = None) -> tuple[Event, ...]:
    """In order of date. Raises ``KerbcastError`` with the file, the line or event, and the cause."""
    with text_of(path, timezone, MAX_BYTES, _unfolded) as text:
        if text.lstrip().upper().startswith("BEGIN:VCALENDAR"):
            from kerbcast_tools.ingest.side_files.icalendar_file import icalendar_events

            found = icalendar_events(text.lstrip(), timezone)
        else:
            found = _table_events(text, day_first)
        if not (events := _checked_events(found)):
            raise FileError("has no events")
    return events


def _unfolded(content: bytes) -> bytes:
    """iCalendar may fold a line in the middle of a character, so its lines are joined before they are decoded."""
    is_icalendar = re.match(rb"(?i)(\xef\xbb\xbf)?\s*BEGIN:VCALENDAR", content)
    return re.sub(rb"(\r*\n|\r)[ \t]", b"", content) if is_icalendar else content


def events_of_rows(table: SmallTable, day_first: bool | None) -> tuple[Event, ...]:
    """As ``read_calendar``, from a frame. That may have no rows, and needs no column ``to``."""
    (has_first, has_last, has_name), rows = table.under(_FRAME_COLUMNS)
    try:
        if not (has_first and has_name):
            raise FileError(f"needs the columns from and name, and has {', '.join(map(brief, table.header[:12]))}")
        for header, cells in () if has_last else table.others_than(_FRAME_COLUMNS).items():
            if is_written_date(cells[0]) and not cells[0].isdigit():
                raise FileError(
                    f"has dates in {brief(header)}; rename that column to 'to' if events end then, or drop it"
                )
        return _checked_events(_row_events(rows, day_first))
    except FileError as error:
        raise KerbcastError(f"{table.name}: {error}") from None


def _checked_events(found: Iterator[tuple[str, Event]]) -> tuple[Event, ...]:
    events: set[Event] = set()
    for where, event in found:
        events.add(_checked(where, event))
        if len(events) > MAX_EVENTS:
            raise FileError(f"has more than {MAX_EVENTS:,} events, which is the limit")
    return tuple(sorted(events))


def _checked(where: str, event: Event) -> Event:
    name = " ".join(event.name.split())
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise FileError(f"{where}: a name has 1 to {MAX_NAME_LENGTH} characters")
    if event.first not in _DATES or event.last not in _DATES:
        raise FileError(f"{where}: a date is outside the years 1970 to 2199")
    if event.last < event.first:
        raise FileError(f"{where}: it ends before it begins")
    if event.last - event.first >= MAX_EVENT_DAYS:
        raise FileError(f"{where}: it lasts more than {MAX_EVENT_DAYS} days, which is the limit")
    return event._replace(name=name)


def _table_events(text: str, day_first: bool | None) -> Iterator[tuple[str, Event]]:
    if (table := table_under_header("", text, _COLUMNS)) is None:
        raise FileError("is neither iCalendar nor a table with the header from,to,name")
    return _row_events(table.under(_COLUMNS)[1], day_first)


def _row_events(rows: dict[str, Row], day_first: bool | None) -> Iterator[tuple[str, Event]]:
    """``rows`` are by where each is. A blank ``to`` means the one day."""
    if not rows:
        return
    lines = [line for line in rows for _ in ("from", "to")]
    cells = [cell for first, last, _ in rows.values() for cell in (first, last or first)]
    seconds, is_zoned = seconds_of(cells, lines, day_first, _WANTED)
    if is_zoned.any():
        at = int(is_zoned.argmax())
        raise FileError(f"{lines[at]}: {brief(cells[at])} is not a {_WANTED}")
    dates = (seconds // DAY_S + UNIX_EPOCH_DATE).reshape(-1, 2).tolist()
    for (line, row), (first, last) in zip(rows.items(), dates, strict=True):
        yield line, Event(first, last, row[2])
