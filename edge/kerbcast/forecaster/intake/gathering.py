"""Gathering an interval's lanes and spans, and deciding when to stop waiting for the rest.

An interval passes through these stages:

=============  ===================================================  =========================================
Stage          Meaning                                              What ends it
=============  ===================================================  =========================================
open           Some of its parts have come.                         The last part; or every awaited lane has
                                                                    gone past it; or the detector is overdue.
closed early   It went out as an estimate, and its parts are kept.  The rest comes, and corrects it; or it is
                                                                    hours old.
done           Nothing is kept of it.
=============  ===================================================  =========================================

A lane is *awaited* until it trails the others by more than any lane has been seen to, and *absent* from then until its
next sample.
"""

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field

from msgspec.structs import replace

from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, HOUR_S
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake import combining
from kerbcast.forecaster.intake import combining as shares
from kerbcast.forecaster.intake.account import CONFLICT, DISCARDED, EXTRA_LANE, Account
from kerbcast.forecaster.intake.combining import ONLY_LANE, Lane, Parts
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.series import Interval
from kerbcast.variables import SPEED

_LONE_LANE_WAIT_S = HOUR_S  # one lane running ahead of all the others is more likely an upload than a failure
_LONGEST_LAG_S = DAY_S
_KEPT_FOR_CORRECTION_S = 6 * HOUR_S  # or twice the lanes' lag, if that is longer
_MOST_SAMPLES = 100_000  # that may wait at once
_UPLOAD_PACE = 1 / 4  # of a span: samples that arrive closer together than this are being uploaded
_UNRECORDED = 0  # the number of lanes, in a state of version 1


def _lane_of(sample: Sample) -> str:
    return sample.lane if sample.lanes > 1 else ONLY_LANE


