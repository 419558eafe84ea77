"""The names that a bundle gives to days: public holidays, the dates at the year's end, and a user's own."""

from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Ints
from kerbcast.bundle.archive import Part
from kerbcast.clock import MONTHS

UNNAMED = -1
MAX_EVENTS = 5000
MAX_EVENT_DAYS = 366
MAX_NAME_LENGTH = 200
YEAR_END_DATES = 11  # 23 December to 2 January. They are the first names; a bundle's own follow.
_SHORT_EVENT_DAYS = 3
_LEAST_PAUSE_DAYS = 14  # without an event, before a calendar is taken to have run out
_LAST_DATE = date.max.toordinal()


class Event(NamedTuple):
    """A run of local days with one name. Both ends are included, and are proleptic Gregorian ordinals."""

    first: int
    last: int
    name: str


@lru_cache(maxsize=1024)
def year_end_name(ordinal: int) -> int:
    """0 for 23 December, up to 10 for 2 January, and else UNNAMED."""
    day = date.fromordinal(ordinal)
    if day.month == 12 and day.day >= 23:
        return day.day - 23
    return day.day + 8 if day.month == 1 and day.day <= 2 else UNNAMED


class DayNames:
    """Gives each day one name, as a number. Of the events that cover it the shortest names it, and of equals the first.

    A date at the year's end yields only to an event of one day.
    """

    def __init__(self, part: Part) -> None:
        self._part = part
        texts = part.settings.get("names")
        if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
            raise part.fault("names", "must be a list of text")
        events = part.array("events", np.int32, (range(2 * MAX_EVENTS + 1), 3), 0, _LAST_DATE)
        if (events[:, 2] >= len(texts)).any() or (events[:, 1] < events[:, 0]).any():
            raise part.fault("events", "has one with no name, or one that ends before it begins")
        self._texts: list[str] = texts
        self._events, self._own_count = events, part.integer("own", 0, len(events))

    @classmethod
    def of(cls, own: tuple[Event, ...], holidays: list[Event]) -> "DayNames":
        """``own`` are from the user's calendar. Names that differ only in case are one name."""
        numbers: dict[str, int] = {}
        texts: list[str] = []
        for event in (*own, *holidays):
            if numbers.setdefault(event.name.casefold(), len(texts)) == len(texts):
                texts.append(event.name)
        rows = [(event.first, event.last, numbers[event.name.casefold()]) for event in (*own, *holidays)]
        return cls(Part({"names": texts, "own": len(own)}, {"events": np.array(rows, np.int32).reshape(-1, 3)}))

    def save(self) -> Part:
        return self._part

    def own_events(self) -> tuple[Event, ...]:
        """Those from the user's calendar."""
        return tuple(self._named(self._events[: self._own_count]))

    def is_own(self, name: int) -> bool:
        """Whether a name, as ``at`` gives it, is from the user's calendar."""
        return name >= YEAR_END_DATES and name - YEAR_END_DATES in self._events[: self._own_count, 2]

    def has_own_short_event(self, dates: Ints) -> NDArray[np.bool_]:
        """For each date: whether the user has said that something out of the ordinary happens just then."""
        first, last, _ = self._events[: self._own_count].T
        is_short = last - first < _SHORT_EVENT_DAYS
        return np.asarray(((first[is_short, None] <= dates) & (dates <= last[is_short, None])).any(axis=0))

    def holidays(self) -> list[Event]:
        """The public holidays, and the days that are worked in exchange for them."""
        return self._named(self._events[self._own_count :])

    def outlived_by(self, ordinal: int) -> list[str]:
        """A sentence for the holidays, and one for the user's calendar, if they have run out by a date.

        A calendar has run out once it has named no day for longer than it ever did between its events.
        """
        own, holidays, found = self._events[: self._own_count], self._events[self._own_count :], []
        if len(holidays) and (year := date.fromordinal(holidays[:, 1].max()).year) < date.fromordinal(ordinal).year:
            found.append(
                f"its holidays end with {year}, so later ones are forecast as working days; build it again, with the "
                "newest release of the Python package holidays"
            )
        own = own[own[:, 0].argsort()]
        ends = np.maximum.accumulate(own[:, 1])
        is_recurring = len(np.unique(own[:, 2])) < len(own)
        if is_recurring and ordinal - ends[-1] > max((own[1:, 0] - ends[:-1]).max(), _LEAST_PAUSE_DAYS):
            found.append(
                f"its calendar names no day after {date.fromordinal(ends[-1])}, so later events are forecast as "
                "ordinary days; add them, and give the calendar again"
            )
        return found

    def _named(self, rows: NDArray[np.int32]) -> list[Event]:
        return [Event(first, last, self._texts[name]) for first, last, name in rows.tolist()]

    def text_at(self, ordinal: int) -> str | None:
        """A date's name in words, such as "Home match" or "24 December"; None if it has none."""
        (name,), day = self.at(np.array([ordinal])).tolist(), date.fromordinal(ordinal)
        if name >= YEAR_END_DATES:
            return str(self._texts[name - YEAR_END_DATES])
        return None if name == UNNAMED else f"{day.day} {MONTHS[day.month - 1]}"

    def at(self, dates: Ints) -> Ints:
        """The name of each date, or UNNAMED."""
        names = np.array(list(map(year_end_name, dates.tolist())), np.int64)
        if not len(dates):
            return names
        is_year_end, events = names != UNNAMED, self._events
        events = events[(events[:, 1] >= dates.min()) & (events[:, 0] <= dates.max())]
        shortest_first = np.argsort(events[:, 1] - events[:, 0], kind="stable")
        for first, last, name in events[shortest_first[::-1]].tolist():
            covered = (dates >= first) & (dates <= last)
            names[covered if first == last else covered & ~is_year_end] = YEAR_END_DATES + name
        return names
