"""The words by which headers name variables, stations and units."""

import re

from kerbcast_tools.ingest.header import key, words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_VARIABLES = {
    "flow": _set("flow flows volume volumes vol count counts intensity vehicles vph anzahl"),
    "speed": _set("speed speeds velocity mph kph kmh geschwindigkeit"),
    "occupancy": _set("occupancy occ belegung"),
    "travel_time": _set("traveltime journeytime reisezeit"),
}
_HARMLESS = _set(
    "total avg average mean traffic vehicle vehicles veh value carriageway all of number per h hr hour hourly rate "
    "km m s sec secs seconds min mins minute minutes pct percent % measured"
)
_OTHER_THINGS = _set(
    "status quality flag id code limit wind free max min percentile std sample samples interval lanes imputed "
    "estimated type unit units than above below heavy hgv truck trucks class"
)
STATIONS = _set("station site sensor detector device counter location vds link segment intersection zählstelle loop")
_NAMING = _set("id name no nr number code ref")
STATUS = _set("status quality flag flags qc")
IMPUTED = _set("imputed estimated interpolated filled synthetic")
_UNITS = {
    "flow": {"veh/h": r"(veh\w*|kfz|cars?) ?(/|per|_) ?_?(h|hr|hour)\b|\bvph\b|per[ _]hour"},
    "speed": {"mph": r"mph|mi/h|miles", "km/h": r"km[/_ ]?h|kph|kmph", "m/s": r"m/s"},
    "occupancy": {"%": r"%|pct|percent", "fraction": r"fraction|0-1"},
    "travel_time": {"s": r"\b(s|secs?|seconds)\b", "min": r"\b(mins?|minutes)\b"},
}


def _variable_words(header: str) -> list[str]:
    return re.sub(r"\b(travel|journey) time", r"\1time", " ".join(words(header))).split()


def variable_of(header: str) -> tuple[str, bool] | None:
    """The variable that a header names, and whether it names nothing else, such as a lane or a class."""
    found = _variable_words(header)
    for variable in ("travel_time", "occupancy", "speed", "flow"):
        if _VARIABLES[variable] & set(found):
            rest = [word for word in found if word not in _VARIABLES[variable] and word not in _HARMLESS]
            if not rest or (len(rest) == 1 and re.search(rf"\b{rest[0]} min", " ".join(found))):
                return variable, True
            return None if _OTHER_THINGS & set(rest) or rest[0].isdigit() else (variable, False)
    return None


def names_station(header: str) -> bool:
    found = set(words(header))
    joined = any(key(header) == noun + suffix for noun in STATIONS for suffix in _NAMING)
    return joined or (bool(found & STATIONS) and found <= STATIONS | _NAMING)


def unit_of(variable: str, header: str) -> str:
    text = header.lower().replace("_", " ")
    return next((unit for unit, pattern in _UNITS[variable].items() if re.search(pattern, text)), "")
