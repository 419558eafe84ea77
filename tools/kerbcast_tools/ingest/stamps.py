"""Reading dates and times in their many spellings and languages, alone or as ranges such as 1:00-2:00PM.

Only a column's distinct values are parsed. The names of months in other languages are Unicode's CLDR, through Babel.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import polars as pl

from kerbcast.arrays import Ints
from kerbcast.clock import DAY_S, HOUR_S, MONTHS
from kerbcast.errors import UsageError, brief
from kerbcast_tools.ingest.wording import DASH, Row

_ENGLISH = [name[:3].lower() for name in MONTHS]
_MONTHS = {name: month for month, name in enumerate(_ENGLISH, 1)} | {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_OTHER_WORDS = re.compile(r"(?<![^\s,])(?![ap]\.?m\b|utc\b|gmt\b)[^\s\d,]*[^\W\d][^\s\d,]*(?![^\s,]),?")
"""Such as a weekday, the "de" of 17 de setembro, or the "klo" before a Finnish time of day."""

UNREADABLE = np.iinfo(np.int64).min

_POINT = r"(\d{1,2})(?:[:.h]?(\d\d)(?::\d\d)?)? ?(?:([ap])\.?m\.?)?"
_RANGE = re.compile(rf"(.*?[\st]|){_POINT}[ _]?(?:{DASH}|to|bis)[ _]?{_POINT}(?: ?(?:h|uhr))?")
_ALONE = re.compile(rf"(?:1899-12-3. )?{_POINT}")


def _plain(text: str) -> str:
    """Turkish has an i with a dot and one without, which its capitals do not keep apart in other alphabets."""
    small = normalize("NFKC", text).lower().replace("\N{LATIN SMALL LETTER DOTLESS I}", "i")
    return re.sub(r"\b([ap])\. m\b\.?", r"\1m", " ".join(small.replace("\N{COMBINING DOT ABOVE}", "").split()))


def _months_by_name(language: str) -> dict[str, int]:
    from babel import Locale, UnknownLocaleError

    try:
        months = Locale.parse(language.replace("-", "_")).months
    except (ValueError, UnknownLocaleError):
        raise UsageError(f'{brief(language)} is not the code of a language, such as "fi" or "pt"') from None
    forms = (months[use][width] for use, width in product(("format", "stand-alone"), ("wide", "abbreviated")))
    return {_plain(name).rstrip("."): month for form in forms for month, name in form.items()}


@cache
def _months_in_any_language() -> dict[str, set[int]]:
    from babel.localedata import locale_identifiers

    found = defaultdict(set)
    for language in (each for each in locale_identifiers() if "_" not in each):
        for name, month in _months_by_name(language).items():
            found[name].add(month)
    return found


def _month_of(word: str) -> int:
    """Of a word that begins like an English or German month. It is 0 unless it names one month in all languages.

    So "marraskuuta", the Finnish for November, is not March.
    """
    if (word := word.rstrip(".")) in _MONTH_NAMES or word.isdigit():
        return _MONTHS.get(word[:3], 0)
    months = _months_in_any_language().get(word, set())
    return min(months) if len(months) == 1 else 0


def _with_short_forms(months: dict[str, int]) -> dict[str, int]:
    """Programs cut a month's name to three letters. That is understood where it fits only one month."""
    meanings = defaultdict(set)
    for name, month in months.items():
        meanings[name[:3]].add(month)
    return {"mrz": 3} | {short: min(each) for short, each in meanings.items() if len(each) == 1} | months


@cache
def translator(language: str) -> Callable[[str | None], str | None]:
    """It turns "la 31 touko 2025 08:00" into "31 may 2025 08:00", and leaves a cell that names no month as it is."""
    months = {name: month for name, month in _months_by_name(language).items() if not re.search(r"\d", name)}
    months = _with_short_forms(months)
    names = "|".join(map(re.escape, sorted(months, key=len, reverse=True))) or "(?!)"
    last_month = re.compile(rf"(.*)(?<![^\W\d])({names})(?![^\W\d])\.?(.*)")  # a weekday may be spelt like a month

    def in_english(cell: str | None) -> str | None:
        if not (found := last_month.fullmatch(_plain(cell or ""))):
            return cell
        before, after = (_OTHER_WORDS.sub("", found[side]) for side in (1, 3))
        return " ".join(f"{before}{_ENGLISH[months[found[2]] - 1]}{after}".split())

    return in_english


