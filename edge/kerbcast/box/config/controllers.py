"""The ``[[controller]]`` tables, which say what ``kerbcast poll`` reads."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta, field

from kerbcast.box.config.mapping import BOX, DETECTOR
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.reading import MAX_LANES, parse_name
from kerbcast.toml_file import Table, Text, WrongKeyError, in_table, one_of, path_beside
from kerbcast.variables import SPEED

SIGNAL_CONTROLLER, SENSOR = PROTOCOLS = ("ntcip-1202", "ntcip-1209")
MAX_CONTROLLERS, MAX_DETECTOR = 100, 255
_SNMP_PORT = 161
_STATIONS = Meta(description=f"like {{ S61 = [1, 2, 3] }}, with numbers from 1 to {MAX_DETECTOR}")


class ControllerTable(Table, kw_only=True):
    """``docs/controllers.md`` explains each key."""

    address: Text = ""
    protocol: Annotated[str, one_of(PROTOCOLS)]
    community_file: Text = ""
    stations: Annotated[dict[str, list[Annotated[int, Meta(ge=1, le=MAX_DETECTOR)]]], _STATIONS] = field(
        default_factory=dict
    )
    snmp: Annotated[str, one_of(("1", "2c"))] = "1"
    clock: Annotated[str, one_of((DETECTOR, BOX))] = DETECTOR
    speed_unit: Annotated[str, one_of(SPEED.units)] = "km/h"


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


def _address(text: str) -> tuple[str, int]:
    with suppress(ValueError):
        url = urlsplit(f"//{text}")
        if url.hostname and url.port != 0 and not (url.path or url.query or url.username):
            return url.hostname, url.port or _SNMP_PORT
    raise WrongKeyError("address", "must look like HOST or HOST:PORT")


def _check_stations(stations: dict[str, list[int]]) -> None:
    for name, lanes in stations.items():
        try:
            parse_name("a station's name", name)
        except ReadingError as error:
            raise WrongKeyError("stations", f"is wrong: {error}") from None
        if not 0 < len(set(lanes)) == len(lanes) <= MAX_LANES:
            raise WrongKeyError(
                "stations", f"must give {brief(name)} a list of up to {MAX_LANES} different numbers, not {lanes}"
            )


def _check_against(earlier: list[Controller], new: Controller) -> None:
    if len(earlier) == MAX_CONTROLLERS:
        raise WrongKeyError("", f"is past the limit of {MAX_CONTROLLERS} controllers")
    for other in earlier:
        if (other.address, other.protocol) == (new.address, new.protocol):
            raise WrongKeyError("address", "is that of an earlier controller; list all its stations in one table")
        if shared := other.stations.keys() & new.stations.keys():
            raise WrongKeyError("stations", f"has {brief(min(shared))}, which an earlier controller has too")


def read_controllers(tables: Iterable[ControllerTable], file: Path | None) -> list[Controller]:
    """``file`` is the one that the tables are in. Raises ``WrongKeyError``."""
    controllers: list[Controller] = []
    for number, table in enumerate(tables, 1):
        with in_table(f"controller[{number}]"):
            if (community_file := path_beside(file, table.community_file)) is None:
                raise WrongKeyError("community_file", "is not set; it names a file that holds the SNMP community")
            _check_stations(table.stations)
            host, port = _address(table.address)
            trusts_clock = table.clock == DETECTOR
            new = Controller(
                host, port, table.protocol, community_file, table.stations, table.snmp, trusts_clock, table.speed_unit
            )
            _check_against(controllers, new)
        controllers.append(new)
    return controllers
