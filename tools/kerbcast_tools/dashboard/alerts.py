"""Deciding what to tell people, and keeping each alert until its target has taken it.

An alert is saved in the same commit as the message that caused it, with the fact that it was raised. So a restart
neither repeats one nor loses one. ``alert_targets.py`` does the sending.
"""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import msgspec

from kerbcast.clock import HOUR_S
from kerbcast.errors import UsageError
from kerbcast_tools.dashboard.alert_targets import EQUIPMENT, INCIDENTS, Alert, Courier, Target
from kerbcast_tools.dashboard.archive import as_json
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import is_current
from kerbcast_tools.dashboard.fleet import Viewing, box_problems, series_problems
from kerbcast_tools.dashboard.incident_views import in_words, page_of
from kerbcast_tools.dashboard.incidents import Incident
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.phrases import local

BEGAN, BLOCKED, ENDED = "began", "blocked", "ended"
"""What can be told of an incident, each once. The archive keeps these words."""
LASTING_S = 15 * 60
"""How long an equipment problem must last before anyone is told, unless the dashboard is given another time."""
_NEEDS_SOMEONE = ("offline", "fault", "stale", "outbox")  # kinds of problem; the others can wait for a look at the page
_MENDED_S = HOUR_S  # a problem that comes back sooner than this is the same one, and is not told again
_REVIEW_EVERY_S = 30  # looking at a large fleet's problems holds up its messages
_MOST_LISTED = 20  # problems in one message
_TOLD = "told"  # the kind under which the archive keeps the problems that have been told


@dataclass(frozen=True)
class Alerting:
    """Whom to tell, and how."""

    targets: tuple[Target, ...] = ()
    address: str = ""  # of the dashboard, as the people who get its alerts reach it; it ends with a slash
    lasting_s: int = LASTING_S


