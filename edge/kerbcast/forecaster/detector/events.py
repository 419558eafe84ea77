"""All that passes between a detector and its model: what the detector tells, and the little that it asks."""

from typing import Protocol

from msgspec import Struct

from kerbcast.arrays import Doubles, Ints
from kerbcast.bundle import Task
from kerbcast.series import Interval

BEFORE_SILENCE = 0
"""The mark of the moment at which a silence began. Each jump in the stamps has a mark of its own, from 1 up."""


class Appended(Struct, frozen=True):
    """The series has moved on to a new interval, which is now the last in the log."""

    interval: Interval
    is_backlog: bool  # it is known to be too old to forecast from
    is_overtaken: bool  # several newer intervals came with it
    true_time: float | None  # when it arrived, if the box's clock is known to be good


class Overdue(Struct, frozen=True):
    """No reading has come for so many intervals."""

    intervals: int
    time: int | None  # the last of those intervals; None if no reading has yet told what time it is


class Revised(Struct, frozen=True):
    """The log has changed from ``since`` on, and the series now ends at ``until``."""

    since: int
    until: int
    last_changed: int  # the newest interval whose reading is new, or has moved


class Withdrawn(Struct, frozen=True):
    """The newest reading was only a part of its interval's count, and has been taken out of the log."""


class Marked(Struct, frozen=True):
    """The series may be wound back to this moment, so the model should note what it has learned by now."""

    mark: int
    still_needed: frozenset[int]  # of the earlier marks


class WoundBack(Struct, frozen=True):
    """All that came after a time is to be forgotten."""

    time: int
    mark: int | None = None  # of the moment to return to, if one was marked


class ClockCorrected(Struct, frozen=True):
    """The series has changed to another timeline. The log and the model have been put right already."""

    since: int  # the stamp at which the abandoned timeline began, or from which it was displaced
    shift_s: int  # how far the stamps moved
    undone: bool  # an earlier jump was taken back, as opposed to a clock simply being set back


Event = Appended | Overdue | Revised | Withdrawn | Marked | WoundBack | ClockCorrected


class Expectations(Protocol):
    """What a detector may ask of the model that it serves. No answer changes the model."""

    task: Task
    time: int  # of the model's newest interval
    value_time: int  # of its newest interval with a value
    history_start: int  # of its bundle
    history_end: int
    last_of_history: float  # the reading at that time
    rounding: float  # readings that differ by less than this are the same to it

    def expected(self, time: int) -> float:
        """What the interval at a time is expected to read; NaN if that is not known."""

    def expected_as_of(self, times: Ints, known_until: int) -> Doubles:
        """What intervals at any rising times would be expected to read, going by the readings up to a time."""

    def slow_below(self) -> float:
        """The speed under which traffic is slow."""
