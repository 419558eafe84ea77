"""Dates whose months are named in another language, put into English. The names are Unicode's CLDR, through Babel."""

import re
from collections.abc import Callable
from functools import cache
from itertools import product
from unicodedata import normalize

from kerbcast.errors import UsageError, brief
from kerbcast_tools.ingest.wording import Row

_ENGLISH = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OTHER_WORDS = re.compile(r"(?<![^\s,])(?![ap]\.?m\b|utc\b|gmt\b)[^\s\d,]*[^\W\d][^\s\d,]*(?![^\s,]),?")
"""Such as a weekday, the "de" of 17 de setembro, or the "klo" before a Finnish time of day."""


def _plain(text: str) -> str:
    return " ".join(normalize("NFKC", text).lower().split())


def _months_by_name(language: str) -> dict[str, int]:
    from babel import Locale, UnknownLocaleError

    try:
        months = Locale.parse(language.replace("-", "_")).months
    except (ValueError, UnknownLocaleError):
        raise UsageError(f'{brief(language)} is not the code of a language, such as "fi" or "pt"') from None
    forms = (months[use][width] for use, width in product(("format", "stand-alone"), ("wide", "abbreviated")))
    return {_plain(name).rstrip("."): month for form in forms for month, name in form.items()}


@cache
def translator(language: str) -> Callable[[str | None], str | None]:
    """It turns "la 31 touko 2025 08:00" into "31 may 2025 08:00", and leaves a cell that names no month as it is."""
    months = {name: month for name, month in _months_by_name(language).items() if not re.search(r"\d", name)}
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
