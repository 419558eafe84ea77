"""What is known of one interval's vehicles, and whether the device was watching for all of it."""

import math
from dataclasses import dataclass, field

_UNUSUAL_GAP = 10  # times the interval's mean gap between signs
_MOMENTS = 180  # in an interval; signs within one moment are one vehicle or one platoon, and so one piece of evidence
_DEAD_EVIDENCE = 14.0  # in nats: as improbable as one interval in a million
_LEAST_SHARE = 0.1  # signs that are bunched more tightly than this share of an interval prove no more
_LATE_ONES = 3  # it takes this many late vehicles to show a lateness that should be waited for


def is_unexplained(pause_s: float, moments: int, watched_s: float) -> bool:
    """Whether chance does not make such a pause, in traffic that filled so many moments before it."""
    # By chance, each of them would have come before the pause with the probability watched / (watched + pause).
    return moments * math.log1p(pause_s / watched_s) >= _DEAD_EVIDENCE


@dataclass
class Bin:
    """Nothing is kept of a vehicle but its part in these sums."""

    vehicles: int = 0
    speeds: int = 0
    speed_sum: float = 0.0
    signs: int = 0  # of life: vehicles, heartbeats and any other message
    first: float = math.inf  # the times of its first and last sign
    last: float = -math.inf
    moments: int = 0  # with a sign in them
    dead_before: bool = False  # nothing at all was heard for a long time before its first sign,
    dead_after: bool = False  # or after its last
    dead_s: float = 0.0  # for which heartbeats were missed
    paused_s: float = 0.0  # for which traffic stopped dead, with no heartbeats to say whether the device did
    returns: int = 0  # reports of an id that should have passed long before
    lost: dict[str, int] = field(default_factory=dict)  # by cause, the vehicles that came meanwhile and were dropped
    latest_s: list[float] = field(default_factory=list)  # how late its latest few vehicles came, rising
    closed: bool = False  # its count has been given
    changed: bool = False  # since then
    inputs: int = 0  # the vehicles that have come since then

    def note_sign(self, time: float, interval_s: int) -> None:
        """The device was alive at this time."""
        self.moments += self.signs == 0 or time * _MOMENTS // interval_s > self.last * _MOMENTS // interval_s
        self.signs += 1
        self.first, self.last = min(self.first, time), max(self.last, time)

    def replace_speed(self, old: float, new: float) -> None:
        """Of one of its vehicles. A speed of 0 is none."""
        if new != old:
            self.speeds, self.speed_sum = self.speeds + (not old), self.speed_sum + new - old
            self.changed = self.closed

    def has_news(self, start: int) -> bool:
        """Whether it has a count to give. A heartbeat at its very start belongs to the interval before."""
        return self.changed if self.closed else self.last > start or self.vehicles > 0

    def note_lateness(self, late_s: float) -> None:
        """A vehicle has come this long after one with a later stamp."""
        self.latest_s = sorted([*self.latest_s, late_s])[-_LATE_ONES:]

    @property
    def usual_lateness_s(self) -> float:
        """What more than a stray vehicle or two had."""
        return self.latest_s[0] if len(self.latest_s) == _LATE_ONES else 0.0

    @property
    def is_busy(self) -> bool:
        """Whether such traffic would not leave an interval empty by chance."""
        return self.moments >= _DEAD_EVIDENCE

    def dead_at_edges_s(self, before_s: float, after_s: float, interval_s: int, is_end_of_log: bool) -> float:
        """How much of two quiet edges the device was dead for. On a quiet road, a long one is only chance.

        At either end of a log it is known that the device started or stopped, so it takes less to show where.
        """
        mean_gap_s = (self.last - self.first) / (self.signs - 1) if self.signs > 1 else math.inf
        quiet_s = sum(edge_s for edge_s in (before_s, after_s) if edge_s > _UNUSUAL_GAP * mean_gap_s)
        # Apart from the first and the last, each moment would by chance lie between them with this probability.
        share = max(1 - quiet_s / interval_s, _LEAST_SHARE)
        is_improbable = -(self.moments - 2) * math.log(share) >= _DEAD_EVIDENCE
        return quiet_s if is_improbable or is_end_of_log else 0.0
