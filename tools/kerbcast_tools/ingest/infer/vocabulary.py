"""The words by which headers name variables, stations, statuses and units."""

import re
import unicodedata
from functools import lru_cache

from kerbcast_tools.ingest import wording
from kerbcast_tools.ingest.open.header import TIME_WORDS
from kerbcast_tools.ingest.wording import key


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_VARIABLES = {
    "flow": _set(
        "flow flows volume volumes vol count counts intensity vehicles vph anzahl fahrzeuge débit debit comptage "
        "intensidad intensiteit aantal"
    ),
    "speed": _set("speed speeds velocity mph kph kmh geschwindigkeit vitesse velocidad snelheid"),
    "occupancy": _set("occupancy occ belegung occupation ocupacion ocupación bezetting"),
    "travel_time": _set("traveltime journeytime reisezeit reistijd"),
}
TOTALS = _set("total totals totaal totale sum summe gesamt all combined both")
AVERAGES = _set("avg average mean")
_HARMLESS = (
    TOTALS
    | AVERAGES
    | _set(
        "traffic vehicle vehicles veh value carriageway of number per h hr hour hourly horaire rate taux d anz "
        "km m s sec secs seconds min mins minute minutes pct percent % measured"
    )
)
_CLASSES = _set("heavy hgv truck trucks class")
_OTHER_THINGS = _CLASSES | _set(
    "status quality flag id code limit wind free max min percentile std sample samples interval lanes imputed "
    "estimated type unit units than above below date time reference historical "
    "daily annual aadt adt axle axles name error"
)
MEASURES = _OTHER_THINGS | _set(
    "temp temperature rain snow precipitation humidity pressure clouds visibility lat latitude lon lng longitude "
    "length density headway gap distance year month week weekday day hour intervall uptime identifiant index row"
)
"""Words of a column of numbers that is no station's readings."""
STATIONS = _set(
    "station site sensor detector device counter location vds link segment intersection zählstelle loop tmc camera "
    "standort locatie lieu estación estacion detid"
)
ENDS = _set("end ending to until stop bis tot ende fin")
_DURATIONS = _set("duration interval intervall dauer durée duree duración duracion duur")
_OF_A_DURATION = _set("count counting sample time length in s sec secs seconds ms min mins minutes")
NAMING = _set("id name no nr number code ref key")
WAYS = _set("direction dir richtung richting sens sentido approach lane channel fahrstreifen movement leg bound")
_LANES = _set("lane fahrstreifen spur voie carril rijstrook corsia")
DIRECTIONS = _set(
    "n s e w nb sb eb wb north south east west northbound southbound eastbound westbound in out inbound outbound "
    "lane channel direction ch a b ab ba"
)
CIRCUMSTANCES = _set(
    "weather holiday season day weekday week month year version note notes comment comments remark source file "
    "status quality flag unit units description type period peak condition conditions event daytype level state "
    "quarter slot"
)
"""Words of a column of labels that says what the times were like, and not where."""
VEHICLE_TRAITS = _set("class category type model make colour color axles length weight gap headway plate")
"""Words of a column that tells what a vehicle is like, and not where it passed."""
STATUS = _set("status quality flag flags qc")
IMPUTED = _set("imputed estimated interpolated filled synthetic imputiert geschätzt")
FAULTS = _set("error errors fault faulty failure invalid missing fehler")
VALID = _set("valid validity gültig")
WORKING = _set("uptime availability")
BAD_WORDS = IMPUTED | FAULTS | _set("bad failed offline down fehlend ungültig invalide excluded deleted") | {"no data"}
"""What a status cell says where the value beside it is not an observation."""
TRUE, FALSE = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_UNIT_WORDS = _set("unit units uom einheit unité unidad eenheid")
_UNITS = {
    "flow": {
        "veh/h": r"(veh\w*|kfz|cars?) ?(/|per|_) ?_?(h|hr|hour)\b|\bvph\b|per[ _]hour|d[ée]bit horaire|hourly rate"
    },
    "speed": {"mph": r"mph|mi/h|miles", "km/h": r"km[/_ ]?h|kph|kmph", "m/s": r"m/s"},
    "occupancy": {"%": r"%|pct|percent", "fraction": r"fraction|0-1"},
    "travel_time": {"s": r"\b(s|secs?|seconds)\b", "min": r"\b(mins?|minutes)\b"},
}
_WEATHER = {
    "rain": _set(
        "rain rainfall precipitation precip prcp niederschlag niederschlagshöhe niederschlagssumme regen neerslag "
        "pluie précipitations précipitation precipitación precipitacion lluvia pioggia precipitazione chuva "
        "precipitação nederbörd nederbördsmängd nedbør regn sade sademäärä opad srážky"
    ),
    "snow": _set("snow snowfall schnee neuschnee sneeuw neige nieve neve"),
    "temperature": _set(
        "temperature temp tmax tmin tavg tmean tempmax tempmin temperatur lufttemperatur température temperatura "
        "temperatuur lämpötila"
    ),
    "wind": _set("wind windspeed wspd awnd gust gusts windgeschwindigkeit vent viento vento vind"),
    "sunshine": _set("sun sunshine tsun sonnenschein sonnenscheindauer ensoleillement"),
    "cloud": _set("cloud clouds cloudcover bewölkung"),
    "humidity": _set("humidity luftfeuchte luftfeuchtigkeit humidité humedad"),
    "pressure": _set("pressure luftdruck pression presión"),
    "visibility": _set("visibility sichtweite"),
}
AMOUNTS = ("rain", "snow")
"""The kinds of weather that add up over a day. The others are averaged."""
_NO_MEASUREMENT = (
    STATUS
    | NAMING
    | _set("codes type form attributes indicator ind qn probability prob chance direction dir bearing time period")
    | _set("year month day weekday hour minute lat latitude lon longitude elevation soil sea dew")
)
_NO_AMOUNT = _set("depth ground grnd hours days duration rate intensity cover max maximum monthly")


