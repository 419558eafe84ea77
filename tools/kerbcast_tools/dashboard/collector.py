"""From the broker to the board. A message is acknowledged only once it is on disk."""

import logging
import queue
import sqlite3
import threading
import time
from collections import Counter
from urllib.parse import unquote

from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.mqtt.connection import Connection, Subscription
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.events import SESSION_S, Down, Event, Received, Up, short_session
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.dashboard.alerts import Alerts
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.fleet import Viewing
from kerbcast_tools.dashboard.incoming import MAX_BYTES, SkippedError, filters, read_message
from kerbcast_tools.fleet.retiring import notice_topic

_BATCH = 500
_EXPIRED_AT_ONCE, _SCORED_AT_ONCE = 20, 5  # series
_ROUND_S_A_SERIES = 0.5  # scoring one takes about a hundredth of that
_CONNECTING_S = 2  # that a box may run for before it publishes its status
_NO_RETAINED = (
    "The broker gave the dashboard no retained messages, as RabbitMQ and AWS IoT do not, so a box or series that has "
    "been silent since the dashboard connected is not shown."
)
log = logging.getLogger("kerbcast")


class Collector:
    """Runs in its own thread for the length of a ``with`` block."""

    def __init__(self, endpoint: Endpoint, topics: Topics, board: Board, viewing: Viewing, alerts: Alerts) -> None:
        self._topics, self._board, self._viewing, self._alerts = topics, board, viewing, alerts
        self._events: queue.Queue[Event] = queue.Queue(2 * _BATCH)
        session = endpoint.client_id or board.archive.get("session", "")
        wanted = [*map(Subscription, filters(topics)), Subscription(notice_topic(topics, None), optional=True)]
        self._connection = Connection("page", endpoint, wanted, self._deliver, session)
        self._stopping, self._thread = threading.Event(), threading.Thread(target=self._work, daemon=True)
        self._to_expire, self._expire_at = list[SeriesId](), 0.0
        self._to_score, self._score_at = list[SeriesId](), 0.0
        self._fresh_since: float | None = None  # when the session began, if the broker had none to resume
        self._has_seen_retained = False

    def __enter__(self) -> None:
        self._board.connected_at = time.time()
        self._connection.start()
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(5)
        self._connection.stop()
        self._alerts.stop()

    def _deliver(self, event: Event) -> None:
        self._events.put(
            event._replace(payload=event.payload[: MAX_BYTES + 1]) if isinstance(event, Received) else event
        )

    def _next_batch(self) -> list[Event]:
        try:
            batch = [self._events.get(timeout=0.2)]
        except queue.Empty:
            return []
        while len(batch) < _BATCH and not self._events.empty():
            batch.append(self._events.get())
        return batch

    def _work(self) -> None:
        while not self._stopping.is_set():
            batch = self._next_batch()
            while not self._save(batch):
                if self._stopping.wait(2):
                    return
            for event in batch:
                if isinstance(event, Received):
                    event.acknowledge()

    def _save(self, batch: list[Event]) -> bool:
        board = self._board
        with board.lock:
            try:
                if "history" in board.trouble:
                    board.archive.db.rollback()
                    board.load()
                outcomes = Counter(filter(None, map(self._take, batch)))
                if len(batch) < _BATCH:
                    self._score()
                self._expire()
                self._alerts.decide()
                board.commit()
                self._alerts.hand_over()
            except Exception as error:  # whatever it is, the page must say so rather than stand still
                cause = str(error) if isinstance(error, sqlite3.Error) else f"internal error: {error!r}"
                self._report(
                    "history", f"{board.archive.path} cannot be written ({cause}); messages wait at the broker"
                )
                return False
            board.counts += outcomes
            self._report("history", "")
        return True

    def _report(self, subject: str, text: str) -> None:
        trouble = self._board.trouble
        if text and trouble.get(subject) != text:
            trouble[subject] = text
            log.warning("%s", text)
        elif not text:
            trouble.pop(subject, None)

    def _take(self, event: Event) -> str:
        """What became of it, if it is a message."""
        if isinstance(event, Up | Down):
            self._report("broker", event.problem if isinstance(event, Up) else f"no link to the broker: {event.error}")
            self._note_connection(event)
        if not isinstance(event, Received):
            return ""
        if not event.payload:  # clearing its retained status also retires a box
            if event.topic.endswith("/status"):
                self._board.retire_box(unquote(event.topic.split("/")[-2]))
            return ""
        try:
            message = read_message(event.topic, event.payload, self._topics)
            if message["kind"] == "status":
                self._note_status(message["uptime_s"], event.retained)
            return "kept" if self._board.take(message, event.at or time.time(), event.retained) else "repeat"
        except SkippedError as error:
            return str(error)

    def _note_caveat(self, subject: str, text: str) -> None:
        if self._board.caveats.get(subject) != text:
            self._board.caveats[subject] = text
            log.warning("%s", text)

    def _note_connection(self, event: Up | Down) -> None:
        if isinstance(event, Down):  # retained messages can overtake the news that the next connection is up
            self._board.connected_at = time.time()
        else:
            self._fresh_since = None if event.resumed else time.monotonic()
            if event.limits.session_s < SESSION_S:
                self._note_caveat("session", f"The broker {short_session(event.limits)}.")

    def _note_status(self, uptime_s: float, retained: bool) -> None:
        """A box that was running before this session began had a retained status, which should have come first."""
        self._has_seen_retained |= retained
        was_running = self._fresh_since is not None and uptime_s > time.monotonic() - self._fresh_since + _CONNECTING_S
        if was_running and not self._has_seen_retained:
            self._note_caveat("retained", _NO_RETAINED)

    def _score(self) -> None:
        """Each series that has news, a few at a time. A larger fleet waits longer between rounds."""
        board = self._board
        if not self._to_score and time.monotonic() >= self._score_at:
            self._to_score = [name for name, series in board.kept.items() if series.unscored_from is not None]
            self._score_at = time.monotonic() + _ROUND_S_A_SERIES * len(self._to_score)
        for name in board.kept.keys() & self._to_score[-_SCORED_AT_ONCE:]:
            board.score(name, self._viewing.timezone)
        del self._to_score[-_SCORED_AT_ONCE:]

    def _expire(self) -> None:
        """Every series once an hour, a few at a time."""
        if not self._to_expire and time.monotonic() >= self._expire_at:
            self._to_expire, self._expire_at = list(self._board.kept), time.monotonic() + HOUR_S
        for name in self._to_expire[-_EXPIRED_AT_ONCE:]:
            if name in self._board.kept:
                self._board.score(name, self._viewing.timezone)
                self._board.expire(name, time.time() - self._viewing.keep_days * DAY_S, time.time())
        del self._to_expire[-_EXPIRED_AT_ONCE:]