class Alerts:
    """Runs on the collector's thread, which holds the board's lock. Call ``decide`` before each commit."""

    def __init__(self, board: Board, viewing: Viewing, alerting: Alerting) -> None:
        self._board, self._viewing, self._alerting = board, viewing, alerting
        self._couriers = {target.key: Courier(target) for target in alerting.targets}
        self._handed_over = 0  # the number of the last alert that a courier was given
        self._finished: list[int] = []  # those that couriers are done with, until that has been committed
        self._first_seen: dict[str, float] = {}  # each problem that is going on. After a restart it must last again.
        self._review_at = self._quiet_until = 0.0
        if self._couriers:
            board.on_incident = self._tell_of_incident

    def _raise(self, subject: str, alert: Alert) -> None:
        rows = [
            (each.key, int(time.time()), as_json(alert)) for each in self._alerting.targets if subject in each.subjects
        ]
        self._board.archive.db.executemany("INSERT INTO alerts (target, made, body) VALUES (?, ?, ?)", rows)

    def _tell_of_incident(self, incident: Incident, route: Series, now: float) -> None:
        """A forecast that is not of the present raises no alarm. But whoever was alarmed is told of the end."""
        if incident.ended is not None:
            news = [ENDED] if BEGAN in incident.told else []
        elif is_current(route, self._board, now):
            news = [BEGAN, BLOCKED] if incident.is_blocked else [BEGAN]
        else:
            news = []
        if not (news := [each for each in news if each not in incident.told]):
            return
        incident.told += news
        self._board.incidents.save(incident)
        headline, details = in_words(incident, self._viewing.network)
        lines = details, self._when(incident), self._alerting.address + page_of(incident)
        tone = "success" if ENDED in news else "failure" if BLOCKED in news else "warning"
        self._raise(INCIDENTS, Alert(headline, "\n".join([f"{headline}.", *lines]), tone))

    def _when(self, incident: Incident) -> str:
        zone = incident.timezone or self._viewing.timezone
        since, until = (
            f"{_local(each, zone):%H:%M}" for each in (incident.since, incident.ended or incident.seen_until)
        )
        began = f"It began at about {since} {_local(incident.since, zone):%Z}"
        return f"{began}, and was over by {until}." if incident.ended else f"{began}. This is how it stood at {until}."

    def _problems(self, now: float) -> Iterator[tuple[str, str]]:
        """Each has a key that stays the same while it lasts, and its words.

        One cause gives one problem: a box that is offline speaks for its series, and a dashboard that hears nothing for
        all. The stations of a route with an incident are left out, as a queue or a shut road upsets their detectors.
        """
        board, network = self._board, self._viewing.network
        if "broker" in board.trouble:
            yield "dashboard", f"The dashboard can see no incident and no box: {board.trouble['broker']}"
            return
        for name, status in board.boxes.items():
            for kind, text in box_problems(status, now, self._viewing):
                if kind in _NEEDS_SOMEONE:
                    yield f"{kind} box {name}", f"Box {name}: {text}"
        for series in (each for each in board.series.values() if each.station not in board.incidents.stations):
            for kind, text in series_problems(series, board, now, self._viewing):
                if kind in _NEEDS_SOMEONE and kind != "offline":
                    name = f"{network.place_of(series.station).name}, {series.variable.replace('_', ' ')}"
                    yield f"series {series.name.path}", f"{name}: {text}"

    def _review_equipment(self, now: float) -> None:
        archive, lasting_s = self._board.archive, self._alerting.lasting_s
        problems: dict[str, str] = {}
        for key, text in self._problems(now):
            problems.setdefault(key, text)
        self._first_seen = {key: self._first_seen.get(key, now) for key in problems}
        # Each problem that has been told, and since when it has been gone, if it has.
        before: dict[str, float | None] = archive.get(_TOLD, "") or {}
        is_blind = "dashboard" in problems
        gone_since = {key: None if key in problems or is_blind else since or now for key, since in before.items()}
        told = {key: since for key, since in gone_since.items() if since is None or now - since < _MENDED_S}
        lasted_s = {key: now - since for key, since in self._first_seen.items() if key not in told}
        if max(lasted_s.values(), default=-1) >= lasting_s and now >= self._quiet_until:
            # Those that began a little later go in the same message, and the next waits, so that many become one.
            due = [key for key, seconds in lasted_s.items() if seconds >= lasting_s / 2]
            self._raise(EQUIPMENT, self._of_problems([problems[key] for key in due]))
            told |= dict.fromkeys(due)
            self._quiet_until = now + lasting_s
        if told != before:
            archive.put(_TOLD, "", told)

    def _of_problems(self, problems: list[str]) -> Alert:
        lines = problems[:_MOST_LISTED]
        if len(problems) > len(lines):
            lines.append(f"There are {len(problems) - len(lines):,} more.")
        title = "1 equipment problem" if len(problems) == 1 else f"{len(problems):,} equipment problems"
        return Alert(title, "\n".join([*lines, f"{self._alerting.address}equipment"]), "warning")

    def decide(self) -> None:
        """Raise the alerts that are due by the clock, and forget those that have been sent."""
        now = time.time()
        if now >= self._review_at and any(EQUIPMENT in each.subjects for each in self._alerting.targets):
            self._review_at = now + min(_REVIEW_EVERY_S, self._alerting.lasting_s / 4)
            self._review_equipment(now)
        self._forget_finished()
        self._board.alert_faults = [courier.fault for courier in self._couriers.values() if courier.fault]

    def _forget_finished(self) -> None:
        self._finished += [number for courier in self._couriers.values() for number in courier.take_finished()]
        if self._finished:
            rows = [(number,) for number in self._finished]
            self._board.archive.db.executemany("DELETE FROM alerts WHERE number = ?", rows)

    def hand_over(self) -> None:
        """After a commit: give the couriers what has been saved since the last. A target that has gone gets nothing."""
        self._finished = []
        query = "SELECT number, target, made, body FROM alerts WHERE number > ? ORDER BY number"
        for number, target, made, body in self._board.archive.db.execute(query, (self._handed_over,)).fetchall():
            self._handed_over = number
            if courier := self._couriers.get(target):
                courier.add(number, made, Alert(*msgspec.json.decode(body)))
            else:
                self._finished.append(number)

    def stop(self) -> None:
        """Wait for the alerts that are on their way, so that the next start does not send them again."""
        for courier in self._couriers.values():
            courier.stop()
        for courier in self._couriers.values():
            courier.join()
        with self._board.lock, suppress(sqlite3.Error):
            self._board.archive.db.rollback()  # whatever a failed batch has left
            self._forget_finished()
            self._board.archive.db.commit()


def _local(time: int, zone: str) -> datetime:
    """A box may name a zone that this machine does not know."""
    try:
        return local(time, zone)
    except UsageError:
        return local(time, "UTC")
