"""Times, durations, and a station's local calendar. A time is whole Unix seconds."""

import math
import re
import time as _time
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import tzdata

from kerbcast.errors import Flag, ReadingError, UsageError, brief

HOUR_S = 3600
DAY_S = 86_400
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
"""In English, whatever the machine's language is."""
UNIX_EPOCH_DATE = date(1970, 1, 1).toordinal()
LAST_TIME = 7_258_118_400  # the year 2200
FIRST_SET_TIME = 1_262_304_000  # 2010; a device's clock that says earlier has never been set, or counts from its start
_FIRST_MILLISECONDS = 10**11  # 1973 in milliseconds, and the year 5138 in seconds
HOLIDAY = 7  # the kind of day after those of the week; see ``Calendar.kind``
WESTERN_WEEKEND = (5, 6)  # Saturday and Sunday, where Monday is 0
_MIDWEEK = 2  # the kind of a weekend day that is worked
MAX_HORIZON_S = 6 * HOUR_S
MAX_HORIZONS = 24
_DIGITS = [f"{number:02}" for number in range(60)]
INTERVALS_S = tuple(seconds for seconds in range(60, HOUR_S + 1, 60) if HOUR_S % seconds == 0)


@lru_cache(maxsize=8)
def _format_date(days: int) -> str:
    return _time.strftime("%Y-%m-%d", _time.gmtime(days * DAY_S))


@lru_cache(maxsize=256)
def format_time(time: int) -> str:
    """As RFC 3339, in UTC. Every message has times, so the C library is asked only for each new date."""
    days, second = divmod(int(time), DAY_S)
    return f"{_format_date(days)}T{_DIGITS[second // HOUR_S]}:{_DIGITS[second // 60 % 60]}:{_DIGITS[second % 60]}Z"


def parse_instant(stamp: object) -> tuple[float, bool]:
    """Read RFC 3339 text, or Unix seconds or milliseconds. The flag is set for text with no UTC offset, whose time is
    then given as if it were UTC."""
    local = False
    if isinstance(stamp, str) and ("-" in stamp or not re.fullmatch(r"\d{9,13}(\.\d{1,9})?", stamp)):
        try:
            moment = datetime.fromisoformat(text := stamp.strip().upper())
        except ValueError:
            raise ReadingError(f"time {brief(stamp)} is neither RFC 3339 nor Unix seconds") from None
        if local := moment.tzinfo is None:
            if len(text) <= len("2026-03-02"):
                raise ReadingError(f"time {brief(stamp)} is a date with no time of day")
            moment = moment.replace(tzinfo=UTC)
        seconds = moment.timestamp()
    elif isinstance(stamp, str | int | float) and not isinstance(stamp, bool):
        seconds = float(stamp) if isinstance(stamp, str) else stamp
        if _FIRST_MILLISECONDS <= seconds < 1000 * LAST_TIME:
            seconds /= 1000
    else:
        raise ReadingError(f"time must be RFC 3339 text or Unix seconds, not {brief(stamp)}")
    if not 0 <= seconds < LAST_TIME:
        raise ReadingError(f"time {brief(stamp)} is outside the years 1970 to 2199", "time")
    return seconds, local


def parse_stamp(stamp: object) -> tuple[int, bool]:
    """As ``parse_instant``, to the nearest second."""
    seconds, local = parse_instant(stamp)
    return math.floor(seconds + 0.5), local


def parse_time(stamp: object) -> int:
    """As ``parse_stamp``, where there is no zone to fall back on."""
    time, local = parse_stamp(stamp)
    if local:
        raise ReadingError(f"time {brief(stamp)} has no UTC offset; end it with Z or one like +01:00")
    return time


def parse_duration(text: str) -> int:
    """Read ``30s``, ``15m``, ``1h``, ``7d`` or ``4w`` as seconds."""
    found = re.fullmatch(r"(\d{1,7}) ?(s|m|min|h|d|w)", text.strip().lower())
    if not found or not int(found[1]):
        raise UsageError(f"{brief(text)} is not a duration; write it like 30s, 15m, 1h or 7d")
    return int(found[1]) * {"s": 1, "m": 60, "h": HOUR_S, "d": DAY_S, "w": 7 * DAY_S}[found[2][0]]


def parse_interval(text: str) -> int:
    """Read the flag ``--interval``, as seconds."""
    if (interval_s := parse_duration(text)) not in INTERVALS_S:
        raise UsageError(Flag("interval"), f" must be one of {', '.join(map(format_duration, INTERVALS_S))}")
    return interval_s


def format_duration(seconds: int) -> str:
    size, unit = next(pair for pair in ((DAY_S, "d"), (HOUR_S, "h"), (60, "m"), (1, "s")) if seconds % pair[0] == 0)
    return f"{seconds // size}{unit}"


