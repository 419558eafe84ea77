"""What one series says of its road just now, as one condition. What is not known is never called clear."""

from statistics import median_high
from typing import NamedTuple

from kerbcast.bundle.limit import Limit
from kerbcast.clock import HOUR_S
from kerbcast.forecaster.output.messages import BELIEVED, Message
from kerbcast.forecaster.output.warning import CLEAR, EXPECTED, NOW
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT
from kerbcast.route.road import BLOCKED
from kerbcast.series import SeriesId
from kerbcast.standstill import is_creeping
from kerbcast.variables import FLOW, SPEED, VARIABLES
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.fleet import is_offline, is_overdue
from kerbcast_tools.dashboard.series import Series

EASING, UNUSUAL, STALE, FAULTY = "easing", "unusual", "stale", "faulty"
CONDITIONS = (NOW, EXPECTED, EASING, UNUSUAL, CLEAR, FAULTY, STALE)
"""The most pressing first. A road is *easing* while its box still warns, but it reads clear of the limit."""
NOT_KNOWN = (FAULTY, STALE)
IN_DOUBT, FAULT, READS_ZERO = "in doubt", "fault", "reads 0"  # the caveats that there may be about a detector
_UNUSUAL_SHARE = 0.25  # of the usual reading; and it must lie further from that than half the width of the band
_PARTIAL = ("missing", "incomplete")
_FRESH_INTERVALS = 2  # an older reading is shown with its age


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
    if _is_doubtful_zero(series, board):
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
