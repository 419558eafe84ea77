"""The work loop. One thread owns the forecasters and the store: it takes events, commits, acknowledges, publishes."""

import os
import queue
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from paho.mqtt.client import topic_matches_sub

from kerbcast.box import systemd
from kerbcast.box.config.settings import Config
from kerbcast.box.faults import Faults, Refusals, log
from kerbcast.box.mqtt.connection import Answered, Connection, Down, Event, Received, Up
from kerbcast.box.mqtt.inbox import Inbox
from kerbcast.box.mqtt.sender import OutboxSender
from kerbcast.box.routing import serve
from kerbcast.box.state.journal import Journal
from kerbcast.box.state.seq_marks import SeqMarks
from kerbcast.box.state.store import Store
from kerbcast.box.status import Schedule, StatusServer, describe_series
from kerbcast.box.updates.installed import InstalledBundles
from kerbcast.box.updates.orders import request_id, unseal
from kerbcast.compiler import extension, registry
from kerbcast.errors import BundleError, KerbcastError, ReadingError
from kerbcast.forecaster.health import FAULTS
from kerbcast.forecaster.reading import parse_reading
from kerbcast.forecaster.series_forecaster import MESSAGE_VERSION, encode
from kerbcast.series import SeriesId, encode_name, printable
from kerbcast.version import __version__

_BATCH = 64
_TICK_S = 0.25  # between rounds of housekeeping
_IDLE_S = 2.0  # the same, while nothing happens
_FAREWELL_S = 3.0
_ASK_STATUS = -1
_MAX_WILL_BYTES = 65_535


