"""Times of day as headers and cells write them, alone or as ranges: 7:00, 1:00-2:00PM, 00:00 - 00:59."""

import re
from typing import NamedTuple

from kerbcast.clock import DAY_S, HOUR_S
from kerbcast_tools.ingest.wording import DASH

_POINT = r"(\d{1,2})(?:[:.h]?(\d\d)(?::\d\d)?)? ?(?:([ap])\.?m\.?)?"
_RANGE = re.compile(rf"(.*?[\st]|){_POINT}[ _]?(?:{DASH}|to|bis)[ _]?{_POINT}(?: ?(?:h|uhr))?")
_ALONE = re.compile(rf"(?:1899-12-3. )?{_POINT}")


class Range(NamedTuple):
    """A range of the day's clock, after whatever else the cell holds."""

    before: str
    start_s: int
    length_s: int


def _seconds(hour: str, minute: str | None, half: str | None) -> int:
    return ((int(hour) % 12 + 12 * (half == "p")) if half else int(hour)) * HOUR_S + 60 * int(minute or 0)


def parse_range(cell: str) -> Range | None:
    """A start with no AM or PM of its own is in whichever half of the day puts it just before its end."""
    found = _RANGE.fullmatch(cell.strip().lower().lstrip("_"))
    if not found or max(int(found[2]), int(found[5])) > 24:
        return None
    end = _seconds(found[5], found[6], found[7])
    for half in "ap" if found[7] and not found[4] else [found[4]]:
        start = _seconds(found[2], found[3], half)
        if 0 < (length := (end - start) % DAY_S) <= HOUR_S:
            return Range(found[1], start - 60 * (start % 300 == 60 and end % 300 == 0), length)  # 00:01 - 01:00
    return None


def range_start(cell: str | None) -> str | None:
    """The cell with its range replaced by the range's start."""
    found = parse_range(cell or "")
    return f"{found.before}{found.start_s // HOUR_S}:{found.start_s // 60 % 60:02}" if found else cell


def time_of_day(header: str) -> int | None:
    """The seconds after midnight that a header names, if it is a time or a range of times."""
    if (found := parse_range(header)) and not found.before:
        return found.start_s
    alone = _ALONE.fullmatch(header.strip().lower())
    if alone and (":" in header or alone[3]) and int(alone[1]) <= 24:
        return _seconds(alone[1], alone[2], alone[3])
    return DAY_S if header.startswith("1900-01-01 00:00") else None
