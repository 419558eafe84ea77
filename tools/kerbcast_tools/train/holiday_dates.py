"""Public holidays, as the named dates that are baked into a bundle."""

from functools import cache

import holidays

from kerbcast.bundle.day_names import Event
from kerbcast.errors import UsageError, brief

YEARS_AHEAD = 10


@cache
def public_holidays(place: str, first_year: int, last_year: int) -> list[Event]:
    """``place`` is a country, or a country and region such as ``US-CA``; empty for none."""
    if not place:
        return []
    country, _, region = place.upper().partition("-")
    try:
        years = range(first_year, last_year + YEARS_AHEAD + 1)
        found = holidays.country_holidays(country, region or None, years, language="en_US")  # whatever the locale
    except NotImplementedError:
        regions = holidays.list_supported_countries().get(country)
        hint = (
            f"{country} has the regions {', '.join(regions) or '(none)'}"
            if regions is not None
            else "try GB-ENG or US-CA"
        )
        raise UsageError(f"--holidays {brief(place)} is not a known country or region; {hint}") from None
    return [Event(day.toordinal(), day.toordinal(), _plain_name(found.get_list(day)[0])) for day in sorted(found)]


def _plain_name(name: str) -> str:
    """Without a remark such as "(observed)": the day off in place of a holiday goes by that holiday's name."""
    return name.partition(" (")[0]