def dates_in_english(rows: list[Row], language: str | None) -> list[Row]:
    """Only cells with a time or a year in them are changed, so that a header such as Rua 1 de Maio stays whole."""
    if language is None:
        return rows
    in_english, is_dated = translator(language), re.compile(r"\d[:.]\d\d|\b(19|20)\d\d\b").search
    return [[in_english(cell) or "" if is_dated(cell) else cell for cell in row] for row in rows]


_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_MONTH_NAMES = {*_MONTHS, "sept", *map(str.lower, MONTHS)}
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
_DATE = (
    rf"(?P<y1>\d{{4}})[-/._ ](?P<m1>\d{{1,2}}|{_MONTH})[-/._ ](?P<d1>\d{{1,2}})"
    r"|(?P<a>\d{1,2})(?P<mark>[-/.]) ?(?P<b>\d{1,2})[-/.] ?(?P<y2>\d{4}|\d{2})"
    rf"|(?P<d3>\d{{1,2}})(?:st|nd|rd|th|\.)?[-/ ]?(?P<m3>{_MONTH}),?[-/ ]?(?P<y3>\d{{4}}|\d{{2}})"
    rf"|(?P<m4>{_MONTH})[- ](?P<d4>\d{{1,2}})(?:st|nd|rd|th)?,?[- ](?P<y4>\d{{4}})"
    r"|(?P<y5>(?:19|2\d)\d\d)(?P<m5>0[1-9]|1[0-2])(?P<d5>[0-3]\d)"
)
_CLOCK = (
    r"(?:(?P<word>midnight|noon)|(?P<h>\d{1,2})(?:[:.h]?(?P<min>\d\d)(?P<s>(?:[:.]?\d\d|:\d)(?:[.,]\d+)?)?)?)"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|uhr)?"
)
_ZONE = r"(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<oh>[01]?\d)(?::?(?P<om>\d\d))?)?"
_STAMP = rf"^(?:{_DATE})(?:(?P<gap>t|,? at |[ ,_]*|-){_CLOCK} ?{_ZONE})?$"
_UNIX = r"^(?:\d{9,10}(?:[.,]\d+)?|\d{13}|\d{16}|\d{19})$"
_SERIAL = r"^[3-6]\d{4}(?:[.,]\d+)?$"  # a spreadsheet's days since 1899-12-30
_SERIAL_EPOCH = 25_569
_UNIFORM = (
    r"(?:\d{4}-\d\d-\d\d|\d\d(?P<mark>[/.])\d\d[/.]\d{4})"
    r"(?P<gap>[T ])\d\d:\d\d(?P<seconds>:\d\d)?(?P<zone>Z|[-+]\d\d:\d\d)?"
)
_DATED, _CLOCKED = (
    re.compile(_STAMP),
    re.compile(r"^(?:midnight|noon|\d{1,2}:\d\d(?::\d\d?)?(?:[.,]\d+)? ?(?:[ap]\.?m\.?)?|\d{1,2} ?[ap]\.?m\.?)"),
)
_SPREADSHEET_DAY = r"^1899-12-3[01][ t]"  # what a cell that holds only a time reads as


def _tidy(cell: str) -> str:
    return re.sub(_WEEKDAY, "", re.sub(r"[\s日]+", " ", re.sub("[年月]", "-", normalize("NFKC", cell).lower())).strip())


def is_written_date(cell: str) -> bool:
    found = _DATED.match(_tidy(cell))
    return bool(found and not re.match(_SPREADSHEET_DAY, cell.lower()) and (found["gap"] != "" or found["min"]))


def is_number_date(cell: str) -> bool:
    return bool(re.match(_UNIX, cell) or re.match(_SERIAL, cell))


def is_month(cell: str) -> bool:
    return cell.lower().rstrip(".") in _MONTH_NAMES


