"""Where alerts go: reading the file of addresses, and sending to each through Apprise.

An address holds secrets. So a target is only ever named by its line and its kind of service, and Apprise, which logs
addresses and what servers answer, is not let log at all.
"""

import hashlib
import logging
import queue
import re
import threading
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from kerbcast.clock import HOUR_S
from kerbcast.errors import UsageError

INCIDENTS, EQUIPMENT = SUBJECTS = ("incidents", "equipment")
MAX_TARGETS = 50
_MAX_BYTES = 100_000
_LINE = re.compile(r"(?:(?P<subjects>[^:/=]+?)\s*=\s*)?(?P<address>.*)")
_FIRST_WAIT_S, _LONGEST_WAIT_S = 2, 120  # before trying again; each wait is twice the last
_TOO_OLD_S = 2 * HOUR_S  # an alert that has waited so long would mislead more than it would help
_STOPPING_S = 10
_CALLS_EVERYONE = re.compile(r"@(?=everyone|here|channel|all)|(?<=<)@")
log = logging.getLogger("kerbcast")


class Alert(NamedTuple):
    """Plain text. The archive holds these in this order."""

    title: str
    body: str
    tone: str  # one of Apprise's: info, success, warning or failure


@dataclass(frozen=True)
class Target:
    """One address."""

    name: str  # such as "alerts.txt line 3 (Slack)"
    subjects: tuple[str, ...]
    key: str  # a digest of its address, by which its waiting alerts are known after a restart
    sender: Any = field(repr=False)

    def send(self, alert: Alert) -> bool:
        """Whether the target took it. Apprise escapes the text for services that read HTML or Markdown."""
        # A chat service would take a station called @everyone for a call to all of its members.
        title, body = (_CALLS_EVERYONE.sub("@\N{ZERO WIDTH SPACE}", text) for text in (alert.title, alert.body))
        try:
            return bool(self.sender.notify(body, title, notify_type=alert.tone, body_format="text"))
        except Exception:  # a plugin's own error, whose text may hold the address
            return False


def _target(where: str, line: str) -> Target:
    import apprise

    found = _LINE.fullmatch(line)
    assert found
    subjects = tuple(re.findall(r"\w+", (found["subjects"] or "").lower())) or SUBJECTS
    if not set(subjects) <= set(SUBJECTS):
        raise UsageError(f"{where}: only {INCIDENTS}= or {EQUIPMENT}= may stand before an address")
    # With no pictures named, no reader's mail program fetches one from Apprise's own site.
    look = apprise.AppriseAsset(
        app_id="Kerbcast", app_desc="Kerbcast", app_url="", image_url_mask="", image_url_logo=""
    )
    sender = apprise.Apprise(asset=look)
    if not sender.add(found["address"]) or len(sender) != 1:
        raise UsageError(f"{where}: is not one address that Apprise knows; docs/alerts.md has examples")
    key = hashlib.sha256(found["address"].encode()).hexdigest()[:16]
    return Target(f"{where} ({sender[0].service_name})", subjects, key, sender)


def read_targets(path: Path) -> tuple[Target, ...]:
    """One address a line, perhaps after ``incidents=`` or ``equipment=``. A line that begins with # is a comment."""
    from kerbcast_tools.ingest.side_files.small_table import text_of  # only if there is a file, as it loads polars

    for name in ("apprise", "urllib3"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    with text_of(path, "UTC", _MAX_BYTES) as text:
        lines = {number: line.strip() for number, line in enumerate(text.split("\n"), 1)}
    lines = {number: line for number, line in lines.items() if line and not line.startswith("#")}
    if not 0 < len(lines) <= MAX_TARGETS:
        raise UsageError(f"{path}: must hold from 1 to {MAX_TARGETS} addresses, one a line")
    targets: dict[str, Target] = {}
    for number, line in lines.items():
        target = _target(f"{path} line {number}", line)
        if earlier := targets.get(target.key):  # it gets each alert once, however often it is listed
            target = replace(earlier, subjects=(*earlier.subjects, *target.subjects))
        targets[target.key] = target
    return tuple(targets.values())


class Courier:
    """Sends one target's alerts in order, on a thread of its own, so that a target that is down holds up no other."""

    def __init__(self, target: Target) -> None:
        self._target, self._stopping = target, threading.Event()
        self._waiting: queue.SimpleQueue[tuple[int, float, Alert] | None] = queue.SimpleQueue()
        self._finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        self.fault = ""
        """Why its alerts are not arriving. It stands until one has arrived."""
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def add(self, number: int, made: float, alert: Alert) -> None:
        self._waiting.put((number, made, alert))

    def take_finished(self) -> list[int]:
        """The numbers of the alerts that have been sent, or given up, since the last call."""
        return [self._finished.get() for _ in range(self._finished.qsize())]

    def stop(self) -> None:
        self._stopping.set()
        self._waiting.put(None)

    def join(self) -> None:
        self._thread.join(_STOPPING_S)

    def _work(self) -> None:
        while (waiting := self._waiting.get()) and self._deliver(*waiting[1:]):
            self._finished.put(waiting[0])

    def _deliver(self, made: float, alert: Alert) -> bool:
        """Try until it has arrived or is too old. False if the dashboard stopped first."""
        wait_s = _FIRST_WAIT_S
        while not self._stopping.is_set():
            if time.time() - made > _TOO_OLD_S:
                self._report(f"an alert for {self._target.name} was given up after two hours")
                return True
            if self._target.send(alert):
                self.fault = ""
                return True
            self._report(f"alerts do not reach {self._target.name}, and are being tried again")
            self._stopping.wait(wait_s)
            wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
        return False

    def _report(self, problem: str) -> None:
        fault = f"{problem}; check that service and its address, and try it with `kerbcast alerts`"
        if fault != self.fault:
            self.fault = fault
            log.warning("%s", fault)
