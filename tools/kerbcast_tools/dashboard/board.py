"""The latest of every box and series. It is held in memory, and saved in the same commit as the messages."""

import threading
from collections import Counter
from collections.abc import Callable

from kerbcast.clock import DAY_S
from kerbcast.forecaster.output.messages import Message
from kerbcast.series import SeriesId
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.incidents import Incident, Incidents
from kerbcast_tools.dashboard.incoming import SkippedError
from kerbcast_tools.dashboard.scores import TREND, score_days
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.fleet.retiring import RETIRED

MAX_SERIES, MAX_BOXES = 20_000, 10_000
_BOOTS_KEPT = 8


def _history_of(status: Message, before: Message, now: float) -> Message:
    """When a box was heard, and when it last dropped messages. Its status has only a count for its whole life.

    The broker gives an offline box's last will again at each connection, which must not make its outage any shorter.
    """
    is_same_outage = not status["online"] and before.get("online") is False and before["boot_id"] == status["boot_id"]
    history = {"heard_at": before["heard_at"] if is_same_outage else now}
    history |= {key: before.get(key, 0) for key in ("dropped_at", "dropped_lately", "dropped")}
    if status["has_outbox"]:  # which a last will has not
        more = status["dropped"] - before.get("dropped", status["dropped"])
        is_same_spell = now - history["dropped_at"] < DAY_S
        history["dropped"] = status["dropped"]
        if more > 0:
            history |= {"dropped_at": now, "dropped_lately": more + (history["dropped_lately"] if is_same_spell else 0)}
    return history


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
        self.connected_at = 0.0
        """When the dashboard last began to connect to its broker."""
        self.alert_faults: list[str] = []
        """Why alerts are not reaching their targets."""
        self.on_incident: Callable[[Incident, Series, float], None] = lambda *_: None
        """Told of each incident that a route's forecast lists or ends, with the route and the time of its arrival."""
        self.load()

    def load(self) -> None:
        """Return to what was last committed."""
        self.kept = {series.name: series for series in (Series(**each) for each in self.archive.every("series"))}
        """Every series whose history is kept. ``series`` leaves out those that are retired."""
        self.series = {name: series for name, series in self.kept.items() if not series.is_retired}
        self.boxes: dict[str, Message] = {each["box"]: each for each in self.archive.every("box")}
        self.incidents = Incidents(self.archive)
        self._changed: set[SeriesId] = set()
        self._last_number = max((each.number for each in self.kept.values()), default=0)

    def commit(self) -> None:
        for name in self._changed & self.kept.keys():
            self.archive.put("series", self.kept[name].number, vars(self.kept[name]))
        self.archive.db.commit()
        self._changed.clear()

    def _touch(self, name: SeriesId, now: float) -> Series:
        if name not in self.kept:
            if len(self.kept) >= MAX_SERIES:
                raise SkippedError("past_limit")
            self._last_number += 1
            self.kept[name] = self.series[name] = Series(self._last_number, *name)
        self._changed.add(name)
        self.kept[name].heard_at = now
        return self.kept[name]

    def _bring_back(self, series: Series) -> None:
        """A series that was retired, or dropped by its box, has something new to say."""
        series.is_retired = series.was_dropped = False
        self.series[series.name] = series

    def take(self, message: Message, now: float, retained: bool = False) -> bool:
        """False if it is a repeat. A ``retained`` message may have been published long ago."""
        if message["kind"] == "status":
            return self._take_status(message, now)
        if message["kind"] == RETIRED:
            return self._take_retirement(message)
        series, seq = self._touch(message["series"], now), message["seq"]
        if not self.archive.add(series.number, message, now, was_overtaken=seq < series.seq):
            return False
        self._bring_back(series)
        if message["kind"] != "day":
            series.note_change(min(message[key] for key in ("origin", "since") if key in message))
        is_newest_of_its_kind = series.take_seq(message, now, retained)
        if message["kind"] == "forecast" and is_newest_of_its_kind:
            series.unit, series.interval_s = message["unit"], message["interval_s"]
            series.fresh_at = min(now, message["origin"] + series.interval_s) if retained else now
            if event := series.take_forecast(message, series.station in self.incidents.stations):
                self.archive.add_event(series.number, message, now, *event)
            if "route" in message:
                self.archive.add_road(series.station, message, now)
                for incident in self.incidents.follow(series):
                    self.on_incident(incident, series, now)
        elif message["kind"] == "detector" and is_newest_of_its_kind:
            series.take_notice(message)
        return True

    def _take_retirement(self, notice: Message) -> bool:
        """A notice stays on the broker, so each is obeyed once, and not at all if its subject has since come back."""
        subject = notice.get("box") or notice["series"].path
        if self.archive.get(RETIRED, subject) == notice["id"]:
            return False
        self.archive.put(RETIRED, subject, notice["id"])
        if "box" in notice:
            status = self.boxes.get(subject, {})
            has_come_back = status.get("heard_at", 0) >= self.connected_at and status.get("online")
            if not (has_come_back and notice["boot_id"] not in ("", status["boot_id"])):
                self.retire_box(subject)
        elif (series := self.series.get(notice["series"])) and not 0 < notice["seq"] < series.seq:
            self._retire(series)
        return True

    def _retire(self, series: Series) -> None:
        series.is_retired, series.box = True, ""
        if series.is_route:
            self.incidents.give_up(series.station)
        self._changed.add(self.series.pop(series.name).name)

    def _take_status(self, status: Message, now: float) -> bool:
        name, boot = status["box"], status["boot_id"]
        if name not in self.boxes and len(self.boxes) >= MAX_BOXES:
            raise SkippedError("past_limit")
        before = self.boxes.get(name, {})
        boots = before.get("boots", [])
        if boot in boots[:-1] and not status["online"]:  # the last will of an earlier start
            return False
        for entry in status["series"]:
            series = self._touch(entry["series"], now)
            if "detector" in entry and status["online"]:
                self._bring_back(series)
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
                series.box, series.problems, series.was_dropped = "", [], True
                self._changed.add(key)
        boots = [*(each for each in boots[-_BOOTS_KEPT:] if each != boot), boot]
        self.boxes[name] = status | {"series": len(served), "boots": boots} | _history_of(status, before, now)
        self.archive.put("box", name, self.boxes[name])
        for former in status["former_names"]:
            if not self.boxes.get(former, status)["online"] and former != name:
                self.retire_box(former)
        return True

    def retire_box(self, name: str) -> None:
        """Its series go with it, unless another box has taken them over."""
        for series in [series for series in self.series.values() if series.box == name]:
            self._retire(series)
        self.boxes.pop(name, None)
        self.archive.forget("box", name)

    def score(self, name: SeriesId, timezone: str) -> None:
        """Bring a series' scores up to date. ``timezone`` is for one whose box has given none."""
        if (series := self.kept[name]).unscored_from is not None:
            score_days(self.archive, series, series.unscored_from, series.timezone or timezone)
            series.unscored_from = None
            self._changed.add(name)

    def expire(self, name: SeriesId, before: float, now: float) -> None:
        """Drop a series' old messages. If nothing has named it since, it is shown no more, but can be downloaded."""
        series = self.kept[name]
        self.archive.prune(series.number, before, now)
        if series.is_route:
            self.archive.prune_roads(series.station, before)
        if series.heard_at < before:
            if name in self.series:
                self._retire(series)
            self.archive.forget("day", series.number)
            if not self.archive.has_more_of(series.number):
                del self.kept[name]
                self.archive.db.execute("DELETE FROM days WHERE series = ?", (series.number,))
                for kind in ("series", TREND):
                    self.archive.forget(kind, series.number)
