"""The layouts that agencies publish. Each only states what its headers do not; the pipeline is shared."""

import re
from dataclasses import dataclass, field

from kerbcast_tools.ingest.header import Row, key


@dataclass(frozen=True)
class Layout:
    """Headers are given as ``header.key`` spells them: lower case, letters and digits only, no brackets."""

    name: str
    signs: tuple[str, ...] = ()  # headers that are all present in this layout
    stations: tuple[str, ...] = ()  # those present name the station together
    station_in_titles: tuple[str, ...] = ()  # patterns, tried in turn on the rows above the header
    observed: str = ""  # a column that is 0 where the agency made the values up
    units: dict[str, str] = field(default_factory=dict)
    day_first: bool | None = None  # as published; a re-saved file's own dates overrule it


_VDS = (r"\bVDS (\d+)",)
_SITE = (r"\bSite (\d+/\d+)", r"(?m)^(?:\w+,)?(\d{8}),")
CLEARINGHOUSE = [
    *("Timestamp", "Station", "District", "Freeway", "Direction", "Lane Type", "Length", "Samples", "% Observed"),
    *("Total Flow", "Avg Occupancy", "Avg Speed"),
]

LAYOUTS = (
    Layout(
        "PeMS Clearinghouse station_5min",
        ("timestamp", "station", "lanetype", "%observed", "totalflow"),
        stations=("station",),
        observed="%observed",
        units={"speed": "mph", "occupancy": "fraction"},
        day_first=False,
    ),
    Layout("PeMS report", ("%observed",), (), _VDS, "%observed", {"speed": "mph"}, day_first=False),
    Layout(
        "WebTRIS site report",
        ("localdate", "localtime", "totalcarriagewayflow"),
        (),
        _SITE,
        "qualityindex",
        {"speed": "km/h"},
        True,
    ),
    Layout("WebTRIS daily report", ("sitename", "reportdate", "timeperiodending"), ("sitename",), day_first=True),
    Layout("SCATS volumes", ("scatsnumber", "v00"), ("scatsnumber", "location", "vrinternalloc"), day_first=True),
    Layout("SCATS volumes", ("nbscatssite", "v00"), ("nbscatssite", "nbdetector"), day_first=True),
    Layout("plain"),
)


def recognise(header: Row) -> Layout:
    keys = set(map(key, header))
    return next(layout for layout in LAYOUTS if keys.issuperset(layout.signs))


def headerless_names(row: Row) -> Row | None:
    """The Clearinghouse's files have no header: twelve fixed columns, then five for each lane."""
    if (
        len(row) >= 12
        and row[1].isdigit()
        and re.fullmatch("[NSEW]", row[4], re.I)
        and re.fullmatch("[A-Z]{2}", row[5], re.I)
    ):
        return CLEARINGHOUSE + [f"Lane field {i}" for i in range(max(len(row) - 12, 40))]
    return None