@dataclass
class Gatherer:
    """Takes samples that are each a part of an interval, and gives the interval once it is whole or cannot become so.

    ``expected`` gives what the profile expects at a time, which tells a dead lane from a closed one.
    """

    task: InitVar[Task]
    expected: InitVar[Callable[[int], float]]
    account: InitVar[Account]
    _parts: dict[int, Parts] = field(default_factory=dict)  # by the interval's start
    _lanes: dict[str, Lane] = field(default_factory=dict)
    _span_s: int = 0  # the length of the samples
    _declared_lanes: int = 1
    _newest_closed: int = 0
    _lag_s: int = 0  # how far one lane has been seen to trail another
    _last_received: float | None = None
    extra_lane_in: int = 0  # the last interval for which a lane came that is not among those declared

    def __post_init__(self, task: Task, expected: Callable[[int], float], account: Account) -> None:
        self._account, self._calendar, self._expected = account, task.calendar, expected
        self._span_s = self._interval_s = task.calendar.interval_s
        self._adds_up, self._is_speed = task.variable.is_count, task.variable == SPEED

    @property
    def _spans(self) -> int:
        """In an interval."""
        return self._interval_s // self._span_s

    @property
    def _due_after_s(self) -> int:
        """From an interval's start to the span that shows a lane to have left it: spans may swap places on the way."""
        return self._interval_s + (self._span_s if self._spans > 1 else 0)

    @property
    def _has_heard_every_lane(self) -> bool:
        return len(self._lanes) >= self._declared_lanes

    def _open_starts(self) -> list[int]:
        return sorted(start for start, parts in self._parts.items() if not parts.closed)

    def _discard(self, starts: list[int]) -> None:
        for start in starts:
            self._account.drop(DISCARDED, self._parts.pop(start).inputs)

    @property
    def waiting(self) -> int:
        """How many samples have yet to go out in an interval."""
        return sum(parts.inputs for parts in self._parts.values())

    def admit_lane(self, sample: Sample, time: int) -> None:
        """Raises ``ReadingError`` for a lane too many. A new name may take the place of a lane that has stopped."""
        if sample.lanes != self._declared_lanes:
            if self._declared_lanes != _UNRECORDED:
                self._lanes.clear()
                self._discard(list(self._parts))
            self._declared_lanes, self.extra_lane_in = sample.lanes, 0
        name = _lane_of(sample)
        if name not in self._lanes and self._has_heard_every_lane:
            stalest = min(self._lanes, key=lambda other: self._lanes[other].reached)
            has_stopped = time - self._lanes[stalest].reached > self._interval_s + self._lag_s
            if not has_stopped:
                self.extra_lane_in = self._calendar.floor(time)
                problem = f"lane {brief(sample.lane)} is one more than the {sample.lanes} declared"
                raise ReadingError(problem, EXTRA_LANE)
            self._lanes[name], self.extra_lane_in = self._lanes.pop(stalest), 0
        self._lanes.setdefault(name, Lane())

    def add(self, sample: Sample, time: int, value: float | None, estimated: bool, inputs: int = 1) -> list[Interval]:
        """Take the value of an admitted lane's span that starts at ``time``. Returns the intervals that it closes.

        ``inputs`` is 0 for the earlier spans that one running total is shared among.
        """
        self._span_s, self._declared_lanes = sample.span_s or self._interval_s, sample.lanes
        start, lane = self._calendar.floor(time), self._lanes[_lane_of(sample)]
        is_first_part = start not in self._parts
        parts = self._parts.setdefault(start, Parts())
        spans = parts.lanes.setdefault(_lane_of(sample), {})
        if (first_value := spans.get(str(time), [None])[0]) is not None:
            if value is not None and value != first_value:
                parts.extra += value
                self._account.drop(CONFLICT, inputs)
            else:
                self._account.repeat(inputs)
            return []
        spans[str(time)] = [value, sample.weight]
        parts.estimated |= estimated
        if sample.is_covered is not None:
            parts.covered_less_clear += 1 if sample.is_covered else -1
        parts.inputs += inputs

        front = max(other.reached for other in self._lanes.values() if other is lane or not other.absent)
        is_far_ahead = front > 0 and time - front > _LONE_LANE_WAIT_S + self._interval_s
        if is_first_part and is_far_ahead and not self._has_awaited_parts(parts):
            self._drop_excess(time)
            return []  # one such sample may have a wrong stamp, so it closes nothing
        in_its_own_time = self._note_arrival(sample.received)
        lane.reached, lane.absent = time, False
        if parts.closed:
            self._lag_s = min(max(self._lag_s, front - time), _LONGEST_LAG_S)
            return [replace(self._close(start), corrects=True)] if self._has_every_part(parts) else []
        if time > front:
            self._give_up_on_trailing_lanes(time, in_its_own_time)
        finished_until = start if self._has_awaited_parts(parts) else 0
        due = [at for at in self._open_starts() if at <= finished_until or self._every_lane_has_left(at)]
        closed = self._close_all(due)
        self._drop_excess(time)
        return closed

    def _note_arrival(self, received: float | None) -> bool:
        """Whether a sample came in its own time, and not as part of an upload."""
        before, self._last_received = self._last_received, received
        return received is not None and before is not None and abs(received - before) >= _UPLOAD_PACE * self._span_s

    def _has_every_part(self, parts: Parts) -> bool:
        return self._has_heard_every_lane and all(parts.spans_of(name) >= self._spans for name in self._lanes)

    def _awaits_unheard_lane(self) -> bool:
        """A lane that has never been heard from is waited for only until the first interval has closed."""
        return not self._has_heard_every_lane and not self._newest_closed

    def _has_awaited_parts(self, parts: Parts) -> bool:
        awaited = (name for name, lane in self._lanes.items() if not lane.absent)
        return not self._awaits_unheard_lane() and all(parts.spans_of(name) >= self._spans for name in awaited)

    def _every_lane_has_left(self, start: int) -> bool:
        """Whether each awaited lane has finished an interval, or has gone on to later ones."""
        left_at = start + self._due_after_s
        if start <= self._newest_closed:  # it is from behind the lanes, so only those that came back to it can leave
            return all(self._lanes[name].reached >= left_at for name in self._lanes.keys() & self._parts[start].lanes)
        if self._awaits_unheard_lane():
            return all(lane.reached >= left_at + _LONE_LANE_WAIT_S for lane in self._lanes.values())
        return all(
            lane.absent or lane.reached >= left_at or self._parts[start].spans_of(name) >= self._spans
            for name, lane in self._lanes.items()
        )

    def _give_up_on_trailing_lanes(self, front: int, in_its_own_time: bool) -> None:
        """Stop waiting for lanes that trail the leading one, now at ``front``, by more than any has been seen to."""
        trailing = [lane for lane in self._lanes.values() if front - lane.reached > self._span_s + self._lag_s]
        oldest_open = min((start for start in self._open_starts() if start <= front), default=front)
        overdue_s = front - oldest_open - self._due_after_s
        one_lane_is_uploading = len(trailing) >= len(self._lanes) - 1 and not in_its_own_time
        patience_s = max(self._lag_s, _LONE_LANE_WAIT_S) if one_lane_is_uploading else self._lag_s
        if overdue_s >= patience_s:
            for lane in trailing:
                lane.absent = True

    def _drop_excess(self, time: int) -> None:
        """Past the limit, the intervals furthest from ``time`` go."""
        while len(self._parts) * self._declared_lanes * self._spans > _MOST_SAMPLES:
            self._discard([max(self._parts, key=lambda start: abs(start - time))])

    def flush(self) -> list[Interval]:
        """The detector is overdue: close each interval whose last span a lane has reached."""
        if self._lag_s:  # its lanes are known to come in turn
            return []
        heard_until = max((lane.reached for lane in self._lanes.values()), default=0) + self._span_s
        ended = [at for at in self._open_starts() if self._newest_closed < at <= heard_until - self._interval_s]
        return self._close_all(ended)

    def _close_all(self, starts: list[int]) -> list[Interval]:
        """Closing one may show a later one to be a stray."""
        return [self._close(start) for start in starts if start in self._parts]

    def _close(self, start: int) -> Interval:
        parts = self._parts[start]
        if self._adds_up:
            interval = self._add_up(start, parts)
        else:
            interval = combining.average(start, parts, self._lanes, self._declared_lanes, self._spans, self._is_speed)
        interval, parts.inputs = replace(interval, inputs=parts.inputs), 0
        if 0 <= start - self.extra_lane_in <= self._interval_s:  # that lane may come after the rest, so expect it again
            value = math.nan if self._adds_up else interval.value
            interval = replace(interval, value=value, whole=False, loss=EXTRA_LANE)
        if parts.closed or self._has_every_part(parts):
            del self._parts[start]
        parts.closed = True
        self._newest_closed = max(self._newest_closed, start)
        self._forget_strays(start)
        return interval

    def _add_up(self, start: int, parts: Parts) -> Interval:
        """A flow, from which the lanes' shares are learned too."""
        lanes, has_lanes, is_new = self._lanes, self._declared_lanes > 1, start > self._newest_closed
        hour = (start + self._calendar.offset(start)) // HOUR_S % 24
        counts = combining.lane_counts(parts, lanes, self._spans)
        if has_lanes and not parts.closed:
            shares.watch_zeros(lanes, counts, hour, self._expected(start))
        interval = combining.add_up(start, parts, lanes, self._declared_lanes, self._spans, hour)
        if has_lanes and interval.whole and (is_new or parts.closed):
            shares.learn_shares(lanes, counts, hour)
        return interval

    def _forget_strays(self, closed: int) -> None:
        """What lies beyond every lane came from a wrong stamp, and what closed long ago will never be completed."""
        front = max((lane.reached for lane in self._lanes.values() if not lane.absent), default=closed)
        oldest = closed - max(2 * self._lag_s, _KEPT_FOR_CORRECTION_S)
        for start, parts in list(self._parts.items()):
            if start > front + self._interval_s or (parts.closed and start < oldest):
                self._discard([start])

    def rewind(self, newest: int) -> None:
        """The series has been wound back, and this is now its newest interval."""
        following = newest + self._interval_s
        self._newest_closed = min(self._newest_closed, newest)
        self._discard([start for start in self._parts if start > following])
        for lane in self._lanes.values():
            lane.reached = min(lane.reached, following)

    def rescale(self, factor: float) -> None:
        """Convert the values that are waiting to another unit."""
        for parts in self._parts.values():
            for spans in parts.lanes.values():
                for pair in spans.values():
                    pair[0] = None if pair[0] is None else pair[0] * factor
