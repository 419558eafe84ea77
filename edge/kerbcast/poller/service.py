"""The poller's loop, and the single survey that ``kerbcast poll --once`` makes for whoever commissions a controller.

A period's readings are saved together with the fact that it was read, and then published.
"""

import asyncio
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

from kerbcast.box import operating_system
from kerbcast.box.config.controllers import SENSOR, SIGNAL_CONTROLLER, Controller
from kerbcast.box.config.settings import Config
from kerbcast.box.faults import POLLER_FOLDER, REPORT_EVERY_S, Faults, log
from kerbcast.box.local_socket import LocalServer
from kerbcast.box.sender import OutboxSender
from kerbcast.box.state.store import Store
from kerbcast.clock import FIRST_SET_TIME, LAST_TIME, format_time
from kerbcast.forecaster.output.messages import MESSAGE_VERSION, Message, encode
from kerbcast.mqtt.connection import Connection, Will
from kerbcast.mqtt.events import Answered, Down, Event, Up
from kerbcast.poller import ntcip1202, ntcip1209
from kerbcast.poller.follower import Follower, Rounds
from kerbcast.poller.ntcip1202 import NOT_REPORTED
from kerbcast.poller.periods import Measured, Placed, Source
from kerbcast.poller.snmp import Agent, DeviceError
from kerbcast.variables import SPEED

PROTOCOL_MODULES = {SIGNAL_CONTROLLER: ntcip1202, SENSOR: ntcip1209}
_TICK_S = 0.25
_FAREWELL_S = 2.0
_HUNG_S = 60.0  # with no tick

_HEADING = f"    {'detector':>8} {'count':>6} {'occupancy %':>12} {'km/h':>6}  station"


def readings_of(controller: Controller, period: Placed) -> Iterator[tuple[str, Message]]:
    """A native reading for each lane, with its station. A stamp with no offset is the station's local time."""
    stamp = format_time(period.start).removesuffix("Z" if period.is_local else "")
    to_unit, units = (
        SPEED.unit_factor("km/h", controller.speed_unit),
        {"speed": controller.speed_unit, "occupancy": "%"},
    )
    for station, lanes in controller.stations.items():
        for lane in (lane for lane in lanes if lane in period.detectors):
            flow, occupancy, km_h, _ = period.detectors[lane]
            speed = None if km_h is None else round(km_h * to_unit, 2)
            reading = {"time": stamp, "interval_s": period.length_s, "flow": flow, "occupancy": occupancy}
            of_lane = {"lane": lane, "lanes": len(lanes)} if len(lanes) > 1 else {}
            yield station, reading | {"speed": speed, "units": units} | of_lane


class Poller:
    """``kerbcast poll``: runs until it is signalled to stop. Each controller has a task of its own."""

    def __init__(self, config: Config) -> None:
        self._config, self._faults = config, Faults()
        self._agents = [Agent(controller) for controller in config.controllers]
        self._followers: list[Follower] = []
        self._reported: tuple[str, float] = ("", 0.0)  # the last report, and when
        self._report_mid: int | None = None  # while that awaits its answer
        self._ticked_at = time.monotonic()

    async def run(self) -> None:
        config, loop, stopping = self._config, asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
        # The SNMP library raises from the loop at a packet that it cannot decode. The request then times out.
        loop.set_exception_handler(lambda _, context: log.debug("%s", context["message"]))
        with ExitStack() as stack:
            state = config.state / POLLER_FOLDER
            stack.callback(LocalServer(state, self._answer_health_check).close)  # it also keeps a second poller off
            self._store = Store(state, config.max_messages, self._faults)
            stack.callback(self._store.close)
            self._sender = OutboxSender(self._store, config.messages_per_s, self._faults, retain=False)
            stack.callback(self._connect(loop).stop)
            tasks = [
                asyncio.create_task(self._poll(*pair)) for pair in zip(config.controllers, self._agents, strict=True)
            ]
            log.info("polling %s", ", ".join(controller.address for controller in config.controllers))
            operating_system.notify("READY=1")
            while not stopping.is_set():
                self._tick()
                await asyncio.sleep(_TICK_S)
            for task in tasks:
                task.cancel()
            await self._say_farewell()

    def _answer_health_check(self, _: Message) -> Message | None:
        """On another thread. A poller whose loop has hung gives no answer."""
        return {"kind": "poller"} if time.monotonic() - self._ticked_at < _HUNG_S else None

    def _connect(self, loop: asyncio.AbstractEventLoop) -> Connection:
        def deliver(event: Event) -> None:
            with suppress(RuntimeError):  # the loop has ended
                loop.call_soon_threadsafe(self._handle, event)

        config = self._config
        endpoint = replace(config.broker, client_id=config.broker.client_id and f"{config.broker.client_id}-poller")
        will = Will(config.topics.poller(config.box), (self._report(online=False),))
        connection = Connection("poller", endpoint, (), deliver, will=will)
        connection.start()
        return connection

    def _handle(self, event: Event) -> None:
        if isinstance(event, Answered):
            self._sender.answered(event, time.monotonic())
            if event.mid == self._report_mid:
                self._report_mid = None
                denied = [f"the broker denied the poller's report ({event.refusal}); see its ACL"]
                self._faults.replace_all("report", denied if event.refusal else [])
            if self._sender.idle:  # so that a restart sends none of them again
                self._store.commit(everything=True)
        elif isinstance(event, Up | Down):
            self._sender.connected(event if isinstance(event, Up) else None, time.monotonic())
            self._faults.replace_all("broker", [event.error] if isinstance(event, Down) else [])
            self._reported = "", 0.0
        self._sender.send(time.monotonic())

    async def _poll(self, controller: Controller, agent: Agent) -> None:
        keys = {}
        for source in PROTOCOL_MODULES[controller.protocol].sources(agent, controller.detectors):
            key = f"{controller.address} {controller.protocol} {source.name}"
            keys[Follower(controller, source, self._store.saved_snapshot(key))] = key
        self._followers += keys
        rounds = Rounds(agent, list(keys))
        while keys:
            await asyncio.sleep(rounds.pause_s)
            if changed := await rounds.step():
                follower, placed = changed
                self._keep(controller, placed, keys[follower], follower.save())

    def _keep(self, controller: Controller, placed: list[Placed], key: str, state: bytes) -> None:
        for station, reading in (each for period in placed for each in readings_of(controller, period)):
            self._store.post(self._config.topics.reading(station), encode(reading))
        self._store.snapshot(key, state, {})
        self._store.commit()
        self._sender.send(time.monotonic())

    def _report(self, online: bool) -> str:
        report: Message = {"kind": "poller", "schema": MESSAGE_VERSION, "online": online}
        warnings = [text for follower in self._followers for text in follower.warnings()]
        faults = list(self._faults.current.values())
        return encode(report | {"faults": faults * online, "warnings": warnings * online})

    def _tick(self) -> None:
        now = self._ticked_at = time.monotonic()
        self._faults.replace_all("controllers", [text for follower in self._followers for text in follower.faults()])
        self._store.commit()
        self._sender.send(now)
        text, (before, sent_at) = self._report(online=True), self._reported
        if self._sender.up and (text != before or now - sent_at >= REPORT_EVERY_S):
            self._report_mid = self._sender.up.publish(self._config.topics.poller(self._config.box), text)
            self._reported = text, now
        operating_system.notify("WATCHDOG=1")

    async def _say_farewell(self) -> None:
        operating_system.notify("STOPPING=1")
        if up := self._sender.up:
            self._report_mid = up.publish(self._config.topics.poller(self._config.box), self._report(online=False))
        deadline = time.monotonic() + _FAREWELL_S
        while self._sender.up and (self._report_mid or not self._sender.idle) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        self._store.commit(everything=True)
        self._sender.connected(None)
        log.info("stopped")


