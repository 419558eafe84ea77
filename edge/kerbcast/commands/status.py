"""Show whether the service on this box is well, and what to do about each fault.

Example: kerbcast status
Example: kerbcast status --state state

Exits 0 if it is running, connected and has no faults, and 1 otherwise.
"""

import argparse
import json
from typing import Any

from kerbcast.box.local_socket import fetch_status
from kerbcast.clock import describe_duration, format_duration, format_time
from kerbcast.commands.state_flags import DEFAULT_STATE, add_state_flags, state_folder
from kerbcast.errors import KerbcastError
from kerbcast.series import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_flags(parser)
    parser.add_argument("--json", action="store_true", help="print the status message itself")
    parser.add_argument(
        "--alive",
        action="store_true",
        help="for a health check: exit 0 if the service or its poller answers at all",
    )


def _lines(status: dict[str, Any]) -> list[str]:
    outbox, link = status["outbox"], "connected" if status["connected"] else "not connected"
    lines = [
        f"box {status['box']}: {'ok' if status['ok'] else 'NOT OK'}",
        f"  kerbcast {status['version']}, {status['kernels']} kernels, up {status['uptime_s']:,} s",
        f"  {link}; last error: {status['last_connection_error'] or 'none'}",
        f"  outbox: {outbox['depth']:,} waiting, {outbox['dropped']:,} dropped",
        "  refused: " + (", ".join(f"{count:,} {cause}" for cause, count in status["refused"].items()) or "nothing"),
        *([f"  last refusal: {status['last_refusal']}"] if status["last_refusal"] else []),
        *(f"  ignored: {count:,} {cause}" for cause, count in status.get("ignored", {}).items()),
        *(f"  warning: {warning}" for warning in status.get("warnings", [])),
        *(f"  FAULT: {fault}" for fault in status["faults"]),
    ]
    for series in (entry for entry in status["series"] if "bundle" in entry):  # else a fault says why not
        scores = [
            f"{format_duration(s['horizon_s'])} ahead MAE {s['mae']:g}, coverage {s['coverage']:.0%}"
            for s in series["scores"][:1]
        ]
        origin = "no reading yet" if series["origin"] == format_time(0) else f"origin {series['origin']}"
        facts = [f"detector {series['detector']}", f"bundle {series['bundle']}", origin, *scores]
        if (ratio := series.get("level_ratio")) is not None:
            facts.append(f"reads {ratio:.2f} times its bundle")
        if dropped := series.get("inputs", {}).get("dropped"):
            facts.append("dropped " + " and ".join(f"{count:,} {cause}" for cause, count in dropped.items()))
        if "batch_s" in series:
            facts.append(f"uploads every {describe_duration(series['batch_s'])}")
        if "clock_offset_s" in series:
            facts.append(f"stamps {series['clock_offset_s']:+} s off the grid")
        if "regime_since" in series:
            facts.append(f"in a changed regime since {series['regime_since']}")
        lines.append(f"  {series['station']} {series['variable']}: {', '.join(facts)}")
    return lines


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.faults import POLLER_FOLDER
    from kerbcast.box.local_socket import read_starting_note

    state = state_folder(arguments)
    if (status := fetch_status(state)) is None:
        if note := read_starting_note(state):
            print(json.dumps({"ok": False, "starting": note}) if arguments.json else f"starting: {printable(note)}")
            return 1
        if arguments.alive and (poller := fetch_status(state / POLLER_FOLDER)):  # in a container of its own
            print(json.dumps(poller) if arguments.json else "the poller is running")
            return 0
        hint = "; if it keeps its state elsewhere, give --state or --config" if state == DEFAULT_STATE else ""
        raise KerbcastError(f"no service is running with its state in {state}{hint}")
    print(json.dumps(status, indent=1) if arguments.json else "\n".join(map(printable, _lines(status))))
    return 0 if status["ok"] or arguments.alive else 1
