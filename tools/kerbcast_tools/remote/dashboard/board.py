"""The latest of every box and series. It is held in memory, and saved in the same commit as the messages."""

import threading
from collections import Counter
from dataclasses import dataclass, field

from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.output.messages import BELIEVED, Message
from kerbcast.forecaster.output.warning import NOW
from kerbcast.forecaster.watch.health import OK
from kerbcast.series import SeriesId
from kerbcast_tools.remote.dashboard.archive import Archive
from kerbcast_tools.remote.dashboard.incoming import SkippedError

MAX_SERIES, MAX_BOXES = 20_000, 10_000
_SCORE_HALF_LIFE_S = DAY_S
_FEWEST_SCORED = 12
_BOOTS_KEPT = 8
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
    sums: list[float] = field(default_factory=lambda: [0.0] * 4)  # decaying: count, error, naive error, hits
    sections: list[Message] = field(default_factory=list)  # if it is a route, as its box's status gives them

    @property
    def is_route(self) -> bool:
        return "route" in self.forecast or (bool(self.sections) and not self.forecast)

    @property
    def error_ratio(self) -> float | None:
        """The nearest horizon's recent error, over that of repeating the last reading."""
        count, error, naive, _ = self.sums
        return error / naive if count >= _FEWEST_SCORED and naive else None

    @property
    def coverage(self) -> float | None:
        return self.sums[3] / self.sums[0] if self.sums[0] >= _FEWEST_SCORED else None

    def take_seq(self, message: Message, retained: bool) -> bool:
        """Of a message that is no repeat. Returns whether it is the newest of its kind."""
        kind, seq = message["kind"], message["seq"]
        is_later = message["origin"] > self.forecast.get("origin", -1)
        highest_of_kind = self.seqs.get(kind, self.seq if kind == "forecast" and not self.seqs else 0)
        if is_later and seq <= highest_of_kind and not retained:  # its box has lost its state, and counts from 1 again
            self.seq, self.seqs, highest_of_kind = 0, {}, 0
        if self.seq and not retained:
            skipped = seq - self.seq - 1 if seq > self.seq else -1  # or it is one that was overtaken
            self.missed = max(self.missed + (0 if message.get("event") == "state_lost" else skipped), 0)
        self.seq, self.seqs = max(self.seq, seq), self.seqs | {kind: max(highest_of_kind, seq)}
        return bool(seq > highest_of_kind or (is_later and kind == "forecast"))

    def take_forecast(self, message: Message) -> None:
        origin, observed = message["origin"], message["observed"] if message["reason"] in BELIEVED else None
        for target, value, lower, upper, naive in self.coming:
            if target == origin and observed is not None:
                keep = 0.5 ** (self.interval_s / _SCORE_HALF_LIFE_S)
                scores = (1, abs(observed - value), abs(observed - naive), lower <= observed <= upper)
                self.sums = [keep * total + score for total, score in zip(self.sums, scores, strict=True)]
        horizon, *made = message["points"][0]
        self.coming = [entry for entry in self.coming[-100:] if origin < entry[0] < origin + horizon]
        self.coming += [[origin + horizon, *made, observed]] if observed is not None else []
        recent = [each for each in self.forecast.get("recent", []) if origin - HOUR_S <= each[0] < origin]
        if len(recent) > 1 and recent[-1][0] - recent[-2][0] < _RECENT_STEP_S:
            recent.pop()
        self.forecast = {key: message[key] for key in _KEPT_OF_A_FORECAST if key in message}
        self.forecast["recent"] = recent + ([] if observed is None else [[origin, observed]])

    @property
    def is_jammed(self) -> bool:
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


def _jam_event(series: Series) -> tuple[str, str]:
    """The event and its text, for a series whose jam has just begun or ended."""
    forecast = series.forecast
    if series.is_jammed:
        return "jam_began", f"congestion began: readings {forecast['warning']['side']} {forecast['warning']['limit']:g}"
    is_known = forecast["reason"] in BELIEVED and "warning" in forecast and series.is_road_known
    return "jam_ended", "the congestion ended" if is_known else "the congestion can no longer be followed"


