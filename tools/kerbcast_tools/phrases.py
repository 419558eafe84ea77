"""Numbers, times and lengths of time as people would write them."""

from datetime import datetime

from kerbcast.bundle import Task
from kerbcast.clock import HOUR_S, load_zone

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_WHOLE_FROM = 10  # a smaller speed or occupancy keeps a decimal


def number(value: float, task: Task) -> str:
    """A reading or a forecast, with no more digits than mean anything."""
    if task.unit == "fraction":
        return f"{value:.2f}"
    return f"{value:,.0f}" if task.variable.is_count or abs(value) >= _WHOLE_FROM else f"{value:.1f}"


def unit_of(task: Task) -> str:
    """In words, such as "vehicles in 15 minutes" or "mph"; empty if the history stated none."""
    if task.variable.is_count:
        interval_s = task.calendar.interval_s
        return "vehicles an hour" if interval_s == HOUR_S else f"vehicles in {span(interval_s)}"
    return {"s": "seconds", "min": "minutes", "fraction": ""}.get(task.unit, task.unit)


def amount(value: float, task: Task) -> str:
    """A reading or a forecast with its unit."""
    return f"{number(value, task)} {unit_of(task)}".strip()


def counted(count: int, noun: str) -> str:
    """Such as "1 hour" or "1,200 vehicles"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def span(seconds: float) -> str:
    """To the nearest minute, such as "45 minutes" or "2 hours 30 minutes"."""
    hours, minutes = divmod(round(seconds / 60), 60)
    return " ".join([counted(hours, "hour")] * bool(hours) + [counted(minutes, "minute")] * bool(minutes or not hours))


def long_time(time: int, timezone: str) -> str:
    """Such as "Tuesday 10 February 2026 at 08:00", on the local clock and in English whatever the locale."""
    local = datetime.fromtimestamp(time, load_zone(timezone))
    return f"{_WEEKDAYS[local.weekday()]} {local.day} {_MONTHS[local.month - 1]} {local.year} at {local:%H:%M}"


def short_time(time: int, timezone: str) -> str:
    """Such as "Tue 10 Feb 2026, 08:00", for a table."""
    local = datetime.fromtimestamp(time, load_zone(timezone))
    return f"{_WEEKDAYS[local.weekday()][:3]} {local.day} {_MONTHS[local.month - 1][:3]} {local.year}, {local:%H:%M}"