class Survey:
    """The ``lines`` to print for one controller, and whether all that its stations need ``is_sound``."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._agent = controller, Agent(controller)
        self.lines, self.is_sound = [f"{controller.address}: {controller.protocol} over SNMP v{controller.snmp}"], True

    async def run(self) -> None:
        protocol, wanted = PROTOCOL_MODULES[self._controller.protocol], self._controller.detectors
        try:
            detectors = sorted({*await protocol.offered(self._agent), *wanted}) or [1]
        except DeviceError as error:
            self._fault(f"it {error}")
            return
        for source in protocol.sources(self._agent, detectors):
            is_needed = not wanted or not source.name or source.name in (f"zone {zone}" for zone in wanted)
            try:
                await self._describe(source, is_needed)
            except DeviceError as error:
                if is_needed:
                    self._fault(f"{source.name or 'it'} {error}")
        self._agent.close()

    def _fault(self, text: str) -> None:
        self.lines.append(f"  FAULT: {text}")
        self.is_sound = False

    async def _describe(self, source: Source, is_needed: bool) -> None:
        if (sequence := (await self._agent.get([source.sequence_oid])).get(source.sequence_oid)) is None:
            raise DeviceError(await source.why_no_sequence())
        stated_s = await source.stated_length_s()
        for period in await source.periods(1):
            end = period.local_end or 0
            ended = f"ended {format_time(end)[:-1]} by its clock" if FIRST_SET_TIME <= end < LAST_TIME else "no clock"
            stated = "no stated length" if stated_s is None else f"stated length {stated_s} s"
            self.lines += [f"  {source.name or 'its report'}: period {sequence}, {stated}, {ended}", _HEADING]
            for number, measured in period.detectors.items():
                self._add_row(number, measured)
        if stated_s == 0 and is_needed:
            self._fault(f"its periods are turned off; set its {source.period_object}, for example to 60")

    def _add_row(self, number: int, measured: Measured) -> None:
        stations = ", ".join(name for name, lanes in self._controller.stations.items() if number in lanes)
        if stations or measured.fault != NOT_REPORTED:
            flow, occupancy, speed = ("-" if value is None else value for value in measured[:3])
            note = f"  {'FAULT: ' if stations else ''}it {measured.fault}" if measured.fault else ""
            self.lines.append(f"    {number:>8} {flow:>6} {occupancy:>12} {speed:>6}  {stations or '-'}{note}")
        self.is_sound &= not (stations and measured.fault)


async def survey(controllers: list[Controller]) -> list[Survey]:
    surveys = [Survey(controller) for controller in controllers]
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # a packet that cannot be decoded is no answer
    await asyncio.gather(*(each.run() for each in surveys))
    return surveys
