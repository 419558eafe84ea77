"""Keeping the log at the detector's own interval while a bundle of another interval runs.

Say that a detector sends 15-minute counts, and an hourly bundle is deployed by mistake. That bundle would add the
counts up, or refuse them, and a rollback could not bring them back. But the box cannot know that it is a mistake: the
detector may have been set to hourly too. So the earlier intake goes on beside the new one, and feeds only the log,
until the readings show which is right.
"""

from contextlib import suppress
from dataclasses import dataclass

from kerbcast.clock import DAY_S
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.intake import Intake
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.intake.reading import EVENTS, Sample


@dataclass
class SecondIntake:
    """The intake of an earlier bundle, and the evidence for and against its interval."""

    intake: Intake
    previous: Interval | None = None  # its last reading, whose length the next one may prove
    unused_s: int = 0  # how much the bundle's own intake has read since this one gave anything
    bundle_newest: int = 0  # the last reading of the bundle's own intake

    def take(self, sample: Sample) -> list[Interval]:
        """The readings to log. One that does not give its length must lie next to another, as proof of it."""
        proven, interval_s = [], self.intake.terms.interval_s
        with suppress(ReadingError):
            for interval in self.intake.add(sample):
                previous, self.previous = self.previous, None if interval.crowded else interval
                if sample.span_s or sample.measure in EVENTS:
                    proven.append(interval)
                elif previous and not interval.crowded and interval.time - previous.time == interval_s:
                    proven += [previous, interval]
        if proven:
            self.unused_s = 0
        return proven

    def is_needless_after(self, time: int, interval_s: int) -> bool:
        """Note a reading that the bundle's own intake gave. True once that intake is all that the log needs."""
        is_adjacent = time - self.bundle_newest == interval_s
        self.bundle_newest = time
        self.unused_s += interval_s
        can_be_made_up = self.intake.terms.interval_s % interval_s == 0
        return (can_be_made_up and is_adjacent) or self.unused_s > DAY_S
