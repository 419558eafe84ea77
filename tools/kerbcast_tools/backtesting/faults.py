"""The readings of a test that the box's own forecaster did not believe. No model is scored against them."""

from typing import Any

import numpy as np

from kerbcast.arrays import Ints
from kerbcast.clock import describe_duration, format_time
from kerbcast.forecaster.output.messages import Message, taken_back_from
from kerbcast.forecaster.output.publisher import SUSPECT
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, STUCK, ZEROS

_IN_WORDS = {STUCK: "repeated one value", ZEROS: "read only zeros", OUT_OF_RANGE: "was far out of range"}


class Faults:
    """Follows a forecaster's messages over the times of a test."""

    def __init__(self, times: Ints) -> None:
        self._times = times
        self.is_faulty = np.zeros(len(times), bool)
        self._causes: dict[str, None] = {}  # in the order that they came

    def note(self, row: int, message: Message) -> None:
        """``row`` is that of the reading which gave the message."""
        if message.get("reason") in (*_IN_WORDS, SUSPECT):
            self.is_faulty[row] = True
            if cause := _IN_WORDS.get(message["reason"]):
                self._causes[f"the detector {cause}"] = None
        elif message["kind"] == "detector" and (first := taken_back_from(message)) is not None:
            self.is_faulty[np.searchsorted(self._times, first) : row + 1] = True
            if "text" in message:
                self._causes[message["text"]] = None

    def summary(self) -> dict[str, Any] | None:
        """As JSON; None if every reading was believed."""
        if not len(times := self._times[self.is_faulty]):
            return None
        span = {"from": format_time(int(times[0])), "to": format_time(int(times[-1]))}
        return {"readings": len(times), **span, "causes": list(self._causes)}


def left_out_in_words(left_out: dict[str, Any], interval_s: int) -> str:
    length = describe_duration(left_out["readings"] * interval_s)
    return (
        f"{length} of the test's readings, between {left_out['from']} and {left_out['to']}, look like a detector's "
        f"fault and were not scored: {'; '.join(left_out['causes'])}"
    )