def describe_duration(seconds: float) -> str:
    """Roughly, for a sentence: ``7 s``, ``23 h``, ``365 days``."""
    size, unit = next(
        p for p in ((DAY_S, "days"), (HOUR_S, "h"), (60, "min"), (1, "s")) if seconds >= 2 * p[0] or p[0] == 1
    )
    return f"{round(seconds / size, 1):g} {unit}"


def default_horizons(interval_s: int) -> tuple[int, ...]:
    return tuple(sorted({interval_s, *(h for h in (900, 1800, 2700, 3600) if h % interval_s == 0)}))


@cache
def load_zone(name: str) -> ZoneInfo:
    """Take the rules from the tzdata package, since a box's system copy may be years old."""
    try:
        if not re.fullmatch(r"[\w+-]{1,40}(/[\w+-]{1,40}){0,2}", name, re.ASCII):
            raise ValueError(name)
        with (Path(tzdata.__file__).parent / "zoneinfo" / name).open("rb") as file:
            return ZoneInfo.from_file(file, key=name)
    except (OSError, ValueError):
        raise UsageError(f"{brief(name)} is not a time zone; use an IANA name such as Europe/London") from None


class Day(NamedTuple):
    """One local day on the UTC grid."""

    date: int  # proleptic Gregorian ordinal
    time: int  # start of its first interval
    length: int  # in intervals
    change: int  # the first interval after the clocks change
    shift: int  # intervals gained by the change; negative in spring
    kind: int  # see ``Calendar.kind``


@dataclass(frozen=True)
class Calendar:
    """A station's intervals, which lie on a fixed UTC grid, and its local days."""

    timezone: str
    interval_s: int
    phase_s: int = 0  # where the grid sits, for zones whose offset is not a whole number of intervals
    holidays: frozenset[int] = field(default_factory=frozenset)
    weekend: tuple[int, ...] = WESTERN_WEEKEND  # its weekdays, rising
    worked: frozenset[int] = field(default_factory=frozenset)  # weekend days that are worked in exchange for a holiday

    @classmethod
    def around(cls, time: int, timezone: str, interval_s: int) -> "Calendar":
        """The calendar whose grid is aligned to the local clock at ``time``."""
        return cls(timezone, interval_s, -cls(timezone, interval_s).offset(time) % interval_s)

    @property
    def slots(self) -> int:
        return DAY_S // self.interval_s

    def offset(self, time: int) -> int:
        offset = datetime.fromtimestamp(time, load_zone(self.timezone)).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def times_at_wall(self, wall: int) -> set[int]:
        """The times at which the local clock reads ``wall``, given as if it were UTC: two, in the hour that repeats."""
        local = datetime.fromtimestamp(wall, UTC).replace(tzinfo=load_zone(self.timezone))
        first, second = (int(local.replace(fold=fold).timestamp()) for fold in (0, 1))
        return {first, max(first, second)}

    def nearest_at_wall(self, wall: int, near: float) -> int:
        """Of ``times_at_wall``, the one nearest to another time."""
        return min(self.times_at_wall(wall), key=lambda time: abs(time - near))

    def floor(self, time: int) -> int:
        return time - (time - self.phase_s) % self.interval_s

    def date(self, time: int) -> int:
        return datetime.fromtimestamp(time, load_zone(self.timezone)).toordinal()

    def midnight(self, ordinal: int) -> int:
        local = datetime.fromordinal(ordinal).replace(tzinfo=load_zone(self.timezone))
        return self.floor(int(local.timestamp()) + self.interval_s - 1)

    def day(self, ordinal: int) -> Day:
        start = self.midnight(ordinal)
        length = (self.midnight(ordinal + 1) - start) // self.interval_s
        change = 0
        if length != self.slots:
            before = self.offset(start - 1)
            change = sum(self.offset(start + i * self.interval_s) == before for i in range(length))
        return Day(ordinal, start, length, change, length - self.slots, self.kind(ordinal))

    @property
    def week(self) -> list[int]:
        """The weekdays in the order of the working week: first those that are worked, and then the weekend."""
        from_weekend = [(self.weekend[-1] + 1 + days) % 7 for days in range(7)]
        return sorted(from_weekend, key=lambda weekday: weekday in self.weekend)

    def kind(self, ordinal: int) -> int:
        """HOLIDAY, or else the day's place in the working week, from 0 to 6.

        The models call 5 and 6 Saturday and Sunday. Where the weekend is Friday and Saturday, those are 5 and 6.
        """
        if ordinal in self.holidays:
            return HOLIDAY
        return _MIDWEEK if ordinal in self.worked else self.week.index(date.fromordinal(ordinal).weekday())