class Service:
    """``kerbcast run``: serves every bundle of a configuration until it is signalled to stop."""

    def __init__(self, config: Config, clock: Callable[[], float] = time.monotonic) -> None:
        """``clock`` only measures how long a detector has been silent; no date is ever taken from the box."""
        self._config, self._clock = config, clock
        self.inbox = Inbox()
        self._faults, self._refusals = Faults(), Refusals()
        self._heading = {"kind": "status", "schema": MESSAGE_VERSION, "box": config.box, "boot_id": os.urandom(8).hex()}
        self._started_at = time.monotonic()
        self._schedule = Schedule(config.status_every_s)
        self._replies: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._connected: dict[Connection, bool] = {}
        self._last_error: str | None = None
        self._silent_at: dict[SeriesId, float] = {}
        self._stopping = False

    def run(self) -> None:
        config = self._config
        with ExitStack() as stack:
            stack.callback(StatusServer(config.state, self._ask_status).close)
            self._store = Store(config.state, config.max_messages, self._faults)
            stack.callback(self._store.close)
            self._journal = Journal(
                self._store, SeqMarks(config.state, self._faults), config.topics.output, self._faults
            )
            self._sender = OutboxSender(self._store, config.messages_per_s, self._faults)
            self._installed = InstalledBundles(config.bundles, config.state, self._faults)
            self._load_bundles()
            if not self._journal.forecasters:
                raise KerbcastError(f"{config.bundles} holds no usable bundle (*.kcb)")
            for link in self._make_connections():
                self._connected[link] = False
                link.start()
                stack.callback(link.stop)
            log.info("serving %d series with %s kernels", len(self._journal.forecasters), extension.backend())
            systemd.notify("READY=1")
            self._work()
            self._say_farewell()

    def _make_connections(self) -> list[Connection]:
        config, topics = self._config, self._config.topics
        inputs = list(dict.fromkeys([topics.reading(None), *(source.topic for source in config.inputs)]))
        updates = [topics.update(config.box, None)]
        # The will replaces the retained status, so it lists the series: `deploy` finds an offline box by them.
        listed = [series._asdict() for series in self._journal.forecasters]
        farewell = self._heading | {"online": False, "ok": False}
        if len(text := encode(farewell | {"series": listed})) > _MAX_WILL_BYTES:
            text = encode(farewell)
        will = topics.status(config.box), text
        session = f"kerbcast-{encode_name(config.box)}"
        if config.uplink is None:
            self._uplink = Connection(config.broker, inputs + updates, self.inbox.put, session, will)
            return [self._uplink]
        self._uplink = Connection(config.uplink, updates, self.inbox.put, f"{session}-uplink", will)
        return [Connection(config.broker, inputs, self.inbox.put, session), self._uplink]

    def _load_bundles(self) -> None:
        journal = self._journal
        chosen = self._installed.survey(journal.forecasters)
        for series in journal.forecasters.keys() - chosen.keys():
            journal.retire(series)
        for series, forecaster in chosen.items():
            if (running := journal.forecasters.get(series)) is None:
                if not journal.adopt(forecaster):
                    journal.adopt_afresh(
                        self._installed.survey({k: m for k, m in chosen.items() if k != series})[series]
                    )
                self._heard_from(series)
            elif running is not forecaster:
                forecaster.restore(running.snapshot())
                journal.replace(forecaster)
                log.info("%s now runs bundle %s", series, forecaster.bundle_id)
            systemd.notify("WATCHDOG=1\nEXTEND_TIMEOUT_USEC=60000000")
        journal.commit()

    def _work(self) -> None:
        journal, sender, next_tick, last_event = self._journal, self._sender, 0.0, time.monotonic()
        while not self._stopping:
            events = self.inbox.take(self._patience_s(time.monotonic() - last_event), _BATCH)
            for event in events:
                self._handle(event)
            now = time.monotonic()
            last_event = now if events else last_event
            if now >= next_tick:
                self._check_silence()
            journal.commit()
            for event in events:
                if isinstance(event, Received):
                    event.acknowledge()
            sender.send(now)
            if now >= next_tick:
                next_tick = now + _TICK_S
                self._publish_status(now)
                systemd.notify("WATCHDOG=1")
                journal.snapshot_overdue()
            if journal.has_deferred_work and not events:
                journal.do_deferred_work()

    def _patience_s(self, quiet_s: float) -> float:
        """How long to wait for an event. Deferred learning is delayed while publishes await their acknowledgement."""
        if self._journal.has_deferred_work:
            return 0 if self._sender.idle else 0.002
        return 0.02 if self._sender.paced else _TICK_S if quiet_s < _IDLE_S else _IDLE_S

    def _handle(self, event: Event | int) -> None:
        if isinstance(event, Received):
            try:
                self._receive(event)
            except Exception as error:  # left unacknowledged, the message would stop the box again at every start
                self._refusals.add(event.topic, ReadingError(f"internal error: {error!r}", "internal"))
                self._faults.report("internal", f"a message caused an internal error ({type(error).__name__})")
        elif isinstance(event, Answered):
            self._sender.answered(event, time.monotonic())
        elif isinstance(event, Up | Down):
            self._connection_changed(event)
        elif event == _ASK_STATUS:
            self._replies.put(encode(self.status()))
        elif event == signal.SIGHUP:
            try:
                self._load_bundles()
            except KerbcastError as error:
                self._faults.report("bundle folder", str(error))
        else:
            self._stopping = True

    def _connection_changed(self, event: Up | Down) -> None:
        link, up = event.link, event if isinstance(event, Up) else None
        self._connected[link] = up is not None
        subject = "uplink" if link is self._uplink else "broker"
        if problem := event.problem if isinstance(event, Up) else event.error:
            self._last_error = problem
            self._faults.report(subject, problem)
        else:
            self._faults.clear(subject)
            log.info("connected to %s", link.endpoint)
        if link is self._uplink:
            self._sender.connected(up)
        if up:
            self._schedule.reset()
            self._publish_status(time.monotonic())

    def _receive(self, event: Received) -> None:
        config, topic = self._config, event.topic
        if not event.payload:  # how a retained message is cleared
            return
        if topic.startswith(config.topics.update(config.box, None).rstrip("+/") + "/"):
            self._update(event)
            return
        try:
            sources = [source for source in config.inputs if topic_matches_sub(source.topic, topic)]
            samples = [sample for source in sources for sample in source.parse(topic, event.payload)]
            if not sources:
                if (station := config.topics.station_of(topic)) is None:
                    return  # a subscription that the broker kept from an earlier configuration
                samples = parse_reading(event.payload, station)
        except ReadingError as error:
            self._refusals.add(topic, error)
            return
        for forecaster, sample, messages in serve(self._journal.forecasters, samples, topic, self._refusals):
            self._journal.note(forecaster, sample, messages)
            if not forecaster.silent_intervals:
                self._heard_from(forecaster.series)

    def _heard_from(self, series: SeriesId) -> None:
        self._silent_at[series] = self._clock() + self._journal.forecasters[series].interval_s + self._config.grace_s

    def _check_silence(self) -> None:
        """One forecast for a silent series, however many intervals a stall let pass."""
        now = self._clock()
        for series, forecaster in self._journal.forecasters.items():
            if now >= self._silent_at[series]:
                intervals = 1 + int((now - self._silent_at[series]) // forecaster.interval_s)
                self._silent_at[series] += intervals * forecaster.interval_s
                self._journal.note(forecaster, intervals, forecaster.silence(intervals))

    def _update(self, event: Received) -> None:
        config, path = self._config, "/".join(event.topic.split("/")[-2:])
        running = next(
            (forecaster for series, forecaster in self._journal.forecasters.items() if series.path == path), None
        )
        answer: dict[str, Any] = {
            "kind": "answer",
            "schema": MESSAGE_VERSION,
            "box": config.box,
            "request": request_id(event.payload),
        }
        try:
            if not config.trusted_keys:
                raise BundleError("remote updates are off, as the box has no trusted key")
            order = unseal(event.payload, config.trusted_keys)
            if order.box != config.box or order.series.path != path:
                raise BundleError("the order was signed for another box or series")
            if running is None:
                raise BundleError(f"this box does not serve {order.series}")
            if not self._installed.is_done(order):
                running = self._installed.obey(order, running)
                self._journal.replace(running)
                log.info("%s now runs bundle %s", order.series, running.bundle_id)
            answer["accepted"] = True
        except KerbcastError as error:
            self._refusals.add(event.topic, ReadingError(str(error), "update"))
            answer |= {"accepted": False, "reason": str(error)}
        answer["bundle"] = running.bundle_id if running else None
        self._store.post(config.topics.answer(config.box, None).removesuffix("+/+") + path, encode(answer))

    def _fault_list(self) -> list[str]:
        trees = {forecaster.learned.stack.fault for forecaster in self._journal.forecasters.values()}
        return [printable(text) for text in (*self._faults.current.values(), *registry.faults, *filter(None, trees))]

    def _refused(self) -> dict[str, int]:
        return dict(self._refusals.counts) | ({"rate": self.inbox.overflowed} if self.inbox.overflowed else {})

    def status(self) -> dict[str, Any]:
        forecasters, faults = self._journal.forecasters.values(), self._fault_list()
        connected = all(self._connected.values())
        return self._heading | {
            "online": not self._stopping,
            "ok": connected and not faults and not any(forecaster.state in FAULTS for forecaster in forecasters),
            "version": __version__,
            "kernels": extension.backend(),
            "uptime_s": int(time.monotonic() - self._started_at),
            "connected": connected,
            "last_connection_error": self._last_error,
            "faults": faults,
            "outbox": {"depth": self._store.depth, "dropped": self._store.dropped, "limit": self._config.max_messages},
            "refused": self._refused(),
            "last_refusal": self._refusals.last or None,
            "series": [describe_series(forecaster) for forecaster in forecasters],
        }

    def _ask_status(self) -> str | None:
        """Called on the status server's thread."""
        while not self._replies.empty():
            self._replies.get()
        self.inbox.signal(_ASK_STATUS)
        try:
            return self._replies.get(timeout=8)
        except queue.Empty:
            return None

    def _publish_status(self, now: float) -> None:
        series = [(forecaster.bundle_id, forecaster.state) for forecaster in self._journal.forecasters.values()]
        news = (series, self._fault_list(), self._refused(), self._store.dropped, list(self._connected.values()))
        if self._sender.client and self._schedule.is_due(news, now):
            self._sender.client.publish(
                self._config.topics.status(self._config.box), encode(self.status()), qos=1, retain=True
            )

    def _say_farewell(self) -> None:
        """Finish what is on its way, briefly. Readings that come now are left unacknowledged, with the broker."""
        systemd.notify("STOPPING=1")
        deadline = time.monotonic() + _FAREWELL_S
        while not self._sender.idle and (now := time.monotonic()) < deadline:
            for event in self.inbox.take(0.02, _BATCH):
                if isinstance(event, Answered | Down):
                    self._handle(event)
            self._sender.send(now)
        self._journal.commit(everything=True)
        if client := self._sender.client:
            sent = client.publish(
                self._config.topics.status(self._config.box), encode(self.status() | {"ok": False}), qos=1, retain=True
            )
            if sent.rc == 0:
                sent.wait_for_publish(1)
        log.info("stopped")
