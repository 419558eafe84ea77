"""The ``[[warning]]`` tables, which set limits in place of the bundles'."""

from kerbcast.bundle.limit import LARGEST_LIMIT, OFF, SIDES, Limit
from kerbcast.errors import brief
from kerbcast.series import SeriesId
from kerbcast.toml_file import Section
from kerbcast.variables import VARIABLES

KEYS = ("station", "variable", *SIDES)
EVERY_STATION = ""


def read_limits(sections: list[Section]) -> dict[SeriesId, Limit]:
    """A table that names no station is under EVERY_STATION."""
    limits: dict[SeriesId, Limit] = {}
    for section in sections:
        series = SeriesId(section.text("station", EVERY_STATION), section.text("variable", "", VARIABLES))
        if not series.variable:
            raise section.error("variable", f"is not set; it is one of {', '.join(VARIABLES)}")
        if series in limits:
            raise section.error("", "is a second one for the same station and variable")
        sides = [side for side in SIDES if section.values.get(side, False) is not False]
        if len(sides) != 1:
            raise section.error("", "needs exactly one of below, above, and off = true")
        side, value = sides[0], section.values[sides[0]]
        if side == OFF and value is not True:
            raise section.error(side, "must be true or false")
        if side != OFF and not (type(value) in (int, float) and 0 < value <= LARGEST_LIMIT):
            raise section.error(side, f"must be a number above 0, not {brief(value)}")
        limits[series] = Limit(OFF) if side == OFF else Limit(side, float(value))
    return limits


def limit_for(limits: dict[SeriesId, Limit], series: SeriesId) -> Limit | None:
    return limits.get(series) or limits.get(SeriesId(EVERY_STATION, series.variable))