_KNOWN = frozenset().union(
    *_VARIABLES.values(), _HARMLESS, MEASURES, STATIONS, ENDS, NAMING, WAYS, STATUS, TIME_WORDS, _UNIT_WORDS
) | _set("utc gmt local travel journey weekend")
_PIECES = {word for word in _KNOWN if len(word) > 2} | _set("id no nr")  # shorter ones would fit by chance
_LONGEST_RUN = 40  # letters


@lru_cache(maxsize=4096)
def _parted(run: str) -> tuple[str, ...]:
    """The known words that wholly make up a run of letters, as in meanspeed; or else none."""
    if run in _PIECES:
        return (run,)
    cuts = (cut for cut in range(len(run) - 2, 1, -1) if len(run) <= _LONGEST_RUN and run[:cut] in _PIECES)
    return next(((run[:cut], *rest) for cut in cuts if (rest := _parted(run[cut:]))), ())


def spaced(header: str) -> str:
    """In lower case, with spaces between words that run together."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower()
    return re.sub(r"[^\W\d_]+", lambda run: " ".join(_parted(run[0])) or run[0], text)


def words(header: str) -> list[str]:
    """A header's words in lower case, whether or not they run together, without what is in brackets."""
    return [piece for word in wording.words(header) for piece in _parted(word) or (word,)]


def has(header: str, among: frozenset[str]) -> bool:
    return not among.isdisjoint(words(header))


def _variable_words(header: str) -> list[str]:
    return re.sub(r"\b(travel|journey) time", r"\1time", " ".join(words(header))).split()


