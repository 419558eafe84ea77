"""``kerbcast poll --once``: what each controller offers, for whoever commissions it."""

import asyncio

from kerbcast.box.config.controllers import Controller
from kerbcast.clock import FIRST_SET_TIME, LAST_TIME, format_time
from kerbcast.poller.ntcip1202 import NOT_REPORTED
from kerbcast.poller.periods import Measured, Source
from kerbcast.poller.service import PROTOCOL_MODULES
from kerbcast.poller.snmp import Agent, DeviceError

_HEADING = f"    {'detector':>8} {'count':>6} {'occupancy %':>12} {'km/h':>6}  station"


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
            note = f"  {'FAULT: ' * bool(stations)}it {measured.fault}" if measured.fault else ""
            self.lines.append(f"    {number:>8} {flow:>6} {occupancy:>12} {speed:>6}  {stations or '-'}{note}")
        self.is_sound &= not (stations and measured.fault)


async def survey(controllers: list[Controller]) -> list[Survey]:
    surveys = [Survey(controller) for controller in controllers]
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # a packet that cannot be decoded is no answer
    await asyncio.gather(*(each.run() for each in surveys))
    return surveys
