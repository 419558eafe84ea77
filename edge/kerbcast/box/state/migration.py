"""Opening a snapshot of any released version, by restating it a version at a time."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from kerbcast.bundle import archive
from kerbcast.bundle.part import Part, Parts
from kerbcast.clock import LAST_TIME
from kerbcast.errors import BundleError
from kerbcast.forecaster.detector.reading_log import Reading, ReadingLog
from kerbcast.forecaster.intake.lanes import Lane
from kerbcast.forecaster.intake.part_counts import PartCounts
from kerbcast.forecaster.snapshot import FORMAT, VERSION, Snapshot
from kerbcast.forecaster.watch.error_watch import BLOCKS
from kerbcast.models.saved_bank import saved_readings


def open_snapshot(content: bytes, log: ReadingLog, history_end: int) -> Snapshot:
    """One from before there was a log also fills ``log``, with its readings from after a bundle's ``history_end``."""
    parts, _ = archive.unpack(FORMAT, VERSION, content)
    if "series" not in parts:
        parts = _from_version_1(parts)
    snapshot = Snapshot.of(parts)
    if "kept_out" in snapshot.learned["marks"].arrays:
        _from_version_2(snapshot, log, history_end)
    return snapshot


def fill_log_from_bank(log: ReadingLog, bank: Part, history_end: int) -> None:
    """Give a log the readings that a saved bank has after its bundle's history. Those that the log has stand."""
    interval_s, (times, values) = bank.integer("interval_s", 60, 3600), saved_readings(bank)
    own = (times > history_end) & ~np.isnan(values)
    as_printed = (float(f"{value:.7g}") for value in values[own].tolist())  # the bank's floats are of 32 bits
    log.add_many(Reading(time, value, interval_s) for time, value in zip(times[own].tolist(), as_printed, strict=True))


def _from_version_2(snapshot: Snapshot, log: ReadingLog, history_end: int) -> None:
    """Version 2 had a box's readings only in its bank, and beside that those that had lately been kept out of it."""
    progress, bank, marks = snapshot.progress, snapshot.learned["bank"], snapshot.learned["marks"]
    interval_s = bank.integer("interval_s", 60, 3600)
    fill_log_from_bank(log, bank, history_end)
    times = marks.array("kept_out", np.int64, (range(10**6),))
    values = marks.array("kept_out_values", np.float64, times.shape, gaps=True)
    kept_out = zip(times.tolist(), values.tolist(), strict=True)
    log.add_many(Reading(time, value, interval_s) for time, value in kept_out if time > history_end and value == value)
    marks.settings |= {"last_too_high": int(times.max(initial=0)), "opened": 0}
    doubt: dict[str, Any] = {"episode": None, "disbelieved": [], "accepted": [], "memory": None, "next_memory_at": 0}
    progress |= {"reviews": {"until": progress["newest"], "stamps": {}, "doubt": doubt}, "announced_doubt": None}
    progress["account"] = {}
    for jump in progress["jumps"]:
        jump[2] = [Reading(time, value, interval_s) for time, value in jump[2]]
    progress["part_counts"].pop("behind", None)
    grid = {"interval_s": interval_s, "phase_s": progress["newest"] % interval_s, "unit": snapshot.series.text("unit")}
    progress |= {"intake": progress["intake"] | grid, "second_intake": None, "stated_unit": "", "earliest": history_end}


def _from_version_1(old: Parts) -> Parts:
    """Version 1 kept a whole copy of the state from before a silence, and another from before a jump on trial."""
    machine, now = old["machine"], old.under("silence.") or old.under("now.")
    newest, marks = machine.integer("time", 0, LAST_TIME), now["marks"]
    # It did not keep the values that it kept out.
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
