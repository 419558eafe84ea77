"""Restating a snapshot of state version 1 as one of version 2."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from kerbcast.bundle.part import Part, Parts
from kerbcast.clock import LAST_TIME
from kerbcast.errors import BundleError
from kerbcast.forecaster.intake.lanes import Lane
from kerbcast.forecaster.intake.part_counts import PartCounts
from kerbcast.forecaster.watch.error_watch import BLOCKS


def migrate_from_1(old: Parts) -> Parts:
    """Version 1 kept a whole copy of the state from before a silence, and another from before a jump on trial."""
    machine, now = old["machine"], old.under("silence.") or old.under("now.")
    newest, marks = machine.integer("time", 0, LAST_TIME), now["marks"]
    # It did not keep the values that it kept out. NaN makes any reading of those times a repeat, as it was then.
    marks.arrays["kept_out_values"] = np.full(marks.array("kept_out", np.int64, (range(10**6),)).shape, np.nan)
    marks.arrays["error_blocks"] = np.zeros((BLOCKS, 2))
    now["ledger"].arrays["recent"] = np.zeros(2)
    jumps = []
    if "jump.marks" in old:
        start = newest - machine.integer("proofs", 0, 3) * now["bank"].integer("interval_s", 60, 3600)
        jumps.append([old["jump.marks"].integer("time", 0, LAST_TIME), start, [], False])
    try:
        intake = _intake(old["intake"].settings, now["bank"].integer("interval_s", 60, 3600))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise BundleError(f"is malformed ({error!r})") from None
    progress = {
        "newest": newest,
        "silent_intervals": machine.integer("silent_intervals", 0, 2**31),
        "day_hour": machine.integer("hour", 0, LAST_TIME),
        "jumps": jumps,
        "intake": intake,
        "part_counts": asdict(PartCounts()),
        "stale_until": 0,
        "witnessed": False,
        "unpublished": None,
    } | {name: [] for name in ("arrivals", "held", "lanes_out", "events")}
    series = Part(machine.settings, {"progress": np.frombuffer(json.dumps(progress).encode(), np.uint8)}, "series")
    return Parts(Parts(series=series, checkpoints=Part()) | now.prefixed("now."))


def _intake(old: dict[str, Any], interval_s: int) -> dict[str, Any]:
    reached = {lane: max(map(int, spans)) for lanes in old["open"].values() for lane, spans in lanes.items()}
    totals = {
        lane: {"cursors": [{"time": int(time), "total": total, "peak_time": int(time) * (peak >= 0), "peak": peak}]}
        for lane, (time, total, peak) in old["totals"].items()
    }
    return {
        "grid": {},
        "open": {start: {"lanes": lanes} for start, lanes in old["open"].items()},
        "lanes": {lane: asdict(Lane(reached=time)) for lane, time in reached.items()},
        "totals": {lane: total | {"usual": None} for lane, total in totals.items()},
        "shape": [interval_s, 0, 0, 0, None],
    }
