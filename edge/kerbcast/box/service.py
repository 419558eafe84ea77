"""The work loop. One thread owns the forecasters and the store: it takes events, commits, acknowledges, publishes."""

import os
import queue
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from kerbcast.box import home_assistant, operating_system
from kerbcast.box.brokers import UPLINK, Brokers
from kerbcast.box.catching_up import CatchingUp
from kerbcast.box.config.settings import Config
from kerbcast.box.faults import Faults, PollerWatch, Refusals, log
from kerbcast.box.local_socket import Json, LocalServer
from kerbcast.box.readings import Readings
from kerbcast.box.sender import OutboxSender
from kerbcast.box.served import ServedSeries
from kerbcast.box.state.side_files import IdentityFile, IdKey
from kerbcast.box.status import Schedule, describe_series, outbox_state, outlived_bundles
from kerbcast.box.updates.receiver import UpdateReceiver
from kerbcast.compiler import extension, registry
from kerbcast.errors import KerbcastError, ReadingError
from kerbcast.forecaster.output.messages import MESSAGE_VERSION
from kerbcast.mqtt import orders
from kerbcast.mqtt.events import Answered, Down, Inbox, Item, Received, Subscribed, Up
from kerbcast.series import SeriesId, printable
from kerbcast.version import __version__

_BATCH = 64
_TICK_S = 0.25  # between rounds of housekeeping
_IDLE_S = 2.0  # the same, while nothing happens
_FAREWELL_S = 3.0
_SERIES_FAULTS = 20  # listed among the box's own; each series' entry has its own too


