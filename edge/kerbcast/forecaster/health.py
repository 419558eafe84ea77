"""Judging a detector against its own station's past: stuck, dead, out of range, or seeing an incident."""

from dataclasses import asdict, dataclass, fields

from kerbcast.bundle.part import Part
from kerbcast.clock import HOUR_S, LAST_TIME
from kerbcast.kernels.layout import RESIDUAL, SPREAD
from kerbcast.kernels.repeats import surprise
from kerbcast.models.bank import Bank

STATES = ("ok", "silent", "stuck", "zeros", "out_of_range", "incident")
OK, SILENT, STUCK, ZEROS, OUT_OF_RANGE, INCIDENT = STATES
FAULTS = (SILENT, STUCK, ZEROS, OUT_OF_RANGE)
RUN_S = HOUR_S  # a run of one value is a fault once it has lasted this long,
RUN_EVIDENCE = 18.0  # and is this improbable, in nats
_INCIDENT_S = 1800
_INCIDENT_EXCESS = 0.5  # past the band, in widths of that side
_LEAST_FLOORS = 30  # from the profile: a few vehicles on an empty road are outside a band of no width
_CALM_SPREADS = 3.0


def run_is_fault(count: int, evidence: float, interval_s: int) -> bool:
    return count * interval_s >= RUN_S and evidence >= RUN_EVIDENCE


@dataclass
class DetectorHealth:
    """The current run of equal readings, and of readings outside their band."""

    value: float = -1.0
    since: float = 0
    count: float = 0
    evidence: float = 0.0
    outside: float = 0  # negative below the band
    calm: float = 0
    incident: float = 0  # its direction, or 0

    def fault(self, bank: Bank, position: int, time: int, value: float) -> str | None:
        """Judge a reading that is already in the bank."""
        if value != self.value:
            self.value, self.since, self.count, self.evidence = value, time, 0, 0.0
        self.count += 1
        if (self.count > 1 or value == 0) and self.evidence < RUN_EVIDENCE:
            self.evidence += surprise(bank.view, position, value == 0)
        if not run_is_fault(int(self.count), self.evidence, bank.calendar.interval_s):
            return None
        self.outside = self.incident = 0
        return STUCK if value else ZEROS

    def watch(self, bank: Bank, position: int, excess: float) -> None:
        """An incident begins outside the band. Bands follow it, so it ends only back near the profile."""
        needed = max(_INCIDENT_S // bank.calendar.interval_s, 2)
        side = int(excess > _INCIDENT_EXCESS) - int(excess < -_INCIDENT_EXCESS)
        if side and abs(bank.tracks[RESIDUAL, position]) < _LEAST_FLOORS * bank.profile.floor:
            side = 0
        self.outside = self.outside + side if side * self.outside > 0 else side
        if abs(self.outside) >= needed:
            self.incident, self.calm = side, 0
        elif self.incident:
            away = self.incident * bank.tracks[RESIDUAL, position] > _CALM_SPREADS * bank.tracks[SPREAD, position]
            self.calm = 0 if away else self.calm + 1
            if self.calm >= needed:
                self.incident = 0

    def save(self) -> Part:
        return Part(asdict(self))

    @classmethod
    def load(cls, part: Part) -> "DetectorHealth":
        return cls(*(part.number(field.name, -LAST_TIME, LAST_TIME) for field in fields(cls)))