def is_weekday(cell: str) -> bool:
    return bool(re.fullmatch(r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|week(day|end)", cell.lower()))


def has_date(cell: str) -> bool:
    return is_written_date(cell) or is_number_date(cell)


def is_clock(cell: str) -> bool:
    found = _CLOCKED.match(text := re.sub(_SPREADSHEET_DAY, "", _tidy(cell)))
    return bool(found and re.fullmatch(rf"| ?{DASH} ?\d.*|z| ?[-+]\d\d:?\d\d| uhr", text[found.end() :]))


def tidy(cells: pl.Expr) -> pl.Expr:
    text = (
        cells.cast(pl.String)
        .str.normalize("NFKC")
        .str.to_lowercase()
        .str.replace_all("[年月]", "-")
        .str.replace_all(r"[\s日]+", " ")
    )
    return text.str.strip_chars(" '\"").str.replace(_WEEKDAY, "")


def join_date_and_clock(dates: pl.Expr, clocks: pl.Expr) -> pl.Expr:
    """The date loses any dummy time."""
    day = tidy(dates).str.replace(r"[ t]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?z?$", "")
    serial = pl.from_epoch(day.str.extract(r"^([3-6]\d{4})(?:[.,]0*)?$").cast(pl.Int32) - _SERIAL_EPOCH, "d")
    day = serial.cast(pl.String).fill_null(day)
    clock = tidy(clocks).str.replace(r"^1900-01-01[ t]00", "24").str.replace(_SPREADSHEET_DAY, "")
    return day + " " + clock


@dataclass(frozen=True)
class Parsed:
    """Seconds since 1970, by the clock that each stamp is written in, under both orders of day and month."""

    day_first: Ints
    month_first: Ints
    zoned: np.typing.NDArray[np.bool_]  # the stamp gave its offset, so the seconds are UTC
    midnight: np.typing.NDArray[np.bool_]  # the word, which may begin its date or end it
    dotted: bool = False

    def joined(self, other: "Parsed") -> "Parsed":
        day_first = np.append(self.day_first, other.day_first)
        one_order = self.day_first is self.month_first and other.day_first is other.month_first
        month_first = day_first if one_order else np.append(self.month_first, other.month_first)
        zoned, midnight = np.append(self.zoned, other.zoned), np.append(self.midnight, other.midnight)
        return Parsed(day_first, month_first, zoned, midnight, self.dotted or other.dotted)


def _days(year: Ints, month: Ints, day: Ints) -> Ints:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (
        start.astype("datetime64[D]").astype(np.int64) for start in (months, months + np.timedelta64(1, "M"))
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (first + day <= following)
    return np.where(valid, first + day - 1, UNREADABLE)


def parse_stamps(cells: pl.Series, rounding: float = 0.5) -> Parsed:
    """``rounding`` is added before a fraction of a second is dropped. A vehicle at 59.9 s is still in its minute."""
    if quick := _parse_uniform(cells, rounding):
        return quick
    text = pl.select(tidy(pl.lit(cells))).to_series()
    found = text.str.extract_groups(_STAMP).struct.unnest()

    def number(*names: str) -> Ints:
        return found.select(pl.coalesce(names).cast(pl.Int64, strict=False).fill_null(0)).to_series().to_numpy()

    def equals(name: str, value: str) -> np.typing.NDArray[np.bool_]:
        return (found[name] == value).fill_null(False).to_numpy()

    month_text = found.select(pl.coalesce("m1", "m3", "m4", "m5")).to_series()
    month = month_text.cast(pl.Int64, strict=False)
    named = {word: _month_of(word) for word in month_text.drop_nulls().unique()}
    month = month.fill_null(month_text.replace_strict(named, default=0, return_dtype=pl.Int64))
    year, day, a, b = number("y1", "y2", "y3", "y4", "y5"), number("d1", "d3", "d4", "d5"), number("a"), number("b")
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    hour, minute = number("h") + 12 * equals("word", "noon"), number("min")
    second = found["s"].str.strip_chars_start(":.").str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()
    second = (second + rounding).astype(np.int64)
    morning, evening = equals("half", "a"), equals("half", "p")
    bad = (minute > 59) | (second > 60) | (hour > np.where(morning | evening, 12, 24))
    bad |= equals("gap", "") & found["min"].is_null().to_numpy()  # ten digits: Unix time
    bad |= (found["sign"].is_not_null() & found["min"].is_null()).to_numpy() & ~equals("gap", "t")  # hours, as in 07-19
    hour = np.where(morning | evening, hour % 12 + 12 * evening, hour)
    offset = (number("oh") * 3600 + number("om") * 60) * np.where(equals("sign", "-"), -1, 1)
    clock = hour * 3600 + minute * 60 + second - offset
    zoned = (found["utc"].is_not_null() | found["sign"].is_not_null()).to_numpy()

    plain = text.str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0).to_numpy()
    unix, serial = (text.str.contains(pattern).fill_null(False).to_numpy() for pattern in (_UNIX, _SERIAL))
    if unix.any() and (equals("gap", "") & (hour < 24))[unix].all():  # all fit YYYYMMDDHH, which Unix times would not
        bad, unix = bad & ~unix, np.zeros_like(unix)
    plain = np.where(unix | serial, plain, 0)
    counted = np.where(
        unix, plain / 1000 ** np.maximum(np.log10(plain + 1) // 3 - 3, 0), (plain - _SERIAL_EPOCH) * DAY_S
    )
    orders = []
    for days, months in ((a, b), (b, a)):
        dates = _days(year, month.fill_null(0).to_numpy() + months, day + days)
        seconds = np.where((dates == UNREADABLE) | bad, UNREADABLE, dates * DAY_S + clock)
        orders.append(np.where(unix | serial, np.floor(counted + max(rounding, 1e-4)).astype(np.int64), seconds))
    return Parsed(orders[0], orders[1], zoned | unix, equals("word", "midnight"), bool(equals("mark", ".").any()))


def _seconds(typed: pl.Series, rounding: float) -> Ints:
    return ((typed.dt.epoch("ms") + int(1000 * rounding)) // 1000).fill_null(UNREADABLE).to_numpy()


def _parse_uniform(cells: pl.Series, rounding: float) -> Parsed | None:
    """Typed columns, and text that is all in one common form, need no patterns."""
    zoned, dotted = False, False
    if isinstance(cells.dtype, pl.Datetime):
        orders, zoned = [_seconds(cells, rounding)], cells.dtype.time_zone is not None
    elif cells.dtype == pl.String and (found := re.fullmatch(_UNIFORM, str(cells.drop_nulls().first()))):
        mark, zone = found["mark"], {None: "", "Z": "Z"}.get(found["zone"], "%:z")
        dates = [f"%d{mark}%m{mark}%Y", f"%m{mark}%d{mark}%Y"] if mark else ["%Y-%m-%d"]
        clock = f"{found['gap']}%H:%M{':%S' if found['seconds'] else ''}{zone}"
        orders = [
            _seconds(cells.str.to_datetime(d + clock, time_unit="ms", strict=False, cache=False), rounding)
            for d in dates
        ]
        if np.count_nonzero(np.maximum(orders[0], orders[-1]) < 0) > cells.null_count():
            return None
        zoned, dotted = bool(zone), mark == "."
    else:
        return None
    return Parsed(orders[0], orders[-1], np.full(len(cells), zoned), np.zeros(len(cells), bool), dotted)


class Range(NamedTuple):
    """A range of the day's clock, after whatever else the cell holds."""

    before: str
    start_s: int
    length_s: int


def _second_of_day(hour: str, minute: str | None, half: str | None) -> int:
    return ((int(hour) % 12 + 12 * (half == "p")) if half else int(hour)) * HOUR_S + 60 * int(minute or 0)


def parse_range(cell: str) -> Range | None:
    """A start with no AM or PM of its own is in whichever half of the day puts it just before its end."""
    found = _RANGE.fullmatch(cell.strip().lower().lstrip("_"))
    if not found or max(int(found[2]), int(found[5])) > 24:
        return None
    end = _second_of_day(found[5], found[6], found[7])
    for half in "ap" if found[7] and not found[4] else [found[4]]:
        start = _second_of_day(found[2], found[3], half)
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
        return _second_of_day(alone[1], alone[2], alone[3])
    return DAY_S if header.startswith("1900-01-01 00:00") else None
