"""The breaks in a series' stamps, each kept with what it would take to undo it, and the undoing."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass, field

import numpy as np

from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.forecaster.detector.events import ClockCorrected, Event, Expectations, Marked, Revised, WoundBack
from kerbcast.forecaster.detector.reading_log import Reading, ReadingLog

_RECENT, _LARGEST = 4, 6  # so many of the latest jumps are kept, and so many of the largest before those
_BACKLOG_TAKES_INTERVALS = 2  # at most, between two live readings
_FEWEST_MOVED = 2  # readings; a single one may be a stray
_MOST_WORSE = 1.2  # readings are moved only if they then fit the profile at most this many times worse
_TOO_SHORT_TO_JUDGE_S = HOUR_S  # so few readings show nothing of the day's shape
_JUDGED_S = 7 * DAY_S  # of the readings that would be moved, so long a stretch of the latest is judged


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

    @property
    def marks_in_use(self) -> frozenset[int]:
        return frozenset(jump.mark for jump in self.kept if jump.mark)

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


class JumpMender:
    """Carries out what the timeline has decided about a jump: it changes the log, and then tells the model.

    In each method, ``newest`` is the newest interval that a reading had closed before this step of the stamps.
    """

    def __init__(
        self,
        jumps: Jumps,
        log: ReadingLog,
        model: Expectations,
        tell: Callable[[Event], None],
        corrections: list[ClockCorrected],
    ) -> None:
        """Each correction of a clock is added to ``corrections``, for the detector to tell of."""
        self._jumps, self._log, self._model, self._tell, self._corrections = jumps, log, model, tell, corrections
        self._interval_s = model.task.calendar.interval_s

    def _mark_jump(self) -> int:
        """Have the model note what it has learned by now, under a mark that no other jump has."""
        in_use = self._jumps.marks_in_use
        self._tell(Marked(mark := max(in_use, default=0) + 1, in_use))
        return mark

    def remember_gap(self, newest: int, start: int, outage: bool = False) -> None:
        """If stamps that go on at ``start`` have skipped any interval."""
        if newest and start > newest + self._interval_s:
            self._jumps.add(Jump(newest, start, self._mark_jump(), outage=outage))

    def resume(self, jump: Jump, newest: int, time: int) -> int:
        """The stamps that a jump back abandoned go on at ``time``. So they were true, and their readings come back.

        Returns the newest interval that then has been closed.
        """
        self._jumps.kept.remove(jump)
        times = [reading.time for reading in jump.displaced]
        self.remember_gap(newest, min((at for at in times if at > newest), default=time))
        if jump.overlaps:
            self._corrections.append(ClockCorrected(jump.start, time - newest - self._interval_s, undone=True))
        if times:
            self._log.add_many(jump.displaced, replace=True)
            newest = max(newest, self._model.task.calendar.floor(max(times)))
            self._tell(Revised(min(times), newest, newest))
        return newest

    def undo(self, jump: Jump, time: int) -> None:
        """A step to ``time`` takes a jump back, so the readings since the jump move to their true times."""
        shift_s, last_moved = -self._jumps.size_of(jump), time - self._interval_s
        last_sound = min(jump.before, jump.start - 1)
        since_jump = [each for each in self._log.remove(last_sound + 1) if each.time >= jump.start]
        self._log.add_many(jump.displaced)
        self._log.add_many((each._replace(time=each.time + shift_s) for each in since_jump), replace=True)
        self._tell(WoundBack(last_sound, jump.mark))
        self._tell(Revised(last_sound + 1, last_moved, last_moved))
        self._jumps.forget_from(jump)
        self._corrections.append(ClockCorrected(jump.start, shift_s, undone=True))

    def is_safe_to_move(self, jump: Jump, newest: int) -> bool:
        """Whether the readings since a jump may be moved back by its length. A move cannot be undone.

        The jump may have been an outage that was by chance as long as this step back. So the readings move only if
        there are several, and if they suit their new times of day about as well as the old.
        """
        times, values = self._log.measured(self._model.task, jump.start, newest)
        if len(times) < _FEWEST_MOVED or len(times) * self._interval_s <= _TOO_SHORT_TO_JUDGE_S:
            return len(times) >= _FEWEST_MOVED
        last_week = times > times[-1] - _JUDGED_S

        def misfit(shift_s: int) -> float:
            """From the usual shape of the day, at the readings' own level. Square roots even out a count's noise."""
            usual, read = self._model.expected_as_of(times[last_week] - shift_s, jump.before), values[last_week]
            return float(np.abs(np.sqrt(read + 1) - np.sqrt(usual * read.sum() / max(usual.sum(), 1e-9) + 1)).mean())

        return misfit(self._jumps.size_of(jump)) <= _MOST_WORSE * misfit(0)

    def displace(self, newest: int, start: int) -> None:
        """Set aside the readings from ``start`` on, as a jump back that may yet be undone."""
        gap = self._jumps.gap_holding(start)
        cancels_a_jump, displaced = self._jumps.cancelled_by(newest, start) is not None, self._log.remove(start)
        # The displaced readings may yet prove true, unless the new stamps show them to be wrong: by going on from where
        # the log stood before a gap, or by cancelling a jump exactly.
        follows_on = (
            gap is not None and start == max(gap.before, self._log.newest) + self._interval_s and not gap.outage
        )
        jump = Jump(newest, start, self._mark_jump(), displaced, overlaps=not (follows_on or cancels_a_jump))
        if gap and self._log.newest < gap.before + self._interval_s:  # no late reading has come into the gap since
            self._tell(WoundBack(gap.before, gap.mark))
        else:
            self._tell(WoundBack(start - 1))
        self._jumps.forget_after(start - 1)
        self._jumps.add(jump)
        self._corrections.append(
            ClockCorrected(gap.start if gap else start, self._jumps.size_of(jump), gap is not None)
        )
