"""A place's public holidays and working week, as they are baked into a bundle."""

import warnings
from collections import Counter
from datetime import date, timedelta
from functools import cache
from typing import NamedTuple

import holidays

from kerbcast.bundle.day_names import Event
from kerbcast.clock import WESTERN_WEEKEND
from kerbcast.errors import Flag, Sentence, UsageError, brief
from kerbcast_tools.phrases import short_date

YEARS_AHEAD = 10
WORKED_DAY_NAME = "Working day in exchange for a holiday"
_DAYS_OFF_BY_CUSTOM = "de_facto"  # the package's category for days such as Sweden's Midsummer Eve
_MOST_QUOTED = 3


class WorkingYear(NamedTuple):
    """Which days a place works."""

    holidays: tuple[Event, ...] = ()
    worked: tuple[Event, ...] = ()  # weekend days that are officially worked
    weekend: tuple[int, ...] = WESTERN_WEEKEND


def _days_off(country: str, region: str | None, years: range) -> holidays.HolidayBase:
    """In English, whatever the locale."""
    with warnings.catch_warnings(action="ignore"):  # of years that the package has only the fixed dates of
        plain = holidays.country_holidays(country)
        categories = {plain.default_category, *{_DAYS_OFF_BY_CUSTOM} & set(plain.supported_categories)}
        return holidays.country_holidays(country, region, years, language="en_US", categories=tuple(categories))


@cache
def country_and_region(place: str) -> tuple[str, str | None]:
    """As the package spells them. ``place`` is such as ``GB``, ``us-ca`` or ``GB-Scotland``. Raises ``UsageError``."""
    country, _, region = place.upper().partition("-")
    refusal = f"{brief(place)} is not a known country or region"
    try:
        national = holidays.country_holidays(country)
    except NotImplementedError:
        raise UsageError(Flag("holidays"), f" {refusal}; try GB-ENG or US-CA") from None
    spellings = {name.upper(): name for name in (*national.subdivisions, *national.subdivisions_aliases)}
    if region and region not in spellings:
        raise UsageError(
            Flag("holidays"), f" {refusal}; {country} has the regions {', '.join(national.subdivisions) or '(none)'}"
        )
    return country, spellings.get(region)


@cache
def working_year(place: str, first_year: int, last_day: date) -> WorkingYear:
    """From a history's first year until YEARS_AHEAD after its last day, with the weekend as it is on that day.

    ``place`` is empty for no holidays.
    """
    if not place:
        return WorkingYear()
    years = range(first_year, last_day.year + YEARS_AHEAD + 1)
    found = _days_off(*country_and_region(place), years)
    week = (last_day + timedelta(days) for days in range(7))
    return WorkingYear(
        tuple(_on(day, _plain_name(found.get_list(day)[0])) for day in sorted(found)),
        tuple(_on(day, WORKED_DAY_NAME) for day in sorted(found.weekend_workdays) if day.year in years),
        tuple(sorted(day.weekday() for day in week if found.is_weekend(day))),
    )


def holidays_in_words(place: str, year: int) -> str:
    """All of one year's, so that a reader sees which are missing, and which are no days off on their roads."""
    days = working_year(place, year, date(year, 1, 1)).holidays
    named = [f"{each.name} ({short_date(each.first)})" for each in days if date.fromordinal(each.first).year == year]
    return f"holidays of {place} in {year}: {', '.join(named) or 'none'}; a calendar can name more days"


def hint_of_regions(place: str) -> Sentence | None:
    """What to tell someone who names only a country, if most of its regions have holidays that it has not."""
    country, region = country_and_region(place)
    if region:
        return None
    national = _days_off(country, None, years := range(date.today().year, date.today().year + 1))
    regions = national.subdivisions
    kept = Counter(
        _plain_name(name)
        for each in regions
        for name in {name for day, name in _days_off(country, each, years).items() if day not in national}
    )
    if not (left_out := sorted(name for name, count in kept.items() if 2 * count > len(regions))):
        return None
    return (
        f"the holidays of {country} leave out some that most of its regions keep, such as "
        f"{' and '.join(left_out[:_MOST_QUOTED])}. Name the region, as in ",
        Flag("holidays", f"{country}-{regions[0]}"),
        f". The regions are {', '.join(regions)}",
    )


def _on(day: date, name: str) -> Event:
    return Event(day.toordinal(), day.toordinal(), name)


def _plain_name(name: str) -> str:
    """Without a remark such as "(observed)": the day off in place of a holiday goes by that holiday's name."""
    return name.partition(" (")[0]
