"""What both protocols give: numbered periods, with each detector's values."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol


class Measured(NamedTuple):
    """One detector over one period. None is missing."""

    flow: int | None = None
    occupancy: float | None = None  # in per cent
    speed: float | None = None  # in km/h
    fault: str = ""  # why it has no count, with a remedy


class Period(NamedTuple):
    """A period that has closed."""

    sequence: int
    local_end: int | None  # by the device's clock, as if that were UTC; None if it gives none
    detectors: dict[int, Measured]

    @property
    def has_counted(self) -> bool:
        return any(each.flow for each in self.detectors.values())


class Source(Protocol):
    """One run of sequence numbers: a signal controller's, or that of one zone of a sensor."""

    name: str  # within its device; empty if that has no other
    sequence_oid: str  # of the number of its newest period
    modulus: int  # at which its numbers wrap
    period_object: str  # the setting that turns its periods on

    async def why_no_sequence(self) -> str:
        """Why the device lacks ``sequence_oid``, with a remedy. This and the others raise ``DeviceError``."""

    async def stated_length_s(self) -> int | None:
        """Which may be wrong. 0 is off."""

    async def periods(self, most: int) -> Sequence[Period]:
        """The newest few, oldest first, as far as it keeps them.

        The newest one's number is asked for last. If it is the number that was seen before, none closed meanwhile.
        """
