"""Variables, and the names of series in topics and files."""

import re
from typing import NamedTuple

from kerbcast.clock import DAY_S, HOUR_S

VARIABLES = ("flow", "speed", "occupancy", "travel_time")
MAX_NAME_BYTES = 200  # once encoded, so that a bundle's file name fits any file system


def physical_limit(variable: str, span_s: int) -> float:
    """The value above which a reading is absurd on any road, in any usual unit."""
    if variable == "flow":
        return max(60_000 * span_s / HOUR_S, 1000)
    return {"speed": 400, "occupancy": 100, "travel_time": DAY_S}[variable]


def encode_name(name: str) -> str:
    """Percent-encode a name for a topic level or a file name."""
    return re.sub(
        r"[^A-Za-z0-9_-]",
        lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode(errors="replace")),
        name,
    )


def printable(text: str) -> str:
    """Outside text for a terminal or a log, with control characters shown rather than obeyed."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def as_spreadsheet_text(cell: str) -> str:
    """Outside text for a CSV file, which a spreadsheet must not take for a formula. Reading strips the apostrophe."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


class SeriesId(NamedTuple):
    """One variable at one station."""

    station: str
    variable: str

    @property
    def path(self) -> str:
        """The two topic levels that name the series."""
        return f"{encode_name(self.station)}/{self.variable}"

    @property
    def file_name(self) -> str:
        return f"{encode_name(self.station)}.{self.variable}.kcb"

    def __str__(self) -> str:
        return f"{printable(self.station)} {self.variable}"


UNITS = {
    "flow": {"veh": 1.0},
    "speed": {"km/h": 1.0, "mph": 1.609344, "m/s": 3.6},
    "occupancy": {"%": 1.0, "fraction": 100.0},
    "travel_time": {"s": 1.0, "min": 60.0},
}
"""Each variable's units, as multiples of its first."""


def unit_factor(variable: str, source: str, target: str) -> float:
    """What a value in ``source`` is multiplied by. With either unit unknown it is taken as it is."""
    units = UNITS[variable]
    return units[source] / units[target] if source in units and target in units else 1.0
