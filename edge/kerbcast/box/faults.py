"""What is wrong with the box, for its log and its status."""

import logging
import time
from collections import Counter

from kerbcast.errors import ReadingError
from kerbcast.series import printable

log = logging.getLogger("kerbcast")
_LOGGED_A_MINUTE = 30


class Faults:
    """Current faults by subject, so that each is logged once and can be cleared."""

    def __init__(self) -> None:
        self.current: dict[str, str] = {}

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
