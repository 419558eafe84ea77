"""Keeping the log at the detector's own interval while a bundle of another interval runs.

An hourly bundle would sum 15-minute readings, or refuse them, and a rollback could not bring them back. So the intake
of the bundle before it goes on beside the new one, and feeds only the log.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from kerbcast.bundle import Task
from kerbcast.clock import DAY_S
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.intake import Intake
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.intake.reading import EVENTS, Sample


def save_intake(intake: Intake) -> dict[str, Any]:
    """An intake's state, with the grid and the unit that it works in."""
    calendar = intake.task.calendar
    return intake.save() | {"interval_s": calendar.interval_s, "phase_s": calendar.phase_s, "unit": intake.task.unit}


class SecondIntake:
    """Resumes from what ``save_intake`` gave, beside a bundle with this ``task``."""

    def __init__(self, saved: dict[str, Any], task: Task) -> None:
        calendar = replace(task.calendar, interval_s=saved["interval_s"], phase_s=saved["phase_s"])
        self.intake = Intake(replace(task, calendar=calendar, unit=saved["unit"]))
        self.intake.load(saved)
        self.interval_s, self._bundle_interval_s = calendar.interval_s, task.calendar.interval_s
        self._previous = Interval(*saved["previous"]) if saved.get("previous") else None
        self._unused_s: int = saved.get("unused_s", 0)  # how much the bundle has read since this gave anything
        self._bundle_newest: int = saved.get("bundle_newest", 0)

    def take(self, sample: Sample) -> list[Interval]:
        """The readings to log. One that does not give its length must lie next to another, as proof of it."""
        proven = []
        with suppress(ReadingError):
            for interval in self.intake.add(sample):
                previous, self._previous = self._previous, None if interval.crowded else interval
                if sample.span_s or sample.measure in EVENTS:
                    proven.append(interval)
                elif previous and not interval.crowded and interval.time - previous.time == self.interval_s:
                    proven += [previous, interval]
        if proven:
            self._unused_s = 0
        return proven

    def is_needless_after(self, time: int) -> bool:
        """Note a reading that the bundle's own intake gave. True once that intake is all that the log needs."""
        is_adjacent, self._bundle_newest = time - self._bundle_newest == self._bundle_interval_s, time
        self._unused_s += self._bundle_interval_s
        can_be_made_up = self.interval_s % self._bundle_interval_s == 0
        return (can_be_made_up and is_adjacent) or self._unused_s > DAY_S

    def save(self) -> dict[str, Any]:
        """As plain JSON values."""
        marks = {"previous": self._previous, "unused_s": self._unused_s, "bundle_newest": self._bundle_newest}
        return save_intake(self.intake) | marks