def variable_of(header: str) -> tuple[str, bool] | None:
    """The variable that a header names, and whether it names nothing else, such as a lane or a class."""
    found = _variable_words(header)
    for variable in ("travel_time", "occupancy", "speed", "flow"):
        if _VARIABLES[variable] & set(found):
            rest = [word for word in found if word not in _VARIABLES[variable] and word not in _HARMLESS]
            if variable == "speed" and re.search(r"\d ?(-|to) ?\d|\d\+|[<>]|85|%", header):
                return None  # a bin, or a percentile
            if not rest or (len(rest) == 1 and re.search(rf"\b{rest[0]} min", " ".join(found))):
                return variable, not (variable == "flow" and AVERAGES & set(found))
            return None if _OTHER_THINGS & set(rest) or rest[0].isdigit() else (variable, False)
    return None


def counts_a_class(header: str) -> bool:
    """A header such as Truck count, which is never the whole flow."""
    return has(header, _VARIABLES["flow"]) and has(header, _CLASSES)


def names_total(header: str) -> bool:
    """A header such as Total or All vehicles, which says nothing else."""
    return has(header, TOTALS) and set(words(header)) <= _HARMLESS - AVERAGES - _OF_A_DURATION


def names_duration(header: str) -> bool:
    """A header over cells that may say how long each row was counted for."""
    return has(header, _DURATIONS) and set(words(header)) <= _DURATIONS | _OF_A_DURATION


def names_station(header: str) -> bool:
    found = set(words(header))
    return key(header) == "uniqueid" or (bool(found & STATIONS) and found <= STATIONS | NAMING)


def names_way(header: str) -> bool:
    """A direction or a lane, which parts one site into stations."""
    found = set(words(header))
    return bool(found & WAYS) and found <= WAYS | NAMING | {"of", "travel", "traffic"}


def names_lane(header: str) -> bool:
    found = set(words(header))
    return bool(found & _LANES) and found <= _LANES | NAMING


def without_lane(name: str) -> str:
    """Such as "A40 north" for "A40 north lane 2". A name with no lane in it stays as it is."""
    return re.sub(rf"(?i)(^|[ _,/-]+)({'|'.join(sorted(_LANES))})[ _-]*\d+$", "", name)


def is_direction(header: str) -> bool:
    """A header such as Northbound or Channel 1, which any site's file might have."""
    found = {word for word in words(header) if not word.isdigit()}
    return bool(found) and found <= DIRECTIONS


def has_direction(header: str) -> bool:
    """A header such as Channel 1 or Bridge East. One letter may be a direction only by itself."""
    return is_direction(header) or any(len(word) > 1 and word in DIRECTIONS | WAYS | _LANES for word in words(header))


def unit_of(variable: str, header: str) -> str:
    text = unicodedata.normalize("NFKC", header).lower().replace("_", " ")
    return next((unit for unit, pattern in _UNITS[variable].items() if re.search(pattern, text)), "")


def names_unit(variable: str, header: str) -> bool:
    """A header such as Unit or Speed unit, over cells that may give this variable's."""
    found = set(_variable_words(header))
    return bool(found & _UNIT_WORDS) and found <= _UNIT_WORDS | _VARIABLES[variable] | {"of", "measure", "measurement"}


def variable_in_cell(text: str) -> str:
    """The variable that a cell names, with nothing else such as a unit; or else empty."""
    variable, names_nothing_else = variable_of(text) or ("", False)
    return variable if names_nothing_else and not unit_of(variable, text) else ""


def weather_in(header: str) -> str:
    """The kind of weather that a header plainly names, such as ``rain``; or else empty.

    One that only tells about it, such as Precipitation type or Wind direction, names none.
    """
    found = set(words(header))
    kind = next((kind for kind, names in _WEATHER.items() if names & found), "")
    if kind in AMOUNTS:  # an amount may well be called Rain per day
        return "" if found & (_NO_AMOUNT | _NO_MEASUREMENT - {"day", "hour"}) else kind
    return "" if found & (_NO_MEASUREMENT - {"day"}) else kind


def may_be_weather(header: str) -> bool:
    """Whether a header that names no weather names nothing else either, such as a code, a place or the traffic."""
    return not (has(header, _NO_MEASUREMENT | STATIONS | TOTALS) or variable_of(header))
