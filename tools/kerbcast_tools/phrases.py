"""Numbers, times, lengths of time and doubts about readings, as people would write them."""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

from kerbcast.bundle import Task
from kerbcast.clock import HOUR_S, MONTHS, format_time, load_zone, parse_time
from kerbcast.variables import VARIABLES

if TYPE_CHECKING:
    from kerbcast.forecaster.watch.doubt import Doubt

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_FIGURES = 3
_WHOLE_FROM = 10  # a smaller speed or occupancy keeps a decimal

Doubted = dict[str, str]
"""A time of doubt, as a bundle records it: ``since``, with ``until`` if the readings came back, or else ``text``."""


def number(value: float, task: Task) -> str:
    """A reading or a forecast, with no more digits than mean anything."""
    if task.unit == "fraction":
        return f"{value:.2f}"
    return f"{value:,.0f}" if task.variable.is_count or abs(value) >= _WHOLE_FROM else f"{value:.1f}"


def unit_of(task: Task) -> str:
    """In words, such as "vehicles in 15 minutes" or "mph"; empty if the history stated none."""
    return unit_in_words(task.series.variable, task.unit, task.calendar.interval_s)


def unit_in_words(variable: str, unit: str, interval_s: int) -> str:
    """As ``unit_of``, where there is no task."""
    if VARIABLES[variable].is_count:
        return "vehicles an hour" if interval_s == HOUR_S else f"vehicles in {span(interval_s)}"
    return {"s": "seconds", "min": "minutes", "fraction": ""}.get(unit, unit)


def amount_in(value: float, variable: str, unit: str, interval_s: int) -> str:
    """An error or a mean with its unit. Unlike a reading, it keeps two figures however small it is."""
    figure = f"{value:,.0f}" if value >= _WHOLE_FROM else f"{value:.1f}" if value >= 1 else f"{round(value, 4):.2g}"
    return f"{figure} {unit_in_words(variable, unit, interval_s)}".strip()


def rough(value: float, task: Task) -> str:
    """As ``number``, for a forecast in a sentence: a count keeps three figures, so that 41,237 is 41,200."""
    digits = _FIGURES - len(f"{value:.0f}")
    return number(round(value, digits) if task.variable.is_count and digits < 0 else value, task)


def rough_amount(value: float, task: Task) -> str:
    """A total or a mean over some hours, with its unit."""
    return f"{rough(value, task)} {'vehicles' if task.variable.is_count else unit_of(task)}".strip()


def round_figure(value: float) -> float:
    """The nearest of 1, 2, 5, 10, 20 and so on, to a value above 0."""
    power = 10.0 ** math.floor(math.log10(value := max(value, 1e-9)))
    return min((power * each for each in (1, 2, 5, 10)), key=lambda figure: abs(math.log(figure / value)))


def percent(share: float) -> str:
    """A chance, which is never said to be certain either way."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def listed(items: Sequence[str], most: int = 6) -> str:
    """Such as "a, b and c", or "a, b and 7 more"."""
    shown = [*items[: most - 1], f"{len(items) - most + 1:,} more"] if len(items) > most else items
    return " and ".join([", ".join(shown[:-1]), *shown[-1:]] if len(shown) > 1 else shown)


def amount(value: float, task: Task) -> str:
    """A reading or a forecast with its unit."""
    return f"{number(value, task)} {unit_of(task)}".strip()


def counted(count: int, noun: str) -> str:
    """Such as "1 hour" or "1,200 vehicles"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def span(seconds: float) -> str:
    """To the nearest minute, such as "45 minutes" or "2 hours 30 minutes"."""
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours and minutes:
        return f"{counted(hours, 'hour')} {counted(minutes, 'minute')}"
    return counted(hours, "hour") if hours else counted(minutes, "minute")


def long_date(ordinal: int) -> str:
    """Such as "Tuesday 10 February 2026", in English whatever the locale."""
    day = date.fromordinal(ordinal)
    return f"{_WEEKDAYS[day.weekday()]} {day.day} {MONTHS[day.month - 1]} {day.year}"


def short_date(ordinal: int) -> str:
    """Such as "Tue 10 Feb", where the year is plain from its setting."""
    day = date.fromordinal(ordinal)
    return f"{_WEEKDAYS[day.weekday()][:3]} {day.day} {MONTHS[day.month - 1][:3]}"


def local(time: int, timezone: str) -> datetime:
    return datetime.fromtimestamp(time, load_zone(timezone))


def long_time(time: int, timezone: str) -> str:
    """Such as "Tuesday 10 February 2026 at 08:00", on the local clock."""
    return f"{long_date((moment := local(time, timezone)).toordinal())} at {moment:%H:%M}"


def in_local_time(text: str, timezone: str) -> str:
    """A sentence with its UTC stamps as ``short_time``. One in quotes is a file's own, and stays."""
    stamp = r"(?<!['\"])\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ"
    return re.sub(stamp, lambda found: short_time(parse_time(found[0]), timezone), text)


def short_time(time: int, timezone: str) -> str:
    """Such as "Tue 10 Feb 2026, 08:00", for a table."""
    return f"{short_date((moment := local(time, timezone)).toordinal())} {moment.year}, {moment:%H:%M}"


def stretch(start: int, end: int, timezone: str) -> str:
    """Such as "Tue 10 Feb from 08:00 to 09:30", or "Tue 10 Feb 21:00 to Wed 11 Feb 06:00"."""
    first, last = local(start, timezone), local(end, timezone)
    if first.date() == last.date():
        return f"{short_date(first.toordinal())} from {first:%H:%M} to {last:%H:%M}"
    return f"{short_date(first.toordinal())} {first:%H:%M} to {short_date(last.toordinal())} {last:%H:%M}"


def doubts_of(doubt: "Doubt") -> list[Doubted]:
    """Oldest first."""
    found = [{"since": format_time(first), "until": format_time(last + 1)} for first, last in doubt.disbelieved]
    if episode := doubt.episode:
        found.append({"since": format_time(episode.since), "text": episode.finding.text})
    return found


def doubts_in_words(about: Mapping[str, Any]) -> list[str]:
    """A sentence for each time of doubt that a bundle's ``about`` part records."""
    return [
        f"its readings from {each['since']} to {each['until']} were unlike the station's, and were not used"
        if "until" in each
        else f"its readings since {each['since']} are in doubt: {each['text']} Forecasts follow them, right or wrong."
        for each in about.get("doubted", [])
    ]
