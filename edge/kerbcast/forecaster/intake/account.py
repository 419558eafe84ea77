"""Accounting for every input of a series: it ends as used, as a repeat, or as dropped with a cause."""

from collections import Counter
from dataclasses import dataclass, field

from kerbcast.series import Interval

# Why an input was dropped. A refusal's ``cause`` is another.
OLD = "old"  # its interval already had another value, or lies within the bundle's history
CONFLICT = "conflict"  # its span already had another value
INCOMPLETE = "incomplete"  # too few of its interval's other parts came
PART_COUNT = "part_count"  # it is one of several counts for an interval, with nothing to say how they add up
EXTRA_LANE = "lane"
TOO_LATE, AHEAD, REUSED_ID = "too_late", "ahead", "reused_id"  # of vehicles
DISCARDED = "discarded"  # it was still waiting when a clock was corrected, a limit was met, or the series was reset

_REMEMBERED_INTERVALS = 6
_LASTING_INTERVALS = 3  # of those, with a loss of one cause, for it to be going on


@dataclass(slots=True)
class Outcome:
    """What one input did to its series. Finishing an interval, it may have settled the fate of earlier inputs too."""

    moved: int = 0  # intervals that the series moved on by, in whichever direction
    old: int = 0  # inputs that were dropped as OLD
    repeats: int = 0


@dataclass
class Account:
    """Counts since the series' state began. What is in none of the three ends is still waiting for its interval."""

    received: int = 0
    used: int = 0
    repeats: int = 0
    dropped: dict[str, int] = field(default_factory=dict)  # by cause
    losses: list[list[str]] = field(default_factory=lambda: [[]])  # the causes in each of the last few intervals

    def __post_init__(self) -> None:
        self.outcome = Outcome()
        """Of the input that is being taken."""

    def next_input(self) -> Outcome:
        """Begin the outcome of another input. It is filled in as that is taken."""
        self.outcome = Outcome()
        return self.outcome

    @property
    def waiting(self) -> int:
        """Inputs whose end is not yet known."""
        return self.received - self.used - self.repeats - sum(self.dropped.values())

    def drop(self, cause: str, inputs: int = 1) -> None:
        """These inputs will never count."""
        if cause == OLD:
            self.outcome.old += inputs
        if inputs:
            self.dropped[cause] = self.dropped.get(cause, 0) + inputs
            if cause not in self.losses[-1]:
                self.losses[-1].append(cause)

    def repeat(self, inputs: int = 1) -> None:
        """These inputs said nothing new."""
        self.repeats += inputs
        self.outcome.repeats += inputs

    def take(self, interval: Interval) -> None:
        """An interval has been accepted. The inputs of one that could be given no value were of no use."""
        if interval.whole or not interval.is_missing:
            self.used += interval.inputs
        else:
            self.drop(interval.loss or INCOMPLETE, interval.inputs)

    def balance(self, held: int) -> None:
        """Call after a swap of bundles, with the number of inputs that are now really waiting.

        Those that were lost in the swap are dropped. Those that a second intake brought with it are received again.
        """
        lost = self.waiting - held
        self.drop(DISCARDED, max(lost, 0))
        self.received -= min(lost, 0)

    def next_interval(self) -> None:
        """Time has moved on, with a reading or without."""
        if any(self.losses):
            self.losses = [*self.losses, []][-_REMEMBERED_INTERVALS:]

    def lasting_losses(self) -> list[str]:
        """The causes of losses that go on."""
        counts = Counter(cause for causes in self.losses for cause in causes)
        return [cause for cause, intervals in counts.most_common() if intervals >= _LASTING_INTERVALS]
