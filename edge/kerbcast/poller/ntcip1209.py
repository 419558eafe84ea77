"""NTCIP 1209: the zones of a radar, video or loop sensor."""

from kerbcast.box.config.controllers import MAX_DETECTOR
from kerbcast.poller.periods import Measured, Period
from kerbcast.poller.snmp import Agent

_SENSOR = "1.3.6.1.4.1.1206.4.2.4"
_MAX_ZONES, _PERIOD, _ENTRIES = f"{_SENSOR}.1.4.0", f"{_SENSOR}.1.5.1.4", f"{_SENSOR}.3.3.1.1"
_END, _VOLUME, _OCCUPANCY, _SPEED, _STATUS, _SEQUENCE = _COLUMNS = range(3, 9)  # of the table of samples
_NEWEST_CLOSED, _LAST_ENTRY = 2, 5  # entry 1 is the period that is still open
_ALL_VEHICLES = 1  # a class
_MISSING, _FULLY_OCCUPIED, _SOUND = 65_535, 1000, 2
_IS_V01 = (
    "has no table of samples, so the sensor seems to speak NTCIP 1209 v01; only v02 can be read, "
    "so ask its maker for newer firmware"
)
_FAULTS = {
    3: "is starting",
    4: "has seen no vehicle for too long",
    5: "has been on for too long",
    7: "counts erratically",
    8: "is disabled",
    10: "has failed",
}


def _measured(cells: dict[int, int]) -> Measured:
    """Occupancy and speed come in tenths."""
    volume, occupancy, speed = (cells.get(column, _MISSING) for column in (_VOLUME, _OCCUPANCY, _SPEED))
    if (status := cells.get(_STATUS, _SOUND)) != _SOUND:
        return Measured(fault=f"{_FAULTS.get(status, 'reports a fault')} (status {status}); have the sensor checked")
    share = occupancy / 10 if 0 <= occupancy <= _FULLY_OCCUPIED else None
    km_h = speed / 10 if 0 <= speed < _MISSING else None
    if not 0 <= volume < _MISSING:
        return Measured(None, share, km_h, "gives no volume; check that the zone is set to count")
    return Measured(volume, share, km_h)


class Zone:
    """A ``Source``. It keeps up to four periods."""

    modulus, period_object = 65_536, "sensorZoneSamplePeriod"

    def __init__(self, agent: Agent, zone: int) -> None:
        self._agent, self._zone, self.name = agent, zone, f"zone {zone}"
        self.sequence_oid = self._oid(_SEQUENCE, _NEWEST_CLOSED)

    def _oid(self, column: int, entry: int) -> str:
        return f"{_SENSOR}.3.4.1.{column}.{self._zone}.{entry}.{_ALL_VEHICLES}"

    async def _one(self, oid: str) -> int | None:
        return (await self._agent.get([oid])).get(oid)

    async def why_no_sequence(self) -> str:
        if not (zones := await self._one(_MAX_ZONES)):
            return "has no samples of NTCIP 1209; check `protocol`, and `stations` against `poll --once`"
        if self._zone <= zones and not await self._agent.get([f"{_ENTRIES}.{zone}" for zone in {1, self._zone}]):
            return _IS_V01
        return f"has no samples; the sensor has up to {zones} zones, so check `stations` against `poll --once`"

    async def stated_length_s(self) -> int | None:
        return await self._one(f"{_PERIOD}.{self._zone}")

    async def periods(self, most: int) -> list[Period]:
        last = min(_NEWEST_CLOSED + most - 1, _LAST_ENTRY)
        if most > 1:
            last = max(min(last, await self._one(f"{_ENTRIES}.{self._zone}") or last), _NEWEST_CLOSED)
        periods = []
        for entry in range(last, _NEWEST_CLOSED - 1, -1):
            oids = {column: self._oid(column, entry) for column in _COLUMNS}
            found = await self._agent.get(list(oids.values()))
            cells = {column: found[oid] for column, oid in oids.items() if oid in found}
            if _SEQUENCE in cells:
                periods.append(Period(cells[_SEQUENCE], cells.get(_END), {self._zone: _measured(cells)}))
        return periods


def sources(agent: Agent, detectors: list[int]) -> list[Zone]:
    return [Zone(agent, zone) for zone in detectors]


async def offered(agent: Agent) -> list[int]:
    """The zones that it says it can have."""
    return list(range(1, min((await agent.get([_MAX_ZONES])).get(_MAX_ZONES, 0), MAX_DETECTOR) + 1))
