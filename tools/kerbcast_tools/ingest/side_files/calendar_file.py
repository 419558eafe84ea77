"""A user's calendar of named days: a table of from, to and name, or an iCalendar file (RFC 5545)."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from itertools import chain
from pathlib import Path
from typing import Any

import icalendar
import recurring_ical_events

from kerbcast.bundle.day_names import MAX_EVENT_DAYS, MAX_EVENTS, MAX_NAME_LENGTH, Event
from kerbcast.clock import DAY_S, UNIX_EPOCH_DATE, load_zone
from kerbcast.errors import KerbcastError, brief
from kerbcast_tools.ingest.hints import FileError
from kerbcast_tools.ingest.side_files.small_table import SmallTable, seconds_of, table_under_header, text_of
from kerbcast_tools.ingest.stamps import is_written_date
from kerbcast_tools.ingest.wording import Row

_YEARS_AHEAD = 10  # how far an event that repeats for ever is followed
_FIRST_YEAR, _YEARS_AT_ONCE = 1990, 4
_FINER_THAN_A_DAY = {"HOURLY", "MINUTELY", "SECONDLY"}
_MOST_STARTS_A_DAY = 24  # of a rule that lists its times of day
_SMALL_HOURS = timedelta(hours=4)  # an evening that runs past midnight does not name the next day
_UNTITLED = "untitled event"
_ALL_DAY_MARKS = ("X-MICROSOFT-CDO-ALLDAYEVENT", "X-MICROSOFT-MSNCALENDAR-ALLDAYEVENT")
_SAYS_WHEN = ("DTSTART", "DTEND", "DURATION", "RRULE", "RDATE", "EXDATE", "EXRULE", "RECURRENCE-ID", "STATUS")
"""The properties that must be readable. A fault in any other, such as CREATED, changes no date."""

MAX_BYTES = 2_000_000
_COLUMNS = ("from", "to", "name")
_FRAME_COLUMNS = ("from|start|date|ds", "to|end", "name|holiday|event")  # ds and holiday are Prophet's names
_WANTED = "local date such as 2026-03-02"
_DATES = range(UNIX_EPOCH_DATE, date(2200, 1, 1).toordinal())


def icalendar_events(text: str, timezone: str) -> Iterator[tuple[str, Event]]:
    """Each occurrence that is not cancelled, with words that say which event it is of."""
    try:
        calendars: Any = icalendar.Calendar.from_ical(text.encode(), multiple=True)
        if not calendars:
            raise ValueError("it has no END:VCALENDAR")
        occurrences = chain.from_iterable(_occurrences(calendar, load_zone(timezone)) for calendar in calendars)
        for count, (event, days) in enumerate(occurrences, 1):
            if count > MAX_EVENTS:
                raise FileError(f"has more than {MAX_EVENTS:,} events with their repeats, which is the limit")
            if not _is_cancelled(event):
                yield _described(event), days
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise FileError(f"is not sound iCalendar ({brief(str(error), 120)})") from None


def _occurrences(calendar: Any, zone: tzinfo) -> Iterator[tuple[Any, Event]]:
    """One event's repeats at a time, and a few years of those, so that a calendar with too many is refused at once."""
    beyond = date.today().year + _YEARS_AHEAD + 1
    for events in _separate_events(calendar):
        alone = icalendar.Calendar(calendar)  # its properties, such as its zone, but none of its events
        alone.subcomponents = events
        query, first = recurring_ical_events.of(alone), max(min(event.start.year for event in events) - 1, _FIRST_YEAR)
        for year in range(first, beyond, _YEARS_AT_ONCE):
            for event in query.between(year, min(year + _YEARS_AT_ONCE, beyond)):
                yield event, _days_of(event, zone)


