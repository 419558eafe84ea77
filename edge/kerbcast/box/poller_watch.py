"""What the service knows of ``kerbcast poll``, which is a process of its own: what that says over the broker."""

import json
from contextlib import suppress
from typing import Any

POLLER_FOLDER = "poller"  # within the state folder
REPORT_EVERY_S = 60.0
_FIRST_REPORT_S = 30.0  # the two may start together
_MOST_FAULTS, _LONGEST_TEXT = 20, 400
_ABSENT = "the poller is not running, so no controller is read; start it: systemctl enable --now kerbcast-poll"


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
