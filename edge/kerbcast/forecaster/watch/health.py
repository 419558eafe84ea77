"""Judging a detector against its own station's past: stuck, dead, out of range, or seeing an incident."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kerbcast.arrays import Doubles, Floats, Ints
from kerbcast.bank.bank import Bank
from kerbcast.clock import HOUR_S
from kerbcast.kernels.layout import RESIDUAL, SPREAD
from kerbcast.kernels.unusual import surprise
from kerbcast.variables import SPEED, Variable

STATES = ("ok", "silent", "stuck", "zeros", "out_of_range", "incident")
OK, SILENT, STUCK, ZEROS, OUT_OF_RANGE, INCIDENT = STATES
FAULTS = (SILENT, STUCK, ZEROS, OUT_OF_RANGE)
RUN_S = HOUR_S  # a run of one value is a fault once it has lasted this long,
RUN_EVIDENCE = 18.0  # and is this improbable, in nats
_INCIDENT_S = 1800
_INCIDENT_EXCESS = 0.5  # past the band, in widths of that side
_LEAST_FLOORS = 30  # from the profile: a few vehicles on an empty road are outside a band of no width
_CALM_SPREADS = 3.0


def ceiling_of(variable: Variable, interval_s: int, values: Doubles | Floats) -> float:
    """Above this a reading is out of range for the station."""
    factor, margin = variable.ceiling
    limit, positive = variable.physical_limit(interval_s), values[values > 0]
    return min(float(np.quantile(positive, 0.999, method="lower")) * factor + margin, limit) if len(positive) else limit


def run_is_fault(count: int, evidence: float, interval_s: int) -> bool:
    return count * interval_s >= RUN_S and evidence >= RUN_EVIDENCE


@dataclass
class DetectorHealth:
    """The current run of equal readings, and of readings outside their band."""

    value: float = -1.0  # the newest reading
    since: float = 0  # the time at which it was first read
    count: float = 0  # how many times in a row
    evidence: float = 0.0  # how improbable that is, in nats
    outside: float = 0  # readings in a row outside their band; negative below it
    calm: float = 0  # readings in a row back near the profile, during an incident
    incident: float = 0  # its direction, or 0

    def fault(self, bank: Bank, position: int, time: int, value: float) -> str | None:
        """Judge a reading that is already in the bank."""
        if value != self.value:
            self.value, self.since, self.count, self.evidence = value, time, 0, 0.0
        self.count += 1
        is_closure = value == 0 and bank.variable.follows_demand and bank.may_be_closed(position)
        if (self.count > 1 or value == 0) and self.evidence < RUN_EVIDENCE and not is_closure:
            self.evidence += surprise(bank.view, position, value == 0, value == 0 and bank.variable == SPEED)
        if not run_is_fault(int(self.count), self.evidence, bank.calendar.interval_s):
            return None
        self.outside = self.incident = 0
        return STUCK if value else ZEROS

    def watch(self, bank: Bank, position: int, excess: float) -> None:
        """An incident begins outside the band. Bands follow it, so it ends only back near the profile."""
        if not (excess or self.outside or self.incident):
            return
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


def faulty_runs(bank: Bank, first: int) -> Iterator[tuple[Ints, str]]:
    """The positions and fault of each stuck or dead run in the bank from ``first`` on, oldest first.

    A run that the caller blanks before asking for the next is no longer evidence that such runs are usual.
    """
    positions = first + np.flatnonzero(~np.isnan(bank.values[first : bank.head + 1]))
    values = bank.values[positions]
    edges = np.flatnonzero(np.diff(values, prepend=-1, append=-1))
    long_enough = np.flatnonzero(np.diff(edges) >= max(RUN_S // bank.calendar.interval_s, 2))
    for start, stop in zip(edges[long_enough].tolist(), edges[long_enough + 1].tolist(), strict=True):
        health, run = DetectorHealth(), positions[start:stop]
        faults = (health.fault(bank, position, 0, float(values[start])) for position in run.tolist())
        if fault := next(filter(None, faults), None):
            yield run, fault