def _separate_events(calendar: Any) -> Iterator[list[Any]]:
    """Each repeating event with the changes to its single occurrences, and then all the events that happen once.

    Some programs give many events one UID. So one replaces another only if it is a later revision with the same title.
    """
    by_uid, once = defaultdict[str, list[Any]](list), list[Any]()
    for event in calendar.walk("VEVENT"):
        _check(event)
        by_uid[str(event.get("UID", ""))].append(event)
        if not event.get("UID"):  # nothing says that it is a revision of another
            event.pop("SEQUENCE", None)
    for events in by_uid.values():
        changes = [event for event in events if "RECURRENCE-ID" in event]
        whole = sorted((event for event in events if "RECURRENCE-ID" not in event), key=_revision)
        latest = {_title(event): _revision(event) for event in whole}
        standing = [event for event in whole if _revision(event) == latest[_title(event)] and not _is_cancelled(event)]
        for event in standing:
            if changes or "RRULE" in event or "RDATE" in event:
                yield [event, *changes]
            else:
                event["UID"] = str(len(once))
                once.append(event)
        if changes and not whole:
            yield changes
    if once:
        yield once


def _revision(event: Any) -> int:
    return number if isinstance(number := event.get("SEQUENCE", 0), int) else 0


def _title(event: Any) -> str:
    return " ".join(str(event.get("SUMMARY", "")).split())[:MAX_NAME_LENGTH] or _UNTITLED


def _is_cancelled(event: Any) -> bool:
    return str(event.get("STATUS", "")).upper() == "CANCELLED"


def _described(event: Any) -> str:
    return f"the event {brief(_title(event))}"


def _check(event: Any) -> None:
    for name, cause in event.errors:
        if name in _SAYS_WHEN or (not name and any(each in cause.upper() for each in _SAYS_WHEN)):
            raise FileError(f"{_described(event)}: its {name or 'text'} cannot be read ({brief(cause, 80)})")
        event.pop(name or "", None)
    if "DTSTART" not in event:
        raise FileError(f"{_described(event)}: has no DTSTART")
    if "EXRULE" in event:
        raise FileError(f"{_described(event)}: has an EXRULE, which cannot be followed; list those dates in EXDATE")
    rules = event.get("RRULE", [])
    for rule in rules if isinstance(rules, list) else [rules]:
        starts_a_day = math.prod(len(rule.get(part, [0])) for part in ("BYHOUR", "BYMINUTE", "BYSECOND"))
        if _FINER_THAN_A_DAY & set(rule.get("FREQ", [])) or starts_a_day > _MOST_STARTS_A_DAY:
            raise FileError(f"{_described(event)}: repeats within a day, and a calendar names whole days")


def _local(moment: datetime, zone: tzinfo) -> datetime:
    return moment.astimezone(zone) if moment.tzinfo else moment


def _date_of_midnight(moment: datetime, zone: tzinfo) -> date:
    """Outlook gives an all-day event the midnights of its author's zone, and may write them in UTC."""
    return (moment if moment.time() == time() else _local(moment, zone) + timedelta(hours=12)).date()


def _days_of(event: Any, zone: tzinfo) -> Event:
    """An event's end is not a part of it."""
    start, end = event.start, event.end
    if not (isinstance(start, datetime) and isinstance(end, datetime)):
        last = end.toordinal() - 1
    elif any(str(event.get(mark, "")).upper() == "TRUE" for mark in _ALL_DAY_MARKS):
        start, last = _date_of_midnight(start, zone), _date_of_midnight(end, zone).toordinal() - 1
    else:
        start, last = _local(start, zone), (_local(end, zone) - _SMALL_HOURS).toordinal()
    return Event(start.toordinal(), max(last, start.toordinal()), _title(event))


def read_calendar(path: Path, timezone: str, day_first: bool | None = None) -> tuple[Event, ...]:
    """In order of date. Raises ``KerbcastError`` with the file, the line or event, and the cause."""
    with text_of(path, timezone, MAX_BYTES, _unfolded) as text, warnings.catch_warnings(action="ignore"):
        if text.lstrip().upper().startswith("BEGIN:VCALENDAR"):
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
