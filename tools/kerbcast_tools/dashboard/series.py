"""The latest of one series, as its messages and its box's statuses tell it."""

from dataclasses import dataclass, field

from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.output.messages import BELIEVED, Message
from kerbcast.forecaster.output.warning import NOW
from kerbcast.forecaster.watch.health import INCIDENT, OK
from kerbcast.series import SeriesId
from kerbcast_tools.fleet.live_score import Score

NO_JAM, JAM, JAM_UNSEEN = "", "jam", "unseen"
"""How a series stands in the log. A jam is *unseen* once the readings that showed it have stopped."""
_JAM_EVENTS = {
    (JAM, NO_JAM): ("jam_ended", "the congestion ended"),
    (JAM, JAM_UNSEEN): ("jam_unseen", "the readings stopped during congestion, so the traffic is not known"),
    (JAM_UNSEEN, JAM): ("jam_seen", "the readings are back, and the congestion goes on"),
    (JAM_UNSEEN, NO_JAM): ("jam_ended", "the readings are back, and the congestion has ended"),
}
_SCORE_HALF_LIFE_S = DAY_S
_FEWEST_SCORED = 12
_KEPT_OF_A_FORECAST = ("origin", "observed", "usual", "reason", "level", "points", "warning", "route")
_RECENT_STEP_S = 300  # of the last hour's readings, one is kept in each such span


