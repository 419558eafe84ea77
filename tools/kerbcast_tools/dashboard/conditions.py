"""What one series says of its road just now, as one condition and in words. What is not known is never clear."""

from statistics import median_high
from typing import Any, NamedTuple

from kerbcast.bundle.limit import ABOVE, BELOW, Limit
from kerbcast.clock import HOUR_S, describe_duration, format_duration
from kerbcast.forecaster.output.messages import BELIEVED, Message
from kerbcast.forecaster.output.warning import CLEAR, EXPECTED, NOW
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT
from kerbcast.route.road import BLOCKED
from kerbcast.route.sign import valid_until
from kerbcast.series import SeriesId
from kerbcast.standstill import is_creeping
from kerbcast.variables import FLOW, SPEED, VARIABLES
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.fleet import is_offline, is_overdue
from kerbcast_tools.dashboard.series import NO_JAM, Series

EASING, UNUSUAL, STALE, FAULTY = "easing", "unusual", "stale", "faulty"
CONDITIONS = (NOW, EXPECTED, EASING, UNUSUAL, CLEAR, FAULTY, STALE)
"""The most pressing first. A road is *easing* while its box still warns, but it reads clear of the limit."""
NOT_KNOWN = (FAULTY, STALE)
IN_DOUBT, FAULT, READS_ZERO = "in doubt", "fault", "reads 0"  # the caveats that there may be about a detector
_UNUSUAL_SHARE = 0.25  # of the usual reading; and it must lie further from that than half the width of the band
_PARTIAL = ("missing", "incomplete")
_SIGN_INTERVALS = 3
_FRESH_INTERVALS = 2  # an older reading is shown with its age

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


class Present(NamedTuple):
    """The time that the page takes for now."""

    time: float
    is_wall_clock: bool  # or else every box is sending readings of another time, as in a replay

    def age_of(self, start: int, interval_s: int) -> float:
        """Of an interval, since it ended. In a replay the present is the end of the newest interval."""
        return self.time - start - interval_s * self.is_wall_clock


class Seen(NamedTuple):
    """One series as the page sees it."""

    series: Series
    condition: str  # one of CONDITIONS
    caveat: str = ""  # what is wrong with the detector; empty if it is trusted
    age_s: float = 0.0  # of its reading, if that is too old to be called now
    departure: float | None = None  # how far a trusted reading is above the usual one, as a share of that
    is_worse_than_usual: bool = False

    @property
    def is_far_from_usual(self) -> bool:
        """To either side."""
        return abs(self.departure or 0) >= _UNUSUAL_SHARE and _stands_out(self.series)

    @property
    def is_known(self) -> bool:
        return self.condition not in NOT_KNOWN


def limit_of(forecast: Message) -> Limit:
    """Of a forecast that has a warning."""
    return Limit(forecast["warning"]["side"], forecast["warning"]["limit"])


def _is_arriving(series: Series, board: Board, now: float) -> bool:
    return bool(series.forecast) and not is_offline(series, board) and not is_overdue(series, now)


def _is_of(series: Series, time: float) -> bool:
    return bool(abs(time - series.forecast["origin"]) <= 2 * series.interval_s + series.batch_s + HOUR_S / 2)


def is_current(series: Series, board: Board, now: float) -> bool:
    """Whether its newest forecast is of the real present. A replay's is not, though the page may show it."""
    return _is_arriving(series, board, now) and _is_of(series, now)


def sign_until(route: Series, board: Board, now: float, present: Present) -> float | None:
    """The time until which a route's sign stands; None if it must be blank.

    Whatever the box's clock said, no sign outlives three intervals with no news.
    """
    fields = route.forecast.get("route", {})
    if not (fields.get("sign") and _is_arriving(route, board, now) and _is_of(route, present.time)):
        return None
    until = float(fields.get("sign_until") or valid_until(route.forecast["origin"], route.interval_s))
    if present.is_wall_clock:
        until = min(until, route.fresh_at + _SIGN_INTERVALS * route.interval_s)
    return until if present.time < until else None


def find_present(board: Board, now: float) -> Present:
    arriving = [series for series in board.series.values() if _is_arriving(series, board, now)]
    if not arriving or any(_is_of(series, now) for series in arriving):
        return Present(now, True)
    return Present(median_high(series.forecast["origin"] for series in arriving), False)


