"""Readings that had no forecast of their own, because they came late or in a backlog.

They go out in the next forecasts' field ``earlier``, so that a subscriber can keep the same log as the box.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kerbcast.clock import format_time
from kerbcast.forecaster.model.model import Model
from kerbcast.forecaster.output.messages import Message, as_observed

_DAYS_A_MESSAGE = 2  # of readings, which keeps a forecast smaller than a whole day's ``day`` message
_MOST_SPANS = 24  # in one message


class Span(NamedTuple):
    """The starts of a first and a last interval."""

    first: int
    last: int


@dataclass
class EarlierReadings:
    """The times whose readings have yet to be published. The values are taken from the log as they go out."""

    spans: list[Span] = field(default_factory=list)

    def add(self, first: int, last: int, interval_s: int) -> None:
        """Those from one interval to another."""
        if self.spans and self.spans[-1].first <= first <= self.spans[-1].last + interval_s:
            before = self.spans.pop()
            first, last = before.first, max(before.last, last)
        self.spans.append(Span(first, last))

    def take(self, model: Model, has_own_reading: bool) -> list[Message]:
        """As many as one message holds, in runs of intervals that follow one another. The rest wait.

        If the message ``has_own_reading``, that of the newest interval is not repeated.
        """
        interval_s, room, runs = model.task.calendar.interval_s, _DAYS_A_MESSAGE * model.bank.slots, list[Message]()
        while self.spans and room and len(runs) < _MOST_SPANS:
            span = self.spans.pop(0)
            times, values = model.measured(span.first, min(span.last, model.time - has_own_reading))
            edges = [0, *(np.flatnonzero(np.diff(times) > interval_s) + 1).tolist()][: _MOST_SPANS - len(runs) + 1]
            count = min(room, edges.pop() if len(edges) > _MOST_SPANS - len(runs) else len(times))
            for start, stop in zip(edges, [*edges[1:], count], strict=True):
                if readings := values[start : min(stop, count)].tolist():
                    runs.append({"start": format_time(times[start]), "values": list(map(as_observed, readings))})
            if count < len(times):
                self.spans.insert(0, Span(int(times[count]), span.last))
            room -= count
        return runs
