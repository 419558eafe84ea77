"""Show the status of the service on this box.

Exits 0 if it is running, connected and has no faults, and 1 otherwise.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from kerbcast.box.status import fetch_status
from kerbcast.clock import format_duration
from kerbcast.errors import KerbcastError
from kerbcast.series import printable

DEFAULT_STATE = Path("/var/lib/kerbcast")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state", type=Path, metavar="DIR", help=f"the service's state folder (default: {DEFAULT_STATE})"
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="take the state folder from this file")
    parser.add_argument("--json", action="store_true", help="print the status message itself")


def _lines(status: dict[str, Any]) -> list[str]:
    outbox, link = status["outbox"], "connected" if status["connected"] else "not connected"
    lines = [
        f"box {status['box']}: {'ok' if status['ok'] else 'NOT OK'}",
        f"  kerbcast {status['version']}, {status['kernels']} kernels, up {status['uptime_s']:,} s",
        f"  {link}; last error: {status['last_connection_error'] or 'none'}",
        f"  outbox: {outbox['depth']:,} waiting, {outbox['dropped']:,} dropped",
        "  refused: " + (", ".join(f"{count:,} {cause}" for cause, count in status["refused"].items()) or "nothing"),
        *([f"  last refusal: {status['last_refusal']}"] if status["last_refusal"] else []),
        *(f"  FAULT: {fault}" for fault in status["faults"]),
    ]
    for series in status["series"]:
        scores = [
            f"{format_duration(s['horizon_s'])} ahead MAE {s['mae']:g}, coverage {s['coverage']:.0%}"
            for s in series["scores"][:1]
        ]
        facts = [f"detector {series['detector']}", f"bundle {series['bundle']}", f"origin {series['origin']}", *scores]
        lines.append(f"  {series['station']} {series['variable']}: {', '.join(facts)}")
    return lines


def run(arguments: argparse.Namespace) -> int:
    state = arguments.state
    if state is None and arguments.config:
        from kerbcast.box.config.settings import read_file

        state = read_file(arguments.config).path("state")
    state = state or DEFAULT_STATE
    if (status := fetch_status(state)) is None:
        raise KerbcastError(f"no service is running with its state in {state}")
    print(json.dumps(status, indent=1) if arguments.json else "\n".join(map(printable, _lines(status))))
    return 0 if status["ok"] else 1
