"""A cell's text made plain, and a header as words."""

import re
import unicodedata

from kerbcast.series import from_spreadsheet_text

Row = list[str]
DASH = "[-\u2010-\u2015\u2212\ufe58\ufe63\uff0d~\u301c\uff5e]"
"""A pattern for whatever may part a range: any hyphen, dash or minus, and the tildes of East Asian text."""


def clean(cell: str) -> str:
    """Without the quotes that enclose it, or the apostrophe that marks it as text. Any other quote is part of it."""
    text = unicodedata.normalize("NFC", cell).replace("\ufeff", "").replace("\xa0", " ").strip()
    if not text.startswith(("'", '"')):
        return text
    if len(text) > 1 and text.find(text[0], 1) == len(text) - 1:
        return text[1:-1].strip()
    is_number_marked_as_text = text[0] == "'" and text[1:2].isdigit()
    return text[1:] if is_number_marked_as_text else from_spreadsheet_text(text)


def name_of_id(station: object) -> str:
    """The name of a station that a frame knows by a number or another object. The float 202.0 is "202"."""
    return str(int(station)) if isinstance(station, float) and station.is_integer() else str(station)


def words(header: str) -> list[str]:
    """Lower-case words, split at capitals too, without what is in brackets."""
    plain = re.sub(r"[(\[].*?[)\]]", " ", header)
    return re.findall(r"[^\W\d_]+|\d+|%", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold())


def key(header: str) -> str:
    """For comparing headers whatever their case, spacing and punctuation."""
    return "".join(words(header))
