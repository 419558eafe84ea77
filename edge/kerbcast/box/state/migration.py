"""Opening a snapshot of any released version, by restating it a version at a time."""

import json
import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from kerbcast.bank.stored import saved_readings
from kerbcast.bundle import archive
from kerbcast.bundle.archive import Part, Parts
from kerbcast.clock import LAST_TIME
from kerbcast.errors import BundleError
from kerbcast.forecaster.detector.events import BEFORE_SILENCE
from kerbcast.forecaster.detector.reading_log import Reading, ReadingLog
from kerbcast.forecaster.intake.combining import Lane
from kerbcast.forecaster.intake.part_counts import PartCounts
from kerbcast.forecaster.series_forecaster import FORMAT, VERSION, Snapshot
from kerbcast.forecaster.watch.error_watch import BLOCKS
from kerbcast.forecaster.watch.health import STATES


class _Version3(NamedTuple):
    """A snapshot of version 2 or 3, unpacked."""

    series: Part  # its bundle's id, ``seq`` and the detector's state
    progress: dict[str, Any]  # the intake, the timeline and what had been announced
    checkpoints: Part
    learned: Parts


def open_snapshot(content: bytes, log: ReadingLog, history_end: int) -> Snapshot:
    """One from before there was a log also fills ``log``, with its readings from after a bundle's ``history_end``."""
    parts, _ = archive.unpack(FORMAT, VERSION, content)
    if "state" in parts:
        return Snapshot.of(parts)
    if "series" not in parts:
        parts = _from_version_1(parts)
    text = parts["series"].array("progress", np.uint8, (range(2**31),)).tobytes()
    old = _Version3(parts["series"], json.loads(text), parts["checkpoints"], parts.under("now."))
    if "kept_out" in old.learned["marks"].arrays:
        _from_version_2(old, log, history_end)
    return _from_version_3(old)


def _from_version_3(old: _Version3) -> Snapshot:
    """Version 3 had the detector's, the model's and the publisher's state side by side, much of it in unnamed lists."""
    progress, marks, reviews = old.progress, old.learned["marks"], old.progress["reviews"]
    names = {"silence": BEFORE_SILENCE} | {f"jump_{i}": i + 1 for i in range(len(progress["jumps"]))}
    checkpoints = {f"mark_{names[name]}": array for name, array in old.checkpoints.arrays.items()}
    jump_keys = ("before", "start", "displaced", "overlaps", "outage")
    jumps = [dict(zip(jump_keys, jump, strict=False), mark=i + 1) for i, jump in enumerate(progress["jumps"])]
    unless_silent = "CATCHING_UP" if progress["stale_until"] else "FOLLOWING"
    timeline = progress | {
        "phase": "SILENT" if "silence" in old.checkpoints.arrays else unless_silent,
        "missed_until": progress["stale_until"],
        "jumps": {"kept": jumps, "newest_was_witnessed": progress["witnessed"]},
        "arrivals": {"times": progress["arrivals"]},
    }
    second = progress["second_intake"] and progress["second_intake"] | {
        "intake": _intake_of_3(progress["second_intake"])
    }
    detector = progress | {"intake": _intake_of_3(progress["intake"]), "second_intake": second, "timeline": timeline}
    model = marks.settings | reviews | {"reviewed_until": reviews["until"], "health": old.learned["detector"].settings}
    model["errors"] = {"blocks": marks.array("error_blocks", np.float64, (BLOCKS, 2), 0).tolist()}
    reading, state = progress["unpublished"] or (None, "")
    publisher = progress | {
        "writer": {"seq": old.series.integer("seq", 0, 2**53)},
        "warner": dict(zip(("state", "reason_at"), progress.get("warning", ()), strict=False)),
        "state": old.series.text("state", STATES),
        "backlog_state": state,
        "backlog_reading": reading,
    }
    arrays = Parts(
        old.learned, day=Part({}, {"stretch": marks.arrays["day_stretch"]}), checkpoints=Part({}, checkpoints)
    )
    return Snapshot(
        {"bundle": old.series.text("bundle"), "detector": detector, "model": model, "publisher": publisher}, arrays
    )


def _intake_of_3(old: dict[str, Any]) -> dict[str, Any]:
    shape_keys = ("span_s", "declared_lanes", "newest_closed", "lag_s", "last_received")
    gatherer = old | {"parts": old["open"]} | dict(zip(shape_keys, old["shape"], strict=True))
    intake = old | {"terms": [old["interval_s"], old["phase_s"], old["unit"]], "gatherer": gatherer}
    if vehicles := old.get("vehicles"):  # version 1 knew none
        # Version 2 had only each id's last stamp, and nothing under "following".
        seen = {key: each if isinstance(each, list) else [each] * 3 for key, each in vehicles["ids"].items()}
        keys = ("newest", "last_beat", "beat_gaps", "too_late", "newest_received", "ahead", "began")
        marks = zip(keys, [*vehicles["marks"], *vehicles.get("following", ())], strict=False)
        intake["vehicles"] = dict(marks, bins=dict(vehicles["bins"]), ids={"seen": seen})
    return intake


def fill_log_from_bank(log: ReadingLog, bank: Part, history_end: int) -> None:
    """Give a log the readings that a saved bank has after its bundle's history. Those that the log has stand."""
    interval_s, (times, values) = bank.integer("interval_s", 60, 3600), saved_readings(bank)
    own = (times > history_end) & ~np.isnan(values)
    as_printed = (float(f"{value:.7g}") for value in values[own].tolist())  # the bank's floats are of 32 bits
    log.add_many(Reading(time, value, interval_s) for time, value in zip(times[own].tolist(), as_printed, strict=True))


def _from_version_2(snapshot: _Version3, log: ReadingLog, history_end: int) -> None:
    """Version 2 had a box's readings only in its bank, and beside that those that had lately been kept out of it."""
    progress, bank, marks = snapshot.progress, snapshot.learned["bank"], snapshot.learned["marks"]
    interval_s = bank.integer("interval_s", 60, 3600)
    fill_log_from_bank(log, bank, history_end)
    times = marks.array("kept_out", np.int64, (range(10**6),))
    values = marks.array("kept_out_values", np.float64, times.shape, gaps=True)
    kept_out = zip(times.tolist(), values.tolist(), strict=True)
    log.add_many(
        Reading(time, value, interval_s) for time, value in kept_out if time > history_end and not math.isnan(value)
    )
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
