"""Where stations, roads and signs are."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Position(NamedTuple):
    """In decimal degrees, in GeoJSON's order."""

    longitude: float
    latitude: float

    @property
    def is_on_earth(self) -> bool:
        return abs(self.longitude) <= 180 and abs(self.latitude) <= 90


Line = list[Position]


class Place(NamedTuple):
    """What people call a station, and where it is if that is known."""

    name: str
    position: Position | None = None


@dataclass(frozen=True)
class Network:
    """The places of stations, by their names in messages, and the roads to draw under them."""

    places: dict[str, Place] = field(default_factory=dict)
    roads: list[Line] = field(default_factory=list)

    def place_of(self, station: str) -> Place:
        return self.places.get(station) or Place(station)


TIME_ON_A_SIGN = "{time}"


class SignWording(NamedTuple):
    """A roadside sign, and the route whose time it shows. One of its lines holds TIME_ON_A_SIGN."""

    name: str
    route: str
    lines: tuple[str, ...] = (TIME_ON_A_SIGN,)
