"""A series' traffic in words."""

from typing import Any

from kerbcast.bundle.limit import ABOVE, BELOW
from kerbcast.clock import describe_duration, format_duration
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.output.warning import EXPECTED, NOW
from kerbcast.route.road import BLOCKED
from kerbcast.variables import SPEED
from kerbcast_tools.dashboard.conditions import (
    EASING,
    FAULT,
    FAULTY,
    IN_DOUBT,
    READS_ZERO,
    STALE,
    UNUSUAL,
    Present,
    Seen,
    limit_of,
)
from kerbcast_tools.dashboard.series import Series

_PAST_THE_LIMIT = {
    ("speed", BELOW): "Slow",
    ("travel_time", ABOVE): "Slow",
    ("flow", ABOVE): "Busy",
    ("occupancy", ABOVE): "Congested",
    ("flow", BELOW): "Quiet",
}
_MORE_AND_LESS = {
    "speed": ("faster", "slower"),
    "travel_time": ("slower", "faster"),
    "flow": ("busier", "quieter"),
    "occupancy": ("busier", "quieter"),
}
_UNCONFIRMED = {
    IN_DOUBT: "unconfirmed, as the detector is in doubt",
    FAULT: "unconfirmed, as the detector may be faulty",
    READS_ZERO: "unconfirmed: a standstill, or a failed detector",
}


def _amount(value: float, series: Series) -> str:
    return f"{value:,.0f}" if value >= 10 or series.variable == "flow" else f"{value:.2g}"


def _unit_of(series: Series) -> str:
    """For people: a count is of one interval."""
    return f"veh in {format_duration(series.interval_s)}" if series.variable == "flow" else series.unit


def _with_unit(value: float, series: Series) -> str:
    return f"{_amount(value, series)} {_unit_of(series)}".strip()


def _ago(seconds: float) -> str:
    return f"{describe_duration(round(seconds / 60) * 60)} ago"


def _reading_against_usual(series: Series) -> str:
    """Such as ``22 mph against a usual 61``."""
    usual = None if series.forecast["reason"] == "warming_up" else series.forecast.get("usual")
    against = "" if usual is None else f" against a usual {_amount(usual, series)}"
    return _with_unit(series.forecast["observed"], series) + against


def _how_a_jam_goes_on(forecast: Message) -> str:
    """From the horizon by which every forecast is back on the good side of the limit."""
    limit, easing_s = limit_of(forecast), None
    for horizon_s, value, *_ in forecast["points"]:
        easing_s = None if limit.is_passed_by(value) else easing_s or horizon_s
    return "likely to last" if easing_s is None else f"may ease in {easing_s / 60:.0f} min"


def _last_reading(series: Series, present: Present) -> str:
    """Of a series that is not known now: its last trusted reading in the last hour, if there was one."""
    trusted = [each for each in series.forecast["recent"] if each[0] < series.forecast["origin"] and each[1]]
    if not trusted:
        return ""
    time, value = trusted[-1]
    return f"{_with_unit(value, series)} {_ago(max(present.age_of(time, series.interval_s), 60))}"


def _words(seen: Seen, present: Present) -> tuple[str, str, str]:
    """A label; a note to go under it in the list; and the rest of a sentence that begins with the label."""
    series, condition, forecast = seen.series, seen.condition, seen.series.forecast
    if condition == STALE:
        return "No current forecast", "", ""
    if condition == FAULTY:
        last = _last_reading(series, present)
        rest = ", so the traffic is not known" + (f". It read {last}" if last else "")
        return f"Detector {seen.caveat}" if seen.caveat else "No reading", last and f"it read {last}", rest
    reading, warning = _reading_against_usual(series), forecast.get("warning")
    when = f" {_ago(seen.age_s)}" if seen.age_s else ""
    if forecast["reason"] == BLOCKED:
        return f"Blocked{when}", "", ": nothing gets through"
    if condition == UNUSUAL:
        more, less = _MORE_AND_LESS[series.variable]
        return f"{more if (seen.departure or 0) > 0 else less} than usual{when}".capitalize(), "", f", {reading}"
    if not warning:
        is_usual = seen.departure is not None and not seen.is_far_from_usual
        return ("As usual" if is_usual else "Reporting") + when, "", f", {reading}"
    word = _PAST_THE_LIMIT.get((series.variable, warning["side"]), "Past its limit")
    if condition == NOW:
        word = "Stopped" if series.variable == SPEED.name and forecast["observed"] == 0 else word
        note = _UNCONFIRMED.get(seen.caveat) or _how_a_jam_goes_on(forecast)
        return word + (when or " now"), note, f", {reading}; {note}"
    if condition == EXPECTED:
        chance = f"a {warning['chance']:.0%} chance within {warning['within_s'] / 60:.0f} min"
        return (
            f"{word} soon",
            when and f"as of{when}",
            f": {chance}. {f'As of{when}' if when else 'For now'}, {reading}",
        )
    if condition == EASING:
        note = f"back {ABOVE if warning['side'] == BELOW else BELOW} {_amount(warning['limit'], series)}"
        return f"Easing{when}", note, f", {reading}; it is {note}"
    return f"Clear{when}", "", f", {reading}"


def describe_traffic_of(seen: Seen, present: Present) -> dict[str, Any]:
    """What the list and a series' own page say of it."""
    label, note, rest = _words(seen, present)
    return {
        "condition": seen.condition,
        "label": label,
        "sentence": f"{label}{rest}.",
        "goes_on": note,
        "age_s": seen.age_s,
        "unit_words": _unit_of(seen.series) if seen.series.forecast else "",
        "departure": seen.departure,
        "is_unusual": seen.is_worse_than_usual,
    }
