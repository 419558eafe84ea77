"""Placing a detector's stamps on the grid, when its clock is local, steadily off, drifting or jittering."""

from dataclasses import dataclass, field

from kerbcast.clock import Calendar
from kerbcast.forecaster.intake.reading import MAX_LANES, TOTAL, Sample

JITTER_S = 5
_FOLLOWING = 0.2  # the share of each stamp's error that the offset takes up
# These are shares of a span.
_EARLIEST = 0.4  # that a stamp may come before its place; stamps are more often late than early
_CROWDED = 0.55  # stamps this close together cannot both begin a span
_FAR_OFF = 1 / 4  # an offset that nobody would leave in place once they noticed it
_ON_THE_GRID = 1 / 10


@dataclass
class StampGrid:
    """Follows how far a detector's stamps lie from the grid. Each is then judged from that offset, not from the
    grid itself, so stamps that wander around the midpoint between two places still fall one in each."""

    offset_s: float = 0.0
    newest: int = 0  # the start of the newest span
    last_stamp: int = 0
    local_times: dict[str, int] = field(default_factory=dict)  # each lane's last stamp, if they come with no offset

    @property
    def notable_offset_s(self) -> int | None:
        """The offset as messages give it; None while it is within the usual jitter."""
        return round(self.offset_s) if abs(self.offset_s) > JITTER_S else None

    def error_of(self, start: int, span: int, calendar: Calendar) -> float:
        """How far a stamp lies from the nearest place on the grid, beyond the offset."""
        return (start - self.offset_s - calendar.phase_s + span / 2) % span - span / 2

    def start_of(self, sample: Sample, span: int, calendar: Calendar) -> int:
        """The start of the sample's span by the detector's clock, in UTC but not yet on the grid."""
        stamp = sample.time
        if sample.local:  # in the hour that the clocks repeat, take the pass that carries on from the last stamp
            stamp = calendar.nearest_at_wall(stamp, self.local_times.get(sample.lane, 0) + span)
        return stamp - span * (sample.ends or sample.measure == TOTAL)

    def is_crowded(self, start: int, span: int) -> bool:
        """Whether a stamp follows the last too closely for both samples to be of this length."""
        was_late_and_is_set_right = self.offset_s > _FAR_OFF * span and abs(start - self.newest - span) <= JITTER_S
        return JITTER_S < start - self.last_stamp <= _CROWDED * span and not was_late_and_is_set_right

    def place(self, start: int, span: int, calendar: Calendar) -> tuple[int, float]:
        """The nearest place on the grid, and the offset that it shows."""
        if not self.offset_s and (start - calendar.phase_s) % span == 0:
            return start, 0.0
        earliest_s = int(_EARLIEST * span)
        own_offset_s = (start - calendar.phase_s + earliest_s) % span - earliest_s
        error = self.error_of(start, span, calendar)
        by_grid, by_offset = start - own_offset_s, round(start - self.offset_s - error)

        is_first = not self.newest
        has_jumped = abs(by_offset - self.newest) > 2 * span and abs(error) > JITTER_S
        is_on_the_grid_again = abs(self.offset_s) > _FAR_OFF * span and abs(own_offset_s) <= _ON_THE_GRID * span
        is_another_stamp = abs(start - self.last_stamp) > JITTER_S
        follows_only_by_grid = by_grid == self.newest + span and by_offset != by_grid and is_another_stamp
        is_set_right = is_on_the_grid_again and (abs(error) > _FAR_OFF * span or follows_only_by_grid)
        if is_first or has_jumped or is_set_right:
            return by_grid, own_offset_s
        return by_offset, self.offset_s + _FOLLOWING * error

    def accept(self, sample: Sample, start: int, span: int, time: int, offset_s: float) -> None:
        """Learn from a sample that was placed at ``time``. A late or repeated one teaches nothing."""
        if sample.local and (sample.lane in self.local_times or len(self.local_times) < MAX_LANES):
            self.local_times[sample.lane] = start + span * (sample.ends or sample.measure == TOTAL)
        if time > self.newest:
            self.newest, self.offset_s = time, offset_s
        if time == self.newest:
            self.last_stamp = max(start, self.last_stamp)

    def rewind(self) -> None:
        """The timeline has gone back, so the next stamp starts afresh."""
        self.newest = self.last_stamp = 0
