"""The limit that a series warns of."""

from typing import NamedTuple

from kerbcast.bundle.archive import Part

BELOW, ABOVE = "below", "above"
OFF = "off"  # as a side: no warnings, even where there would be a default limit
SIDES = (BELOW, ABOVE, OFF)
LARGEST_LIMIT = 1e7


class Limit(NamedTuple):
    """A reading on this side of the value is congestion. The value is in the bundle's unit, and for one interval."""

    side: str
    value: float = 0.0

    @classmethod
    def read(cls, part: Part) -> "Limit":
        return cls(part.text("side", SIDES), part.number("value", 0, LARGEST_LIMIT))

    @property
    def sign(self) -> int:
        """Of the way towards congestion."""
        return -1 if self.side == BELOW else 1

    def is_passed_by(self, reading: float) -> bool:
        return self.sign * (reading - self.value) > 0