class Board:
    """Hold ``lock`` to read or change it. ``boxes`` are the latest statuses, by name."""

    def __init__(self, archive: Archive) -> None:
        self.archive, self.lock = archive, threading.Lock()
        self.counts: Counter[str] = Counter()
        """Messages since the start, by what became of them."""
        self.trouble = {"broker": "connecting to the broker"}
        """What keeps the dashboard itself from being up to date."""
        self.caveats: dict[str, str] = {}
        """What its broker may keep it from seeing."""
        self.load()

    def load(self) -> None:
        """Return to what was last committed."""
        self.series = {
            SeriesId(each["station"], each["variable"]): Series(**each) for each in self.archive.every("series")
        }
        self.boxes: dict[str, Message] = {each["box"]: each for each in self.archive.every("box")}
        self._changed: set[SeriesId] = set()
        self._last_number = max((each.number for each in self.series.values()), default=0)

    def commit(self) -> None:
        for name in self._changed & self.series.keys():
            self.archive.put("series", self.series[name].number, vars(self.series[name]))
        self.archive.db.commit()
        self._changed.clear()

    def _touch(self, name: SeriesId, now: float) -> Series:
        if name not in self.series:
            if len(self.series) >= MAX_SERIES:
                raise SkippedError("past_limit")
            self._last_number += 1
            self.series[name] = Series(self._last_number, *name)
        self._changed.add(name)
        self.series[name].heard_at = now
        return self.series[name]

    def take(self, message: Message, now: float, retained: bool = False) -> bool:
        """False if it is a repeat. A ``retained`` message may have been published long ago."""
        if message["kind"] == "status":
            return self._take_status(message, now)
        series, seq = self._touch(message["series"], now), message["seq"]
        if not self.archive.add(series.number, message, now, was_overtaken=seq < series.seq):
            return False
        is_newest_of_its_kind = series.take_seq(message, retained)
        if message["kind"] == "forecast" and is_newest_of_its_kind:
            series.unit, series.interval_s = message["unit"], message["interval_s"]
            series.fresh_at = min(now, message["origin"] + series.interval_s) if retained else now
            was_jammed = series.is_jammed
            series.take_forecast(message)
            if series.is_jammed != was_jammed:
                self.archive.add_event(series.number, message, now, *_jam_event(series))
        elif message["kind"] == "detector" and is_newest_of_its_kind:
            series.take_notice(message)
        return True

    def _take_status(self, status: Message, now: float) -> bool:
        name, boot = status["box"], status["boot_id"]
        if name not in self.boxes and len(self.boxes) >= MAX_BOXES:
            raise SkippedError("past_limit")
        boots = self.boxes.get(name, {}).get("boots", [])
        if boot in boots[:-1] and not status["online"]:  # the last will of an earlier start
            return False
        for entry in status["series"]:
            series = self._touch(entry["series"], now)
            if "detector" in entry:
                series.box, series.timezone, series.problems = name, entry["timezone"], entry["problems"]
                series.batch_s, series.sections = entry["batch_s"], entry["sections"]
                series.detector = entry["detector"] if entry["seq"] >= series.seq else series.detector
                if entry["regime_since"]:
                    series.regime = series.regime or "a lasting change since its bundle was built"
                elif entry["seq"] >= series.seq:
                    series.regime = ""
            series.box = series.box or name
        served = {entry["series"] for entry in status["series"]}
        for key, series in self.series.items() if status["online"] and served else ():
            if series.box == name and key not in served:
                series.box, series.problems = "", []
                self._changed.add(key)
        boots = [*(each for each in boots[-_BOOTS_KEPT:] if each != boot), boot]
        self.boxes[name] = status | {"series": len(served), "boots": boots, "heard_at": now}
        self.archive.put("box", name, self.boxes[name])
        for former in status["former_names"]:
            if not self.boxes.get(former, status)["online"] and former != name:
                self.remove_box(former)
        return True

    def remove_box(self, name: str) -> None:
        self.boxes.pop(name, None)
        self.archive.forget("box", name)

    def expire(self, name: SeriesId, before: float) -> None:
        """Drop a series' old messages, and the series too if nothing has named it since."""
        series = self.series[name]
        self.archive.prune(series.number, before)
        if series.heard_at < before:
            del self.series[name]
            for kind in ("series", "day"):
                self.archive.forget(kind, series.number)
