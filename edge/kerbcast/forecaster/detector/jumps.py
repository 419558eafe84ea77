"""The breaks in a series' stamps, each kept with what it would take to undo it."""

from dataclasses import InitVar, dataclass, field

from kerbcast.forecaster.detector.reading_log import Reading

_RECENT, _LARGEST = 4, 6  # so many of the latest jumps are kept, and so many of the largest before those
_BACKLOG_TAKES_INTERVALS = 2  # at most, between two live readings


@dataclass(eq=False)
class Jump:
    """A break in the stamps. One forward leaves a *gap*; one back *displaces* the readings that it passed over."""

    before: int  # the last interval of the old timeline
    start: int  # the first of the new
    mark: int | None  # by which the model knows what it had learned by ``before``; None if it was another bundle's
    displaced: list[Reading] = field(default_factory=list)
    overlaps: bool = False  # it went back over readings that may be true, and not only over strays beyond a gap
    outage: bool = False  # the box saw the time of its gap pass, so no clock was wrong


@dataclass
class Jumps:
    """Oldest first."""

    interval_s: InitVar[int]
    kept: list[Jump] = field(default_factory=list)
    newest_was_witnessed: bool = False  # whether the box itself saw the time pass that the newest jump forward skipped

    def __post_init__(self, interval_s: int) -> None:
        self._interval_s = interval_s

    def size_of(self, jump: Jump) -> int:
        """How far it moved the stamps; negative for back."""
        return jump.start - jump.before - self._interval_s

    def add(self, jump: Jump) -> None:
        """Past the limit, the smallest of the older ones is forgotten."""
        self.kept.append(jump)
        if len(self.kept) > _RECENT + _LARGEST:
            self.kept.remove(min(self.kept[:-_RECENT], key=lambda old: abs(self.size_of(old))))

    def forget_after(self, time: int) -> None:
        """Those with either end after a time."""
        self.kept = [jump for jump in self.kept if max(jump.before, jump.start) <= time]

    def forget_from(self, jump: Jump) -> None:
        """One jump, and all that came after it."""
        del self.kept[self.kept.index(jump) :]

    def gap_holding(self, time: int) -> Jump | None:
        """The latest jump forward that skipped a time."""
        return next((jump for jump in reversed(self.kept) if jump.before < time < jump.start), None)

    def cancelled_by(self, newest: int, time: int) -> Jump | None:
        """The jump that a step from the ``newest`` interval to this time takes back exactly."""
        step, gap = time - newest - self._interval_s, self.gap_holding(time)
        # A backlog may be as long as some earlier outage was. It lies in a gap of its own, which tells them apart.
        for jump in [gap] if gap and step < 0 else reversed(self.kept):
            # A step back into a gap already corrected a clock, so an outage of the same length must not undo it.
            can_be_undone = not jump.outage if step < 0 else jump.overlaps
            if self.size_of(jump) == -step and can_be_undone and jump.start <= newest:
                return jump
        return None

    def resumed_by(self, newest: int, time: int) -> Jump | None:
        """The jump back whose abandoned timeline a step forward to this time carries on."""
        step = time - newest - self._interval_s
        for jump in reversed(self.kept):
            # A running total has no count at the first stamp after a jump, which hides where exactly that was.
            nearly_cancels = jump.overlaps and 0 < abs(step + self.size_of(jump)) <= self._interval_s < step
            # Stray stamps that were given up stay so, though a later outage may happen to pass over their time.
            carries_on = jump.overlaps or time - jump.before <= _BACKLOG_TAKES_INTERVALS * self._interval_s
            if jump.before < time and ((newest < jump.before and carries_on) or nearly_cancels):
                return jump
        return None