def _vehicles_per_hour(series: Series, board: Board) -> float:
    """What the station counted in the same interval; 0 if that is not known."""
    flow = board.series.get(SeriesId(series.station, FLOW.name))
    if flow is None or flow.forecast.get("origin") != series.forecast["origin"]:
        return 0.0
    return float(flow.forecast["observed"] or 0) * HOUR_S / flow.interval_s


def _stands_out(series: Series) -> bool:
    forecast, (_, _, lower, upper) = series.forecast, series.forecast["points"][0]
    return bool(abs(forecast["observed"] - forecast["usual"]) > (upper - lower) / 2 or series.detector == INCIDENT)


def _is_doubtful_zero(series: Series, board: Board) -> bool:
    """A detector that has failed often reads 0, and its box takes an hour to be sure."""
    forecast = series.forecast
    if forecast["observed"] != 0:
        return False
    if series.variable == SPEED.name:
        return not is_creeping(_vehicles_per_hour(series, board))
    return "usual" in forecast and forecast["reason"] != "warming_up" and _stands_out(series)


def _caveat(series: Series, board: Board) -> str:
    if series.forecast["reason"] == "suspect":
        return IN_DOUBT
    if _is_doubtful_zero(series, board) and series.station not in board.incidents.standing:
        return READS_ZERO
    return FAULT if series.detector in FAULTS or series.forecast["reason"] not in (*BELIEVED, *_PARTIAL) else ""


def _is_worse_than_usual(series: Series, departure: float) -> bool:
    """A count has no bad side, but one that has fallen far below its forecast points to a crash or a closure."""
    worse_side = VARIABLES[series.variable].jam_side or (-1 if series.detector == INCIDENT and departure < 0 else 1)
    return worse_side * departure >= _UNUSUAL_SHARE and _stands_out(series)


def see(series: Series, board: Board, now: float, present: Present) -> Seen:
    """A reading past the limit is congestion even from a doubtful detector, as a missed queue does the most harm."""
    if not _is_arriving(series, board, now) or not _is_of(series, present.time):
        return Seen(series, STALE)
    forecast, caveat = series.forecast, _caveat(series, board)
    observed, state = forecast["observed"], forecast.get("warning", {}).get("state", CLEAR)
    age_s = present.age_of(forecast["origin"], series.interval_s)
    shown_age_s = age_s if age_s > _FRESH_INTERVALS * series.interval_s else 0.0
    if forecast["reason"] == BLOCKED and observed is not None:  # a route says so itself, whatever its limit is
        return Seen(series, NOW, age_s=shown_age_s, is_worse_than_usual=True)
    is_jammed = state == NOW and observed is not None and limit_of(forecast).is_passed_by(observed)
    is_untimed = caveat == READS_ZERO and series.variable == SPEED.name and _vehicles_per_hour(series, board) > 0
    if observed is None or not series.is_road_known or is_untimed or (caveat and not is_jammed):
        return Seen(series, FAULTY, caveat)
    is_comparable = forecast.get("usual") and not caveat and forecast["reason"] not in (*_PARTIAL, "warming_up")
    departure = observed / forecast["usual"] - 1 if is_comparable else None
    is_worse = departure is not None and _is_worse_than_usual(series, departure)
    condition = EASING if state == NOW and not is_jammed else UNUSUAL if state == CLEAR and is_worse else state
    return Seen(series, condition, caveat, shown_age_s, departure, is_worse)


def _amount(value: float, series: Series) -> str:
    """A route's seconds are given as minutes."""
    value = value / 60 if series.is_route else value
    return f"{value:,.0f}" if value >= 10 or series.variable == "flow" else f"{value:.2g}"


def _unit_of(series: Series) -> str:
    """For people: a count is of one interval."""
    if series.is_route:
        return "min"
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


def _last_seen_in_a_jam(series: Series) -> str:
    """Of a series with no current forecast: how it was, if that was a jam."""
    if series.forecast.get("reason") == BLOCKED:
        return "last seen blocked"
    if series.jam == NO_JAM or not series.forecast.get("warning"):
        return ""
    word = _PAST_THE_LIMIT.get((series.variable, series.forecast["warning"]["side"]), "Past its limit").lower()
    observed = series.forecast["observed"]
    return f"last seen {word}" + ("" if observed is None else f", at {_with_unit(observed, series)}")


def _words(seen: Seen, present: Present) -> tuple[str, str, str]:
    """A label; a note to go under it in the list; and the rest of a sentence that begins with the label."""
    series, condition, forecast = seen.series, seen.condition, seen.series.forecast
    if condition == STALE:
        last = _last_seen_in_a_jam(series)
        return "No current forecast", last, f". It was {last}" if last else ""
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
