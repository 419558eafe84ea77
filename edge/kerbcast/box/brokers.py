"""The box's one or two connections: its sessions and subscriptions, its last will, and its name at the centre."""

import hashlib
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from kerbcast.box.config.settings import Config
from kerbcast.box.faults import Faults, log
from kerbcast.box.home_assistant import birth_topic
from kerbcast.box.state.side_files import IdentityFile, session_id
from kerbcast.forecaster.output.messages import encode
from kerbcast.mqtt.connection import Connection, Subscription, Will, subscribe
from kerbcast.mqtt.events import SESSION_S, Answered, Down, Event, Received, Up, short_session
from kerbcast.mqtt.messages import status_in
from kerbcast.series import SeriesId

BROKER, UPLINK = "broker", "uplink"
_MAX_WILL_BYTES = 65_535
_FORMER_NAMES = 5
_WILL_SETTLES_S = 2.0  # orders come in runs, and one new connection should do for them all
_CONTEST_S = 120.0  # how long another client with this one's id is reported after it was last suspected


class Brokers:
    """With no ``[uplink]`` there is one connection, in the role UPLINK, which brings the readings too.

    ``heading`` is what every status of this run begins with. ``topics_to_hear`` gives those of readings, and those of
    other boxes' forecasts, which are heard on the uplink. ``legacy`` says that the state is of version 1.
    """

    def __init__(
        self,
        config: Config,
        remembered: IdentityFile,
        heading: dict[str, Any],
        series: Collection[SeriesId],
        topics_to_hear: Callable[[], tuple[list[str], list[str]]],
        legacy: bool,
        deliver: Callable[[Event], None],
        faults: Faults,
    ) -> None:
        self._config, self._file, self._heading, self._series, self._faults = (
            config,
            remembered,
            heading,
            series,
            faults,
        )
        self._topics_to_hear = topics_to_hear
        identity = self._identity = remembered.identity
        if not identity.session:
            identity.session, identity.session_name = session_id(config.box, None if legacy else series), config.box
        if identity.box not in ("", config.box):
            identity.former_names = [*identity.former_names, identity.box][-_FORMER_NAMES:]
        self.topics = replace(config.topics, plain_dots=identity.plain_dots)
        self._take_name()
        self._ups: dict[str, Up] = {}
        self._connections = {UPLINK: Connection(UPLINK, config.uplink or config.broker, (), deliver)}
        if config.uplink:
            self._connections[BROKER] = Connection(BROKER, config.broker, (), deliver)
        self._published: dict[int, str] = {}  # the topic of each status or clearance that awaits its answer
        self._respelled = False
        self._will_changed_at: float | None = None  # if the broker still holds an earlier one
        self._expiring: dict[str, float] = {}  # faults that only time clears
        self.last_error: str | None = None
        self.configure(config)

    def _take_name(self) -> None:
        identity, topic = self._identity, self.topics.status(self._config.box)
        stale = {*identity.stale_statuses, identity.status_topic} - {"", topic}
        identity.keys = identity.keys if topic == identity.status_topic else ""  # its orders have other topics too
        identity.box, identity.status_topic, identity.stale_statuses = self._config.box, topic, sorted(stale)
        identity.former_names = [name for name in identity.former_names if name != identity.box]

    @property
    def connected(self) -> bool:
        return len(self._ups) == len(self._connections)

    @property
    def uplink(self) -> Up | None:
        return self._ups.get(UPLINK)

    @property
    def box(self) -> str:
        return self._identity.box

    @property
    def status_topic(self) -> str:
        return self._identity.status_topic

    @property
    def may_have_missed_orders(self) -> bool:
        """Its session is new; or its keys are, and an order that was refused may now be trusted."""
        return self._identity.keys != self._keys_digest

    def note_orders_seen(self) -> None:
        self._identity.keys = self._keys_digest
        self._file.save()

    @property
    def warnings(self) -> list[str]:
        """What a broker lacks that the box can do without, at a cost."""
        found = [
            f"{self._connections[role].endpoint} allows only QoS 0, so a message can be lost unnoticed"
            for role, up in self._ups.items()
            if not up.limits.qos
        ]
        found += [
            f"{self._connections[role].endpoint} {short_session(up.limits)}"
            for role, up in self._ups.items()
            if up.limits.session_s < SESSION_S
        ]
        if self.uplink and not self.uplink.limits.retain:
            found.append("the broker retains nothing, so updates reach the box only while its session lasts")
        return found

    def start(self) -> None:
        for connection in self._connections.values():
            connection.start()

    def stop(self) -> None:
        for connection in self._connections.values():
            connection.stop()

    def configure(self, config: Config) -> None:
        """Bring subscriptions and the will into line with the configuration and the series served."""
        self._config, identity = config, self._identity
        self._keys_digest = hashlib.sha256(b"".join(sorted(config.trusted_keys))).hexdigest()[:16]
        of_readings, of_routes = self._topics_to_hear()
        wanted = {UPLINK: [self.topics.update(config.box, None), *of_routes], BROKER: []}
        wanted[BROKER if config.uplink else UPLINK] += of_readings
        for role, connection in self._connections.items():
            known, suffix = identity.subscriptions.get(role, []), "-uplink" if role == UPLINK and config.uplink else ""
            connection.session = connection.endpoint.client_id or identity.session + suffix
            connection.subscriptions = [Subscription(topic, topic in known) for topic in dict.fromkeys(wanted[role])]
            if up := self._ups.get(role):
                subscribe(up.client, [each for each in connection.subscriptions if not each.known])
                self._note_subscriptions(up)
        uplink = self._connections[UPLINK]
        uplink.subscriptions.append(Subscription(identity.status_topic, known=True, optional=True))
        if config.home_assistant:
            self._add_optional(UPLINK, birth_topic(config.home_assistant))
        if config.controllers:
            self._add_optional(BROKER if config.uplink else UPLINK, config.topics.poller(config.box))
        if uplink.will and uplink.will != self._will():
            self._will_changed_at = time.monotonic()
        uplink.will = self._will()
        self._file.save()

    def renew_will(self, now: float) -> None:
        """A broker takes a last will only with a new connection. So one is made once the series have changed."""
        if self.uplink and self._will_changed_at is not None and now - self._will_changed_at > _WILL_SETTLES_S:
            self._will_changed_at = None
            self._connections[UPLINK].reconnect()

    def _add_optional(self, role: str, topic: str) -> None:
        """What it retains is wanted at each connection."""
        self._connections[role].subscriptions.append(subscription := Subscription(topic, optional=True))
        if up := self._ups.get(role):
            subscribe(up.client, [subscription])

    def _will(self) -> Will:
        """It replaces the retained status, so it lists the series: ``deploy`` finds an offline box by them."""
        farewell = self._heading | {"online": False, "ok": False}
        texts = [encode(farewell | {"series": [series._asdict() for series in self._series]}), encode(farewell)]
        return Will(self._identity.status_topic, tuple(text for text in texts if len(text) <= _MAX_WILL_BYTES))

    def _note_subscriptions(self, up: Up) -> None:
        connection = self._connections[up.role]
        current = [each.topic for each in connection.subscriptions if not each.optional]
        for topic in set(self._identity.subscriptions.get(up.role, [])) - set(current):
            up.client.unsubscribe(topic)
        self._identity.subscriptions[up.role] = current
        connection.subscriptions = [
            each._replace(known=each.known or not each.optional) for each in connection.subscriptions
        ]

    def changed(self, event: Up | Down, now: float) -> None:
        problem = event.problem if isinstance(event, Up) else event.error
        if problem:
            self.last_error = problem
            self._faults.report(event.role, problem)
        elif isinstance(event, Up):
            self._faults.clear(event.role)
            log.info("connected to %s", self._connections[event.role].endpoint)
        if event.role == UPLINK:
            self._published.clear()
        if isinstance(event, Down):
            self._ups.pop(event.role, None)
            if event.contested and "oversize" not in self._faults.current:
                self._contested(event.role, now)
            return
        self._ups[event.role] = event
        if not problem:
            self._note_subscriptions(event)
        if event.role == UPLINK:
            self._identity.keys = self._identity.keys if event.resumed else ""
            self._published |= {event.publish(topic, b""): topic for topic in self._identity.stale_statuses}
        self._file.save()

    def _contested(self, role: str, now: float) -> None:
        identity, box = self._identity, self._config.box
        if identity.session_name != box:  # it has been renamed, to part it from a twin that still has the old session
            identity.session, identity.session_name, identity.subscriptions = session_id(box, self._series), box, {}
            self.configure(self._config)
            return
        self.last_error = (
            f"{self._connections[role].endpoint} keeps ending the connection, as it does when another client has the "
            f"same id; if two boxes are named {box}, give each its own name in `box`"
        )
        self._faults.report("same id", self.last_error)
        self._expiring["same id"] = now + _CONTEST_S

    def publish_status(self, status: dict[str, Any]) -> int | None:
        """With as much detail as the broker has room for. Returns the message's id, if it is connected."""
        if (up := self.uplink) is None:
            return None
        topic = self._identity.status_topic
        names = [{key: entry[key] for key in ("station", "variable")} for entry in status["series"]]
        bare = {key: status[key] for key in (*self._heading, "online", "ok")}
        shorter = (status, status | {"series": names}, bare | {"faults": status["faults"][:1], "series": names})
        text = next((text for text in map(encode, shorter) if len(text) <= up.limits.room(topic)), encode(bare))
        self._published[mid := up.publish(topic, text)] = topic
        return mid

    def answered(self, answer: Answered) -> None:
        topic = self._published.pop(answer.mid, None) if self.uplink and answer.client is self.uplink.client else None
        identity = self._identity
        if topic in identity.stale_statuses:
            identity.stale_statuses.remove(topic)
            self._file.save()
            if answer.refusal and not self._respelled:
                log.warning("the status of this box's former name stays retained on %s: %s", topic, answer.refusal)
        elif topic != identity.status_topic:
            return
        elif not answer.refusal:
            self._faults.clear("status denied")
        elif "." in identity.box and not self._respelled:  # an ACL's pattern has the user's name as it is, dots and all
            self._respelled, identity.plain_dots = True, not identity.plain_dots
            self.topics = replace(self.topics, plain_dots=identity.plain_dots)
            self._take_name()
            self.configure(self._config)
            self._connections[UPLINK].reconnect()
        else:
            self._faults.report(
                "status denied",
                f"the broker denied publishing to {topic} ({answer.refusal}), so the centre cannot see this box; "
                "`box` must be its user name there, or the common name of its certificate",
            )

    def is_own_status(self, event: Received) -> bool:
        """Whether it is one that this run has published."""
        status = status_in(event.payload) if event.topic == self.status_topic else None
        return bool(status and status.boot_id == self._heading["boot_id"] and status.online)

    def take(self, event: Received, now: float) -> bool:
        """Whether the message was on this box's own status topic, where another box of the same name shows itself."""
        if event.topic != self._identity.status_topic:
            return False
        other = None if event.retained else status_in(event.payload)
        if other and other.boot_id != self._heading["boot_id"]:
            self._expiring["same name"] = now + 3 * self._config.status_every_s if other.online else now
            if other.online:
                text = f"another box is also named {self._config.box}; give each its own name in `box`"
                self._faults.report("same name", text)
        return True

    def expire_faults(self, now: float) -> None:
        for subject in [subject for subject, until in self._expiring.items() if now >= until]:
            del self._expiring[subject]
            self._faults.clear(subject)
