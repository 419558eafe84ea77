"""What is wrong with the box, for its log and its status. That includes what its poller says of itself."""

import json
import logging
import time
from collections import Counter
from contextlib import suppress
from typing import Any

from kerbcast.clock import DAY_S
from kerbcast.errors import ReadingError
from kerbcast.series import printable

log = logging.getLogger("kerbcast")
_LOGGED_A_MINUTE = 30

POLLER_FOLDER = "poller"  # within the state folder
REPORT_EVERY_S = 60.0
_FIRST_REPORT_S = 30.0  # the two may start together
_MOST_FAULTS, _LONGEST_TEXT = 20, 400
_ABSENT = "the poller is not running, so no controller is read; start it: systemctl enable --now kerbcast-poll"


class Faults:
    """Current faults by subject, so that each is logged once and can be cleared."""

    def __init__(self) -> None:
        self.current: dict[str, str] = {}
        self._noted_at: dict[str, float] = {}  # by text

    def note(self, text: str) -> None:
        """Something that is over, and so needs no mending. The status has it among its warnings for a day."""
        if text not in self.recent_notes():
            log.warning("%s", printable(text))
        self._noted_at[text] = time.monotonic()

    def recent_notes(self) -> list[str]:
        return [text for text, at in self._noted_at.items() if time.monotonic() - at < DAY_S]

    def has_any(self, group: str) -> bool:
        """Of a group that ``replace_all`` was given."""
        return any(subject.startswith(f"{group}: ") for subject in self.current)

    def report(self, subject: str, text: str) -> None:
        if self.current.get(subject) != text:
            self.current[subject] = text
            log.warning("%s", printable(text))

    def clear(self, subject: str) -> None:
        self.current.pop(subject, None)

    def replace_all(self, group: str, texts: list[str]) -> None:
        """These are now all the faults of a group."""
        subjects = {f"{group}: {text}": text for text in texts}
        for subject in [each for each in self.current if each.startswith(f"{group}: ") and each not in subjects]:
            self.clear(subject)
        for subject, text in subjects.items():
            self.report(subject, text)


class Refusals:
    """Every refused reading is counted. A flood of them does not flood the log."""

    def __init__(self, limit: int = _LOGGED_A_MINUTE) -> None:
        self.counts: Counter[str] = Counter()
        self.last = ""
        self._limit, self._minute, self._logged = limit, 0, 0

    def add(self, where: str, error: ReadingError) -> None:
        self.counts[error.cause] += 1
        self.last = printable(f"{where[:200]}: {error}")
        if (minute := int(time.monotonic() // 60)) != self._minute:
            self._minute, self._logged = minute, 0
        self._logged += 1
        if self._logged <= self._limit:
            log.warning("refused %s", self.last)
        if self._logged == self._limit:
            log.warning("further refusals this minute are counted but not logged")


class PollerWatch:
    """Times are by the monotonic clock."""

    def __init__(self, now: float) -> None:
        self._overdue_at = now + _FIRST_REPORT_S
        self._faults, self.warnings = list[str](), list[str]()

    def take(self, payload: bytes, now: float) -> None:
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            report = json.loads(payload)
            self._faults, self.warnings = _texts(report["faults"]), _texts(report["warnings"])
            self._overdue_at = now + 3 * REPORT_EVERY_S if report["online"] else now

    def faults(self, now: float) -> list[str]:
        return [_ABSENT] if now >= self._overdue_at else self._faults


def _texts(found: Any) -> list[str]:
    return [str(text)[:_LONGEST_TEXT] for text in found[:_MOST_FAULTS]]
