"""A cell's text made plain, and a header as words."""

import re
import unicodedata

Row = list[str]


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\ufeff", "").replace("\xa0", " ").strip().strip("\"'").strip()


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
