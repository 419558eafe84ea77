"""NTCIP 1202: a signal controller's volume and occupancy report."""

from kerbcast.box.config.controllers import MAX_DETECTOR
from kerbcast.poller.periods import Measured, Period
from kerbcast.poller.snmp import Agent, DeviceError

_DETECTORS = "1.3.6.1.4.1.1206.4.2.1.2"
_MAX_DETECTORS = f"{_DETECTORS}.1.0"
_SEQUENCE, _PERIOD, _V03_PERIOD, _SAMPLE_TIME = (f"{_DETECTORS}.5.{number}.0" for number in (1, 2, 5, 6))
_OPTIONS = f"{_DETECTORS}.2.1.2"
_VOLUME, _OCCUPANCY, _SPEED = (f"{_DETECTORS}.5.4.1.{column}" for column in (1, 2, 3))
_COLLECTS_VOLUME, _COLLECTS_OCCUPANCY = 1, 2  # bits of the options
_OVERFLOW, _FULLY_OCCUPIED, _FASTEST = 255, 200, 508
_EACH_CYCLE = 65535  # as a period, this is no number of seconds: one closes with each cycle of the signals
_FAULTS = {
    210: "has been on for too long",
    211: "has seen no vehicle for too long",
    212: "has an open loop",
    213: "has a shorted loop",
    214: "has had too great a change of inductance",
    216: "has a watchdog fault",
    217: "counts erratically",
}
NOT_REPORTED = "is not in the report; check `stations` against `kerbcast poll --once`"
_LACKS_REPORT = "has no volume and occupancy report of NTCIP 1202; check `protocol`, and ask its maker to turn that on"


def _measured(options: int | None, volume: int | None, occupancy: int | None, speed: int | None) -> Measured:
    """Occupancy and speed come in halves. A fault's code takes the occupancy's place, and spoils the count too."""
    collects = _COLLECTS_VOLUME | _COLLECTS_OCCUPANCY if options is None else options
    if volume is None:
        return Measured(fault=NOT_REPORTED)
    if occupancy is not None and not 0 <= occupancy <= _FULLY_OCCUPIED:
        cause = _FAULTS.get(occupancy, "reports a fault")
        return Measured(fault=f"{cause} (code {occupancy}); have the loop and its card checked")
    share = occupancy / 2 if occupancy is not None and collects & _COLLECTS_OCCUPANCY else None
    km_h = speed / 2 if speed is not None and 0 <= speed <= _FASTEST else None
    if not collects & _COLLECTS_VOLUME:
        return Measured(None, share, km_h, "is not set to collect volume; turn that on in the controller")
    if not 0 <= volume < _OVERFLOW:
        return Measured(None, share, km_h, f"has overflowed its count of {_OVERFLOW - 1}; shorten the period")
    return Measured(volume, share, km_h)


class SignalController:
    """A ``Source``. It keeps only its last period."""

    name, sequence_oid, modulus, period_object = "", _SEQUENCE, 256, "volumeOccupancyPeriod"

    def __init__(self, agent: Agent, detectors: list[int]) -> None:
        self._agent, self._detectors = agent, detectors
        self._columns = [_OPTIONS, _VOLUME, _OCCUPANCY, _SPEED]

    async def why_no_sequence(self) -> str:
        return _LACKS_REPORT

    async def stated_length_s(self) -> int | None:
        """Some controllers of v03 state it in an object of that version, and leave the older one at 0."""
        older = (await self._agent.get([_PERIOD])).get(_PERIOD)
        stated = older or (await self._agent.get([_V03_PERIOD])).get(_V03_PERIOD, older)
        return None if stated == _EACH_CYCLE else stated

    async def periods(self, most: int) -> list[Period]:
        cells = [f"{column}.{detector}" for detector in self._detectors for column in self._columns]
        found = await self._agent.get([_SAMPLE_TIME, *cells, _SEQUENCE])
        if _SEQUENCE not in found:
            raise DeviceError(_LACKS_REPORT)
        rows = {
            n: [found.get(f"{each}.{n}") for each in (_OPTIONS, _VOLUME, _OCCUPANCY, _SPEED)] for n in self._detectors
        }
        if any(row[1] is not None for row in rows.values()) and all(row[3] is None for row in rows.values()):
            self._columns = [_OPTIONS, _VOLUME, _OCCUPANCY]  # each object that is lacking costs a request
        return [Period(found[_SEQUENCE], found.get(_SAMPLE_TIME), {n: _measured(*row) for n, row in rows.items()})]


def sources(agent: Agent, detectors: list[int]) -> list[SignalController]:
    return [SignalController(agent, detectors)]


async def offered(agent: Agent) -> list[int]:
    """The detectors that it says it can have."""
    return list(range(1, min((await agent.get([_MAX_DETECTORS])).get(_MAX_DETECTORS, 0), MAX_DETECTOR) + 1))
