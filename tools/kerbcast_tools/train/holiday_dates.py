"""Public holidays, as the dates that are baked into a bundle."""

from functools import cache

import holidays

from kerbcast.errors import UsageError, brief

YEARS_AHEAD = 10


@cache
def holiday_ordinals(place: str, first_year: int, last_year: int) -> frozenset[int]:
    """``place`` is a country, or a country and region such as ``US-CA``; empty for none."""
    if not place:
        return frozenset()
    country, _, region = place.upper().partition("-")
    try:
        found = holidays.country_holidays(country, region or None, range(first_year, last_year + YEARS_AHEAD + 1))
    except NotImplementedError:
        regions = holidays.list_supported_countries().get(country)
        hint = (
            f"{country} has the regions {', '.join(regions) or '(none)'}"
            if regions is not None
            else "try GB-ENG or US-CA"
        )
        raise UsageError(f"--holidays {brief(place)} is not a known country or region; {hint}") from None
    return frozenset(day.toordinal() for day in found)
