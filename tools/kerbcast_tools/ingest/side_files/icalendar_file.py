"""The events of an iCalendar file (RFC 5545), as runs of local days."""

import math
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from itertools import chain
from typing import Any

import icalendar
import recurring_ical_events

from kerbcast.bundle.day_names import MAX_EVENTS, MAX_NAME_LENGTH, Event
from kerbcast.clock import load_zone
from kerbcast.errors import brief
from kerbcast_tools.ingest.hints import FileError

_YEARS_AHEAD = 10  # how far an event that repeats for ever is followed
_FIRST_YEAR, _YEARS_AT_ONCE = 1990, 4
_FINER_THAN_A_DAY = {"HOURLY", "MINUTELY", "SECONDLY"}
_MOST_STARTS_A_DAY = 24  # of a rule that lists its times of day
_SMALL_HOURS = timedelta(hours=4)  # an evening that runs past midnight does not name the next day
_UNTITLED = "untitled event"
_ALL_DAY_MARKS = ("X-MICROSOFT-CDO-ALLDAYEVENT", "X-MICROSOFT-MSNCALENDAR-ALLDAYEVENT")
_SAYS_WHEN = ("DTSTART", "DTEND", "DURATION", "RRULE", "RDATE", "EXDATE", "EXRULE", "RECURRENCE-ID", "STATUS")
"""The properties that must be readable. A fault in any other, such as CREATED, changes no date."""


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