@dataclass
class Series:
    """What is known of one series now."""

    number: int  # its key in the archive
    station: str
    variable: str
    box: str = ""
    timezone: str = ""
    unit: str = ""
    interval_s: int = 0
    seq: int = 0
    seqs: dict[str, int] = field(default_factory=dict)  # the highest of each kind: only a topic keeps its order
    missed: int = 0  # messages that ``seq`` shows never to have come
    heard_at: float = 0.0  # when anything last named it
    forecast: Message = field(default_factory=dict)  # the newest, with the last hour's readings as ``recent``
    fresh_at: float = 0.0  # when that was new
    detector: str = OK
    direction: str = ""
    regime: str = ""  # a lasting change, in words
    doubt: str = ""  # why its readings are suspect, in words
    batch_s: int = 0  # how often its detector uploads, if that is in batches
    problems: list[str] = field(default_factory=list)  # as its box words them
    coming: list[list[float]] = field(default_factory=list)  # awaiting readings: target, value, bounds, and naive
    sums: list[float] = field(default_factory=lambda: list(Score()))  # its recent Score
    sections: list[Message] = field(default_factory=list)  # if it is a route, as its box's status gives them
    missed_at: float = 0.0  # when ``missed`` last rose
    bundle: str = ""  # the id of the one whose forecasts ``sums`` are of
    jam: str = NO_JAM
    was_dropped: bool = False  # by its box, and nothing has been heard of it since
    is_retired: bool = False
    as_published: str = ""  # a route's newest forecast message, as JSON
    bundle_since: int = 0  # the origin of that bundle's first forecast
    began_empty: bool = False  # whether that bundle has been warming up, and so had under a week of history
    unscored_from: int | None = 0  # the earliest time whose reading has changed since its days were scored

    def note_change(self, time: int) -> None:
        self.unscored_from = time if self.unscored_from is None else min(time, self.unscored_from)

    @property
    def name(self) -> SeriesId:
        return SeriesId(self.station, self.variable)

    @property
    def is_route(self) -> bool:
        return "route" in self.forecast or (bool(self.sections) and not self.forecast)

    @property
    def error_ratio(self) -> float | None:
        """The nearest horizon's recent error, over that of repeating the last reading."""
        score = Score(*self.sums)
        return score.error / score.naive_error if score.forecasts >= _FEWEST_SCORED and score.naive_error else None

    @property
    def coverage(self) -> float | None:
        score = Score(*self.sums)
        return score.coverage if score.forecasts >= _FEWEST_SCORED else None

    def take_seq(self, message: Message, now: float, retained: bool) -> bool:
        """Of a message that is no repeat. Returns whether it is the newest of its kind."""
        kind, seq = message["kind"], message["seq"]
        is_later = message["origin"] > self.forecast.get("origin", -1)
        highest_of_kind = self.seqs.get(kind, self.seq if kind == "forecast" and not self.seqs else 0)
        if is_later and seq <= highest_of_kind and not retained:  # its box has lost its state, and counts from 1 again
            self.seq, self.seqs, highest_of_kind = 0, {}, 0
        if self.seq and not retained:
            skipped = seq - self.seq - 1 if seq > self.seq else -1  # or it is one that was overtaken
            skipped = 0 if message.get("event") == "state_lost" else skipped
            self.missed, self.missed_at = max(self.missed + skipped, 0), now if skipped > 0 else self.missed_at
        self.seq, self.seqs = max(self.seq, seq), self.seqs | {kind: max(highest_of_kind, seq)}
        return bool(seq > highest_of_kind or (is_later and kind == "forecast"))

    def take_forecast(self, message: Message, is_in_an_incident: bool) -> tuple[str, str] | None:
        """Returns the event and the text for the log, if a jam has begun, ended, or gone out of sight.

        No forecast foresees an incident, so those that meet one are not scored: the detector is not to blame.
        """
        self.as_published = message.get("as_published", "")
        if self.bundle and message["bundle"] != self.bundle:  # a new bundle is not blamed for the old one's errors
            self.sums, self.coming = list(Score()), []
        if message["bundle"] != self.bundle:
            self.bundle_since, self.began_empty = message["origin"], False
        self.began_empty |= message["reason"] == "warming_up"
        self.bundle, before = message["bundle"], self.jam or (JAM if self._is_warning else NO_JAM)
        origin, observed = message["origin"], message["observed"] if message["reason"] in BELIEVED else None
        for target, *forecast in self.coming:
            if target == origin and observed is not None and not (is_in_an_incident or self.detector == INCIDENT):
                keep = 0.5 ** (self.interval_s / _SCORE_HALF_LIFE_S)
                self.sums = list(Score(*self.sums).then(Score.of(observed, *forecast), keep))
        horizon, *made = message["points"][0]
        self.coming = [entry for entry in self.coming[-100:] if origin < entry[0] < origin + horizon]
        self.coming += [[origin + horizon, *made, observed]] if observed is not None else []
        recent = [each for each in self.forecast.get("recent", []) if origin - HOUR_S <= each[0] < origin]
        if len(recent) > 1 and recent[-1][0] - recent[-2][0] < _RECENT_STEP_S:
            recent.pop()
        self.forecast = {key: message[key] for key in _KEPT_OF_A_FORECAST if key in message}
        self.forecast["recent"] = recent + ([] if observed is None else [[origin, observed]])
        self.jam = self._jam_after(before)
        if (before, self.jam) != (NO_JAM, JAM):
            return _JAM_EVENTS.get((before, self.jam))
        if message["observed"] == 0 and self.variable == "speed":
            return "jam_began", "it reads 0: a standstill, or a failed detector"
        side, limit = message["warning"]["side"], message["warning"]["limit"]
        passed = f"trips {side} {limit / 60:.1f} min" if self.is_route else f"readings {side} {limit:g}"
        return "jam_began", f"congestion began: {passed}"

    def _jam_after(self, before: str) -> str:
        forecast = self.forecast
        has_reading = forecast["observed"] is not None and self.is_road_known and "warning" in forecast
        if has_reading and self._is_warning:
            return JAM
        return NO_JAM if before == NO_JAM or (has_reading and forecast["reason"] in BELIEVED) else JAM_UNSEEN

    @property
    def _is_warning(self) -> bool:
        return bool(self.forecast.get("warning", {}).get("state") == NOW)

    @property
    def is_road_known(self) -> bool:
        """False if its box says that no recent reading shows anything of the road."""
        return bool(self.forecast.get("warning", {}).get("known", True))

    def take_notice(self, message: Message) -> None:
        self.detector, event = message["state"], message.get("event")
        if event is None:
            self.direction = message.get("direction", "")
        elif event in ("regime_changed", "regime_ended"):
            self.regime = str(message.get("text", event)) if event == "regime_changed" else ""
        elif event in ("doubt_began", "doubt_ended"):
            self.doubt = str(message.get("text", event)) if event == "doubt_began" else ""
