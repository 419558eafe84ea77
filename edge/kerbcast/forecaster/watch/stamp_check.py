"""Holding a detector's stamps against the box's own clock, where that is known to be good."""

from dataclasses import dataclass

from kerbcast.clock import describe_duration
from kerbcast.forecaster.watch.doubt import STAMPS
from kerbcast.forecaster.watch.judge import Finding

_AHEAD_S = 300  # an interval may arrive this long before its end, or a third of it if that is longer
_LONGEST_DELAY_S = 3000  # after its end; a wrong zone makes it at least an hour
_PROOFS = 3  # readings in a row that are out by the same amount
_STEADY_S = 300  # within this, or a quarter of an interval if that is shorter


@dataclass
class StampCheck:
    """Only readings that come in their own time count against a clock: a backlog is late, and proves nothing."""

    offset_s: float = 0.0  # of the last interval's end past its arrival
    since: int = 0  # the first interval of the run that has had this offset
    streak: int = 0
    accepted_s: float = 0.0  # an offset that a person has said is right, such as a slow feed's

    def note(self, time: int, interval_s: int, received: float) -> bool:
        """An interval has arrived. Returns whether its stamp agrees with the box's clock."""
        offset_s = time + interval_s - received
        is_steady = self.streak > 0 and abs(offset_s - self.offset_s) <= min(_STEADY_S, interval_s / 4)
        in_range = (
            -_LONGEST_DELAY_S <= offset_s - right_s <= max(_AHEAD_S, interval_s / 3) for right_s in (0, self.accepted_s)
        )
        agrees = any(in_range)
        self.offset_s, self.since = offset_s, self.since if is_steady else time
        self.streak = 0 if agrees else self.streak + 1 if is_steady else 1
        return agrees

    def finding(self) -> Finding | None:
        """None until a run of stamps has been steadily out."""
        if self.streak < _PROOFS:
            return None
        way = f"{describe_duration(abs(self.offset_s))} {'ahead of' if self.offset_s > 0 else 'behind'}"
        cause = (
            "a wrong clock or time zone, or stamps that mark the end"
            if self.offset_s > 0
            else "a wrong clock or time zone"
        )
        return Finding(STAMPS, 0, self.offset_s, f"its stamps are {way} the box's clock: {cause}?")