class Service:
    """``kerbcast run``: serves every bundle of a configuration until it is signalled to stop.

    ``clock`` only measures how long a detector has been quiet. ``reread`` gives the configuration again, on SIGHUP.
    """

    def __init__(
        self, config: Config, clock: Callable[[], float] = time.monotonic, reread: Callable[[], Config] | None = None
    ) -> None:
        self._config, self._clock, self._reread = config, clock, reread
        self.inbox = Inbox()
        self._faults, self._refusals = Faults(), Refusals()
        self._started_at = time.monotonic()
        self._schedule = Schedule(config.status_every_s)
        self._overflowed = (0, 0.0)  # how many, as of when the count last rose
        self._stopping = False

    def run(self) -> None:
        config = self._config
        with ExitStack() as stack:
            stack.callback(LocalServer(config.state, lambda _: self._on_work_loop(self.status)).close)
            self._served = ServedSeries(config.state, config.bundles, config.topics, config.max_messages, self._faults)
            self._store, self._journal = self._served.store, self._served.journal
            stack.callback(self._store.close)
            self._open()
            stack.callback(LocalServer(config.state, self._give_command, commands=True).close)
            stack.callback(self._brokers.stop)
            stack.callback(self.inbox.close)
            self._brokers.start()
            log.info("serving %d series with %s kernels", len(self._journal.forecasters), extension.backend())
            operating_system.notify("READY=1")
            self._work()
            self._say_farewell()

    def _open(self) -> None:
        config, journal, faults = self._config, self._journal, self._faults
        journal.prefer(config.preferences)
        legacy, new = self._store.version == 1, self._served.load()
        if not new and not config.trusted_keys:  # with a key, a series can be added from the office
            raise KerbcastError(
                f"{config.bundles} holds no usable bundle (*.kcb); add one, or a trusted key to deploy by"
            )
        self._remembered = IdentityFile(config.state, faults)
        self._remembered.identity.bundles = str(config.bundles.resolve())
        self._heading = {"kind": "status", "schema": MESSAGE_VERSION, "box": config.box, "boot_id": os.urandom(8).hex()}
        self._heading |= {"state_id": self._remembered.identity.state_id, "update_format": orders.VERSION}
        self._readings = readings = Readings(config, journal, self._refusals, self._clock, IdKey(config.state))
        readings.series_changed()
        series, topics = journal.forecasters.keys(), readings.topics
        self._brokers = Brokers(config, self._remembered, self._heading, series, topics, legacy, self.inbox.put, faults)
        self._sender = OutboxSender(self._store, config.messages_per_s, faults)
        self._catching_up, self._poller = CatchingUp(self._brokers, journal), PollerWatch(time.monotonic())
        self._sender.may_publish, self._sender.is_given_up = self._catching_up.may_publish, self._is_given_up
        self._announcer = home_assistant.Announcer(config.state, self._store.post, journal.commit, faults)
        folder, installed = config.state / "downloads", self._served.installed
        self._updates = UpdateReceiver(
            config.box, folder, journal, installed, self._refusals, self._store.post, self._order_obeyed
        )
        self._updates.topics, self._updates.keys = self._brokers.topics, config.trusted_keys
        self._series_changed(new)
        self._updates.resume()

    def _is_given_up(self, topic: str) -> bool:
        topics = self._config.topics
        served = tuple(topics.output(series, "") for series in self._journal.forecasters)
        return topic.startswith(f"{topics.prefix}/stations/") and not topic.startswith(served)

    def _order_obeyed(self, series: SeriesId, added_or_removed: bool) -> None:
        if added_or_removed or self._faults.has_any("bundle"):  # the order may have mended one
            self._load_bundles()
        else:
            self._readings.series_changed()
            self._brokers.configure(self._config)  # a route's new bundle may have other stations
            self._announce()

    def _load_bundles(self) -> None:
        try:
            new = self._served.load()
            self._faults.clear("bundle folder")
        except KerbcastError as error:
            new = []
            self._faults.report("bundle folder", str(error))
        self._series_changed(new)

    def _series_changed(self, new: list[SeriesId]) -> None:
        for series in new:
            self._catching_up.check_seq_of(series)
        self._readings.series_changed()
        self._brokers.configure(self._config)
        self._announce()
        self._journal.commit()
        operating_system.give_back_heap()

    def _announce(self, again: bool = False) -> None:
        """To Home Assistant, if that is set; and otherwise withdraw what was announced."""
        prefix, brokers = self._config.home_assistant, self._brokers
        shown = self._journal.forecasters.values() if prefix else ()
        self._announcer.announce(
            home_assistant.announcements(prefix, shown, brokers.topics, brokers.status_topic), again
        )

    def _reload(self) -> None:
        """Apply the TOML file, as far as that can be done while running, and read the bundle folder again."""
        old = self._config
        try:
            new = self._reread() if self._reread else old
        except KerbcastError as error:
            self._faults.replace_all("settings", [f"{error}; the settings from before stay in force"])
        else:
            stuck = [key for key, value in old.fixed.items() if new.fixed[key] != value]
            self._faults.replace_all(
                "settings", [f"the change to {key} needs a restart of the service" for key in stuck]
            )
            kept = {key: getattr(old, key) for key in ("box", "state", "topics", "broker", "uplink", "trees", "fixed")}
            config = self._config = self._readings.config = replace(new, **kept)
            self._store.max_messages, self._sender.rate = config.max_messages, config.messages_per_s
            self._updates.keys, self._schedule.every_s = config.trusted_keys, config.status_every_s
            self._served.installed.folder = config.bundles
            self._journal.prefer(config.preferences)
            self._remembered.identity.bundles = str(config.bundles.resolve())
        self._load_bundles()

    def _work(self) -> None:
        journal, next_tick, last_event = self._journal, 0.0, time.monotonic()
        while not self._stopping:
            items = self.inbox.take(self._patience_s(time.monotonic() - last_event), _BATCH)
            for item in items:
                self._handle(item)
            now = time.monotonic()
            last_event = now if items else last_event
            if now >= next_tick and len(items) < _BATCH:  # a detector is not quiet while its readings wait in the inbox
                self._readings.check_timers()
            self._catching_up.advance(now)
            if journal.has_deferred_work and not items:
                journal.do_deferred_work()
            if journal.failed:
                self._served.start_failed_again()
            journal.commit()
            for item in items:
                if isinstance(item, Received):
                    item.acknowledge()
            self._send(now)
            self._updates.ask_for_pieces(now)
            if now >= next_tick:
                next_tick = now + _TICK_S
                self._brokers.expire_faults(now)
                if self._sender.idle and not self._updates.waiting:
                    self._brokers.renew_will(now)
                self._publish_status(now)
                operating_system.notify("WATCHDOG=1")
                journal.do_overdue_work()

    def _send(self, now: float) -> None:
        if not self._catching_up.holds_outbox:
            self._sender.send(now)

    def _patience_s(self, quiet_s: float) -> float:
        """How long to wait for an event. Deferred learning is delayed while publishes await their acknowledgement."""
        if self._journal.has_deferred_work:
            return 0 if self._sender.idle else 0.002
        if self._sender.paced or self._catching_up.busy:
            return 0.02
        return _TICK_S if quiet_s < _IDLE_S else _IDLE_S

    def _handle(self, item: Item) -> None:
        if isinstance(item, Received):
            try:
                self._receive(item)
            except Exception as error:  # left unacknowledged, the message would stop the box again at every start
                self._refusals.add(item.topic, ReadingError(f"internal error: {error!r}", "internal"))
                self._faults.report("internal", f"a message caused an internal error ({type(error).__name__})")
        elif isinstance(item, Answered):
            if topic := self._sender.answered(item, time.monotonic()):
                self._catching_up.note_published(topic)
            self._brokers.answered(item)
        elif isinstance(item, Subscribed):
            self._catching_up.answered(item, time.monotonic())
        elif isinstance(item, Up | Down):
            self._connection_changed(item)
        elif callable(item):
            item()
        elif item == signal.SIGHUP:
            self._reload()
        else:
            self._stopping = True

    def _receive(self, event: Received) -> None:
        config, now = self._config, time.monotonic()
        if event.role == UPLINK and (
            self._readings.take_for_routes(event)
            or self._catching_up.take(event, now)
            or self._updates.take(event)
            or self._brokers.take(event, now)
        ):
            return
        if config.controllers and event.topic == config.topics.poller(config.box):
            self._poller.take(event.payload, now)
        elif config.home_assistant and event.topic == home_assistant.birth_topic(config.home_assistant):
            self._announce(again=event.payload == b"online" and not event.retained)
        elif event.payload:  # an empty one only clears what is retained
            self._readings.take(event)

    def _connection_changed(self, event: Up | Down) -> None:
        now, up = time.monotonic(), event if isinstance(event, Up) else None
        if event.role == UPLINK:
            self._updates.topics = self._brokers.topics
            self._sender.connected(up, now)
            self._catching_up.connected(up, now)
            self._updates.connected(up)
            self._announce(again=up is not None and not up.resumed)  # a broker that lost the session may have lost them
        self._brokers.changed(event, now)
        if up:
            self._schedule.reset()
            self._publish_status(now)

    def _on_work_loop(self, function: Callable[[], Json]) -> Json | None:
        """Called on a local socket's thread."""
        replies: queue.SimpleQueue[Json] = queue.SimpleQueue()
        self.inbox.signal(lambda: replies.put(function()))
        try:
            return replies.get(timeout=8)
        except queue.Empty:
            return None

    def _give_command(self, request: Json) -> Json | None:
        def obey() -> Json:
            try:
                reply = self._served.command(request)
            except (KerbcastError, KeyError, TypeError, ValueError) as error:
                return {"error": str(error)}
            if request["command"] == "reset":
                self._readings.restart(SeriesId(*request["series"]))
            return reply

        return self._on_work_loop(obey)

    def _fault_list(self) -> list[str]:
        forecasters, readings, now = self._journal.forecasters, self._readings, time.monotonic()
        if self.inbox.overflowed != self._overflowed[0]:
            self._overflowed = self.inbox.overflowed, now
        flood = ["messages at QoS 0 come faster than they can be served, and some were dropped; send at QoS 1"]
        of_series = [f"{series}: {problem}" for series in forecasters for problem in readings.problems_of(series)]
        found = [
            *self._faults.current.values(),
            *registry.faults,
            *flood * (self._overflowed[0] > 0 and now - self._overflowed[1] < self._config.status_every_s),
            *(self._poller.faults(now) if self._config.controllers else ()),
            *readings.problems(),
            *of_series[:_SERIES_FAULTS],
        ]
        if len(of_series) > _SERIES_FAULTS:
            found.append(f"and {len(of_series) - _SERIES_FAULTS} more problems, listed with their series")
        return list(map(printable, found))

    def _warnings(self) -> list[str]:
        of_poller = self._poller.warnings if self._config.controllers else []
        of_dates = outlived_bundles(self._journal.forecasters.values())
        of_links = [*self._brokers.warnings, *self._catching_up.warnings]
        return list(map(printable, [*of_links, *self._faults.recent_notes(), *of_poller, *of_dates]))

    def _refused(self) -> dict[str, int]:
        return dict(self._refusals.counts) | ({"rate": self.inbox.overflowed} if self.inbox.overflowed else {})

    def status(self) -> dict[str, Any]:
        faults, brokers, readings = self._fault_list(), self._brokers, self._readings
        return self._heading | {
            "online": not self._stopping,
            "ok": brokers.connected and not faults and not self._stopping,
            "version": __version__,
            "kernels": extension.backend(),
            "uptime_s": int(time.monotonic() - self._started_at),
            "connected": brokers.connected,
            "last_connection_error": brokers.last_error,
            "faults": faults,
            "warnings": self._warnings(),
            "former_names": self._remembered.identity.former_names,
            "outbox": {"depth": self._store.depth, "dropped": self._store.dropped, "limit": self._config.max_messages},
            "downloads": self._updates.waiting,
            "refused": self._refused(),
            "ignored": dict(+readings.ignored),
            "last_refusal": self._refusals.last or None,
            "series": [self._describe(series) for series in self._journal.forecasters],
        }

    def _describe(self, series: SeriesId) -> dict[str, Any]:
        forecaster, readings = self._journal.forecasters[series], self._readings
        with self._journal.catching_defects(series):
            return describe_series(forecaster, readings.problems_of(series), readings.batch_s(series))
        return series._asdict()

    def _publish_status(self, now: float) -> None:
        if self._brokers.uplink:
            series = [
                (forecaster.bundle_id, forecaster.publisher.state) for forecaster in self._journal.forecasters.values()
            ]
            troubles = self._fault_list(), self._warnings(), self._refused(), self._store.dropped
            outbox = outbox_state(self._store.depth, self._config.max_messages, len(series))
            news = (series, troubles, self._brokers.connected, outbox)
            if self._schedule.is_due(news, now):
                self._brokers.publish_status(self.status())

    def _say_farewell(self) -> None:
        """Finish what is on its way, briefly. Readings that come now are left unacknowledged, with the broker."""
        operating_system.notify("STOPPING=1")
        self._journal.post_day_curves()
        self._journal.commit()
        self._finish_sending(lambda _: self._sender.idle, _FAREWELL_S)
        self._journal.commit(everything=True)
        if (mid := self._brokers.publish_status(self.status())) is not None:
            self._finish_sending(lambda answered: mid in answered, 1.0)
        log.info("stopped")

    def _finish_sending(self, is_done: Callable[[set[int]], bool], seconds: float) -> None:
        deadline, answered = time.monotonic() + seconds, set[int]()
        while not is_done(answered) and (now := time.monotonic()) < deadline:
            for item in self.inbox.take(0.02, _BATCH):
                if isinstance(item, Answered):
                    self._sender.answered(item, now)
                    answered.add(item.mid)
                elif isinstance(item, Down):
                    self._connection_changed(item)
            self._send(now)
