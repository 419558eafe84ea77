"""The ``[[controller]]`` tables, which say what ``kerbcast poll`` reads."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from kerbcast.box.config.mapping import BOX, DETECTOR
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.reading import MAX_LANES, parse_name
from kerbcast.toml_file import Section
from kerbcast.variables import SPEED

SIGNAL_CONTROLLER, SENSOR = PROTOCOLS = ("ntcip-1202", "ntcip-1209")
KEYS = ("address", "protocol", "community_file", "stations", "snmp", "clock", "speed_unit")
MAX_CONTROLLERS, MAX_DETECTOR = 100, 255
_SNMP_PORT = 161


@dataclass(frozen=True)
class Controller:
    """A signal controller or a sensor. A *detector* is one of its loops, or zones."""

    host: str
    port: int
    protocol: str
    community_file: Path
    stations: dict[str, list[int]]  # the detectors that are each one's lanes
    snmp: str  # the version
    trusts_its_clock: bool  # if it has one that has been set
    speed_unit: str  # to publish in

    @property
    def address(self) -> str:
        return f"{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    @property
    def detectors(self) -> list[int]:
        return sorted({detector for lanes in self.stations.values() for detector in lanes})


def _address(section: Section) -> tuple[str, int]:
    try:
        url = urlsplit(f"//{section.text('address')}")
        if url.hostname and url.port != 0 and not (url.path or url.query or url.username):
            return url.hostname, url.port or _SNMP_PORT
    except ValueError:
        pass
    raise section.error("address", "must look like HOST or HOST:PORT")


def _stations(section: Section) -> dict[str, list[int]]:
    if not isinstance(stations := section.values.get("stations", {}), dict):
        raise section.error("stations", "must look like { S61 = [1, 2, 3] }")
    for name, lanes in stations.items():
        try:
            parse_name("a station's name", name)
        except ReadingError as error:
            raise section.error("stations", f"is wrong: {error}") from None
        is_a_list = isinstance(lanes, list) and all(type(each) is int and 0 < each <= MAX_DETECTOR for each in lanes)
        if not is_a_list or not 0 < len(set(lanes)) == len(lanes) <= MAX_LANES:
            wanted = f"up to {MAX_LANES} different numbers from 1 to {MAX_DETECTOR}"
            raise section.error("stations", f"must give {brief(name)} a list of {wanted}, not {brief(lanes)}")
    return stations


def read_controllers(sections: list[Section]) -> list[Controller]:
    controllers: list[Controller] = []
    for section in sections:
        if len(controllers) == MAX_CONTROLLERS:
            raise section.error("", f"is past the limit of {MAX_CONTROLLERS} controllers")
        if not (protocol := section.text("protocol", "", PROTOCOLS)):
            raise section.error("protocol", f"is not set; it is {' or '.join(PROTOCOLS)}")
        if (community_file := section.path("community_file")) is None:
            raise section.error("community_file", "is not set; it names a file that holds the SNMP community")
        new = Controller(
            *_address(section),
            protocol=protocol,
            community_file=community_file,
            stations=_stations(section),
            snmp=section.text("snmp", "1", ("1", "2c")),
            trusts_its_clock=section.text("clock", DETECTOR, (DETECTOR, BOX)) == DETECTOR,
            speed_unit=section.text("speed_unit", "km/h", SPEED.units),
        )
        for other in controllers:
            if (other.address, other.protocol) == (new.address, new.protocol):
                raise section.error("address", "is that of an earlier controller; list all its stations in one table")
            if shared := other.stations.keys() & new.stations.keys():
                raise section.error("stations", f"has {brief(min(shared))}, which an earlier controller has too")
        controllers.append(new)
    return controllers
