"""Working out which columns make the time, and whether each row is a whole day."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from kerbcast.clock import DAY_S, INTERVALS_S, load_zone
from kerbcast.errors import Flag, KerbcastError, brief
from kerbcast_tools.ingest.hints import Hints, QuestionError
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.infer.vocabulary import words
from kerbcast_tools.ingest.layout import TIME_PARTS, Layout
from kerbcast_tools.ingest.open.header import TIME_WORDS, outer_columns
from kerbcast_tools.ingest.open.reshaping import DAY
from kerbcast_tools.ingest.open.table import Table, survey, texts_of
from kerbcast_tools.ingest.stamps import (
    dates_in_english,
    is_clock,
    is_month,
    is_number_date,
    is_written_date,
    parse_range,
    time_of_day,
)
from kerbcast_tools.ingest.wording import key

_STARTS = frozenset({"start", "begin", "beginning", "starting", "from", "von", "van", "début"})
_PART_NAMES = {
    "year": ("year", "yr", "yyyy", "yy", "y", "jahr", "année", "annee", "año", "anio", "jaar"),
    "month": ("month", "mon", "mo", "m", "monat", "mois", "mes", "maand", "mm"),
    "day": ("mdate", "dayofmonth", "day", "dd", "dy", "d", "tag", "jour", "día", "dia", "dag", "date"),
    "hour": ("hour", "hh", "hr", "h", "hourofday", "stunde", "heure", "hora", "uur", "time"),
    "minute": ("minute", "min", "mi", "mm", "minuto", "minuut"),
}
_PART_RANGES = {"year": (0, 2100), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 60)}
_FILLER = {"of", "record", "data", "count", "local", "start", "starting", "beginning", "end", "ending"}
_DATE_IN_TITLES = r"\b(\d{4}[-_/.]\d\d?[-_/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(?!\d)"
_NAMED_DATE_IN_TITLES = r"\b(\d\d?\.?(?: [^\s\d]+){1,3} \d{4})(?!\d)"
_OF_THE_RECORD = frozenset({"created", "updated", "update", "modified", "inserted", "loaded", "exported", "installed"})
_SHORT_DATE = re.compile(r"(\d\d)([-/.])(\d\d?)\2(\d\d)(?!\d)( \d\d?:\d\d)?")
_FEWEST_DAY_COLUMNS = 4
_LAST_HHMM = 2400
_STAMP = "add ", Flag("stamp", "start"), " or ", Flag("stamp", "end")
_NAME_THE_TIME = "name it with ", Flag("time_column")
_UTC = r"(?<![a-z])(?:utc|gmt|zulu)(?![a-z]) ?(?:([-+]) ?(\d\d?)(?::?(\d\d))?)?"
_UTC_CELLS = {"utc", "gmt", "etc/utc", "+00:00"}
_UTC_IN_TITLES = r"\b(?:times?|timestamps?|time ?zone)(?: are| is)?(?: given| shown)?(?: in)?[ :=,]+(?:utc|gmt)[ ,.]*$"
_ZONE_NAME = r"UTC|GMT|[A-Z][a-z]+/[\w/+-]+"
_DAYS_OF_A_MONTH = 31
_MOSTLY_DISTINCT = 0.75  # of the rows, where two reports a day would give a half
WRITTEN_MIDNIGHT = r"[ Tt](0?0:00(:00)?(\.0+)?([Zz]|[-+]\d\d:?\d\d)?|12:00(:00)? ?[Aa][Mm])$"


def day_columns(table: Table) -> dict[int, int]:
    """In a table with one row a day: each interval's column, and the seconds after midnight that it is stamped with."""
    clocks = {i: found for i, name in enumerate(table.header) if (found := time_of_day(name)) is not None}
    if len(clocks) >= _FEWEST_DAY_COLUMNS:
        if len(set(clocks.values())) < len(clocks):
            raise QuestionError("its headers give one time of day twice, perhaps for lack of AM and PM")
        return clocks
    numbered = [re.fullmatch(r"(v|h|hr|hour|hor|uur|std|stunde|vol|)(\d{1,3})", key(name)) for name in table.header]
    for prefix in {found[1] for found in numbered if found}:
        numbers = {i: int(found[2]) for i, found in enumerate(numbered) if found and found[1] == prefix}
        first, count = min(numbers.values()), len(numbers)
        whole_day = first <= 1 and sorted(numbers.values()) == list(range(first, first + count))
        # Bare numbers are hours only beside a date with no time of day. Otherwise they are stations.
        timed = any(_carries_time(table, i) for i in outer_columns(table.header) if i not in numbers)
        if whole_day and count >= 24 and DAY_S / count in INTERVALS_S and not timed:
            return {i: (number - first) * DAY_S // count for i, number in numbers.items()}
    return {}


def _carries_time(table: Table, index: int) -> bool:
    return any(
        (re.search(r"\d:\d\d", cell) and not re.search(WRITTEN_MIDNIGHT, cell))
        or re.fullmatch(r"\d{8}[T_ ]?(?!0+$)\d{2,6}Z?", cell)
        for cell in table.cells(index)
    )


def _is_ranged(table: Table, index: int) -> bool:
    """Ranges all have one length. A stamp with a UTC offset can look like one, but not for more than an hour a day."""
    found = [parse_range(cell) for cell in table.cells(index)]
    ranges = [each for each in found if each]
    return len(ranges) > 0.9 * len(found) and len({each.start_s for each in ranges}) > 1


def _one_of(table: Table, found: list[int], what: str) -> int:
    """Of several time columns, the start of the interval."""
    starts = [i for i in found if vocabulary.has(table.header[i], _STARTS)]
    chosen = starts or [i for i in found if not vocabulary.has(table.header[i], vocabulary.ENDS)] or found
    if len(chosen) > 1:
        cause, first = f"{table.listed(chosen)} could each be the {what}", str(table.name_of(chosen[0]))
        raise QuestionError(cause, ("choose one with ", Flag("time_column")), assume={"time_column": first})
    return chosen[0]


def _part(table: Table, name: str, taken: list[int]) -> int | None:
    low, high = _PART_RANGES[name]

    def fits(cell: str) -> bool:
        whole = re.fullmatch(r"(\d{1,4})(\.0+)?", cell)
        return bool(whole and low <= int(whole[1]) <= high) or (name == "month" and is_month(cell))

    keys = {
        i: "".join(word for word in words(table.header[i]) if word not in _FILLER) for i in outer_columns(table.header)
    }
    for wanted in _PART_NAMES[name]:
        for i, found in keys.items():
            if wanted in (found, key(table.header[i])) and i not in taken and table.mostly(i, fits):
                return i
    return None


def _date_parts(table: Table) -> dict[str, int]:
    parts: dict[str, int] = {}
    for name in ("year", "month", "day"):
        if (found := _part(table, name, list(parts.values()))) is None:
            return {}
        parts[name] = found
    return parts


def _time_of_day(table: Table, taken: list[int], named: int | None) -> dict[str, int]:
    every = [i for i in outer_columns(table.header) if i not in taken]
    clocks = [
        i for i in every if table.mostly(i, is_clock) or (_is_ranged(table, i) and not table.mostly(i, _is_dated))
    ]
    if clocks:
        return {"clock": named if named in clocks and named is not None else _one_of(table, clocks, "time of day")}
    hour = _part(table, "hour", taken)
    if hour is not None and max(float(cell) for cell in table.cells(hour) if re.fullmatch(r"\d+(\.0+)?", cell)) <= 24:
        minute = _part(table, "minute", [*taken, hour])
        return {"hour": hour} if minute is None else {"hour": hour, "minute": minute}
    for i in every:
        may_be_time = i == named or set(words(table.header[i])) & (TIME_WORDS | {"hhmm", "seconds", "second"})
        if may_be_time and (part := _part_in_digits(table, i)):
            return {part: i}
    return {}


def _part_in_digits(table: Table, index: int) -> str | None:
    """Which part of the time a column of whole numbers is: seconds of the day, or a clock such as 0815."""
    if not table.mostly(index, str.isdigit):
        return None
    numbers = {int(cell) for cell in table.cells(index) if cell.isdigit()}
    if len(numbers) < 2:
        return None
    are_whole_minutes = all(number % 60 == 0 for number in numbers)
    if are_whole_minutes and _LAST_HHMM < max(numbers) <= DAY_S:
        return "second_of_day"
    if not (100 <= max(numbers) <= _LAST_HHMM and all(number % 100 < 60 for number in numbers)):
        return None
    if are_whole_minutes:
        raise QuestionError(f"{brief(table.header[index])} could be HHMM or seconds of the day")
    return "clock"


def _is_dated(cell: str) -> bool:
    found = parse_range(cell)
    return is_written_date(cell) or bool(found and found.before and is_written_date(found.before.rstrip(" t")))


def _date_columns(table: Table, has_parts: bool) -> list[int]:
    """``has_parts`` says whether the year, the month and the day each have a column."""
    every, header = outer_columns(table.header), table.header
    timely = [i for i in every if TIME_WORDS & set(words(header[i])) and not vocabulary.variable_of(header[i])]
    dates = [i for i in every if table.mostly(i, _is_dated) and (i in timely or not table.mostly(i, str.isdigit))]
    if dates or has_parts:
        return dates
    # A number is a date only by its header, or where it leads the row.
    first = [] if vocabulary.has(header[0], vocabulary.NAMING | vocabulary.STATIONS) else [0]
    return [i for i in timely or first if table.mostly(i, is_number_date) or table.mostly(i, is_written_date)]


def _has_whole_stamps(table: Table, index: int) -> bool:
    """Whether a column of dates has the time of day too."""
    return _carries_time(table, index) or table.mostly(index, lambda cell: is_number_date(cell) and len(cell) > 5)


def _date_in_titles(table: Table) -> str:
    """The pattern that finds the table's one date above it."""
    has_named_month = table.layout.language and not re.search(_DATE_IN_TITLES, table.title_text)
    pattern = _NAMED_DATE_IN_TITLES if has_named_month else _DATE_IN_TITLES
    if len(set(re.findall(pattern, table.title_text))) != 1:
        raise QuestionError(
            f"no column holds dates (there are {table.listed(outer_columns(table.header))})",
            _NAME_THE_TIME,
            'if months are named in another language, name it in a layout, as in language = "fi"',
            ("give a ", Flag("layout"), " the key date, date_in_name, date_above_rows or days_across"),
        )
    return pattern


def _find(table: Table, named: int | None, by_day: bool) -> tuple[dict[str, int], str | None]:
    """The index of each part of the time, and a pattern for the date if that is only in the titles.

    ``named`` is the column that the user says holds the time.
    """
    if language := table.layout.language:
        table = replace(table, sample=dates_in_english(table.sample, language))
    parts = _date_parts(table)
    dates = _date_columns(table, bool(parts))
    if named is None:
        of_traffic = [i for i in dates if not vocabulary.has(table.header[i], _OF_THE_RECORD)]
        if of_traffic or parts:  # when a row was written is its time only for want of another
            dates = of_traffic
    elif named in dates or not _time_of_day(table, [i for i in outer_columns(table.header) if i != named], named):
        dates, parts = [named], {}
    timed = [i for i in dates if _has_whole_stamps(table, i)]
    if timed and not (by_day and parts):
        return {"time": _one_of(table, timed, "time")}, None
    if dates and not parts:
        parts = {"time": _one_of(table, dates, "time")}
    pattern = None if parts else _date_in_titles(table)
    return parts | ({} if by_day else _time_of_day(table, [*parts.values(), *dates], named)), pattern


def _hours_end(table: Table, hour: int, times: list[int]) -> bool:
    """Hours from 1 to 24 each end their interval, and hours from 0 to 23 begin it."""
    cells = survey(table, [hour], times, []).columns[hour].values
    hours = {int(float(cell)) for cell in cells if re.fullmatch(r"\d+(\.0+)?", cell)}
    if {0, 24} <= hours or (min(hours, default=0) == 1 and 24 not in hours):
        raise QuestionError(
            f"{brief(table.header[hour])} could count hours from 0 or from 1", _STAMP, assume={"stamp": "end"}
        )
    return 24 in hours


def _with_parts(table: Table, layout: Layout, parts: dict[str, int], rows_are_days: bool) -> Layout:
    if not rows_are_days and not parts.keys() - {"year", "month", "day"}:
        raise QuestionError("no column holds the time of day", _NAME_THE_TIME)
    return replace(layout, **{name: table.name_of(index) for name, index in parts.items()})  # type: ignore[arg-type]


def _check_year_is_last(table: Table, index: int) -> None:
    """In 24/05/13 the year is taken to be 13, unless that number varies the most, as a day does."""
    if not table.mostly(index, _SHORT_DATE.match):
        return
    dates = [found for text in texts_of(table, index, [index]) if (found := _SHORT_DATE.match(text))]
    first, middle, last = (len({date[group] for date in dates}) for group in (1, 3, 4))
    if max(first, middle) < last <= _DAYS_OF_A_MONTH:
        clock = " %H:%M" if dates[0][5] else ""
        year_first, year_last = (dates[0][2].join(order) + clock for order in (["%y", "%m", "%d"], ["%d", "%m", "%y"]))
        raise QuestionError(
            f"the dates of {brief(table.header[index])} seem to have the year first",
            f'if so, give a layout date_format = "{year_first}"',
            f'if not, a date_format such as "{year_last}"',
        )


def _a_column_says_utc(table: Table, layout: Layout) -> bool:
    """In every row: one that says GMT in winter and BST in summer is of local time."""
    times = table.indices(layout.time_columns)
    likely = (i for i in outer_columns(table.header) if table.mostly(i, lambda cell: cell.lower() in _UTC_CELLS))
    return any(texts_of(table, index, times) <= _UTC_CELLS for index in likely)


def _zone_in_titles(table: Table) -> str | None:
    """One that stands beside the word timezone, or under it as in a small table of its own."""
    for row, below in pairwise([*table.titles, []]):
        for place, cell in enumerate(row):
            if label := re.match(r"(?i)\W*time[ _]?zone\b[:= ]*", cell):
                values = [cell[label.end() :], *row[place + 1 : place + 2], *below[place : place + 1]]
                for name in (each for each in values if re.fullmatch(_ZONE_NAME, each)):
                    with suppress(KerbcastError):
                        load_zone(name)  # which refuses an unknown one
                        return name
    return "UTC" if re.search(_UTC_IN_TITLES, table.title_text, re.IGNORECASE | re.MULTILINE) else None


def _stated_zone(table: Table, layout: Layout) -> str | None:
    """Where a title names it, a column or the time's header says UTC, or that header gives an offset from UTC."""
    headers = " ".join(table.header[index] for index in table.indices(layout.time_columns))
    if (found := re.search(_UTC, vocabulary.spaced(headers))) is None:
        return _zone_in_titles(table) or ("UTC" if _a_column_says_utc(table, layout) else None)
    sign, hours, minutes = found[1], int(found[2] or 0), int(found[3] or 0)
    if minutes or hours > 12:
        raise QuestionError(
            f"{brief(headers)} gives an offset from UTC", ("name the stamps' `zone` in a ", Flag("layout"))
        )
    return f"Etc/GMT{'-' if sign == '+' else '+'}{hours}" if hours else "UTC"  # those names have the other sign


def _with_time_columns(table: Table, hints: Hints, layout: Layout, rows_are_days: bool) -> Layout:
    """Those that the layout names stand, unless the user has named another."""
    has_outer_date = layout.has_one_date or layout.time == DAY
    own_columns = set(layout.time_columns) - {DAY} if has_outer_date else layout.time_columns
    if (own_columns and not hints.time_column) or (has_outer_date and rows_are_days):
        return layout
    named = table.index(hints.time_column, Flag("time_column")) if hints.time_column else None
    if has_outer_date:
        day_column = [len(table.header) - 2] if layout.days_across else []
        return _with_parts(table, layout, _time_of_day(table, day_column, named), rows_are_days)
    parts, pattern = _find(table, named, rows_are_days)
    blank = replace(layout, date_in_titles=pattern, **dict.fromkeys(TIME_PARTS))
    return _with_parts(table, blank, parts, rows_are_days)


def _stamps_are_ends(table: Table, layout: Layout, finest: int | None, by_day: dict[int, int]) -> bool:
    """``finest`` is the column that gives the time of day, if one does."""
    if DAY_S in by_day.values() or (finest is not None and vocabulary.has(table.header[finest], vocabulary.ENDS)):
        return True
    if layout.hour is None:
        return False
    if layout.minute is None:
        return _hours_end(table, table.index(layout.hour), table.indices(layout.time_columns))
    if "24" in table.cells(table.index(layout.hour)):
        cause = f"{brief(layout.hour)} reaches 24 beside a column of minutes"
        raise QuestionError(cause, _STAMP, assume={"stamp": "end"})
    return False


def infer_time(table: Table, hints: Hints, layout: Layout, by_day: dict[int, int]) -> Layout:
    """The time's columns, its zone, and which end of its interval it marks. ``by_day`` is from ``day_columns``."""
    rows_are_days = bool(by_day) or any(value.at or value.every for value in layout.values or ())
    layout = _with_time_columns(table, hints, layout, rows_are_days)
    layout = replace(layout, zone=layout.zone or _stated_zone(table, layout))
    if layout.time is not None and not layout.date_format:
        _check_year_is_last(table, table.index(layout.time))
    finest = next((table.index(each) for each in (layout.hour, layout.clock, layout.time) if each is not None), None)
    if layout.ranges is None and finest is not None and _is_ranged(table, finest):
        layout = replace(layout, ranges=True)
    if layout.stamp is None and _stamps_are_ends(table, layout, finest, by_day) and not layout.ranges:
        layout = replace(layout, stamp="end")
    return layout


def infer_dates_or_times(table: Table, hints: Hints) -> Layout:
    """As ``infer_time``, for a table whose rows may be whole days, and in which an hour either way matters little.

    The first date is the time if it tells the rows apart. So a later one, such as that of sunrise, is passed over.
    """
    layout, date_parts = table.layout, _date_parts(table)
    dates = [table.index(hints.time_column, Flag("weather_column"))] if hints.time_column else []
    dates = dates or _date_columns(table, bool(date_parts))
    for parts in filter(None, [{"time": index} for index in dates[:1]] + [date_parts]):
        stamps = [tuple(row[index] for index in parts.values()) for row in table.sample]
        if len(set(stamps)) > _MOSTLY_DISTINCT * len(stamps):
            layout, hints = _with_parts(table, layout, parts, rows_are_days=True), replace(hints, time_column=None)
            break
    try:
        layout = infer_time(table, hints, layout, {})
    except QuestionError as question:
        if not (stamp := question.answered(hints).stamp):
            raise
        layout = infer_time(table, hints, replace(layout, stamp=stamp), {})
    return replace(layout, stamp=layout.stamp or "start")
