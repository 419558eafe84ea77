"""Saving a forecaster as bytes, and resuming from them. See docs/formats.md."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from kerbcast.bundle import archive
from kerbcast.bundle.part import Part, Parts
from kerbcast.clock import LAST_TIME
from kerbcast.errors import BundleError
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.intake.part_counts import PartCounts
from kerbcast.forecaster.output import messages
from kerbcast.forecaster.record.migration import migrate_from_1
from kerbcast.forecaster.record.state import saved_kept_out
from kerbcast.forecaster.record.timeline import Jump
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.watch.health import STATES, DetectorHealth
from kerbcast.models.saved_bank import saved_readings

FORMAT, VERSION = "kerbcast state", 2
_TIMELINE_MARKS = ("newest", "silent_intervals", "stale_until", "witnessed", "arrivals")
_ANY_LENGTH = (range(2**31),)


def take_snapshot(forecaster: SeriesForecaster) -> bytes:
    forecaster.prepare()
    timeline = forecaster.timeline
    # Small, nested and of no fixed shape, so these are one JSON text rather than arrays.
    progress = {name: getattr(timeline, name) for name in _TIMELINE_MARKS} | {
        "held": timeline.held,
        "jumps": [[jump.before, jump.start, list(jump.displaced.items()), jump.overlaps] for jump in timeline.jumps],
        "intake": forecaster.intake.save(),
        "part_counts": asdict(forecaster.part_counts),
        "lanes_out": forecaster.lanes_out,
        "events": forecaster.events,
        "day_hour": forecaster.day_hour,
        "unpublished": forecaster.unpublished,
    }
    checkpoints = {f"jump_{i}": jump.checkpoint for i, jump in enumerate(timeline.jumps)}
    checkpoints["silence"] = timeline.before_silence
    arrays = {name: array for name, array in checkpoints.items() if array is not None}
    settings = {"bundle": forecaster.bundle_id, "unit": forecaster.task.unit, "seq": forecaster.seq}
    series = Part(
        settings | {"state": forecaster.state}, {"progress": np.frombuffer(json.dumps(progress).encode(), np.uint8)}
    )
    parts = Parts(series=series, checkpoints=Part({}, arrays)) | forecaster.learned.save().prefixed("now.")
    return archive.pack(FORMAT, VERSION, Parts(parts), compression=1)


def restore(forecaster: SeriesForecaster, snapshot: bytes) -> None:
    """Resume a new forecaster. A snapshot of another bundle gives ``seq`` and the readings newer than this one."""
    parts, _ = archive.unpack(FORMAT, VERSION, snapshot)
    if "series" not in parts:
        parts = migrate_from_1(parts)
    series, now = parts["series"], parts.under("now.")
    forecaster.seq, forecaster.state = series.integer("seq", 0, 2**53), series.text("state", STATES)
    try:
        progress = json.loads(series.array("progress", np.uint8, _ANY_LENGTH).tobytes())
        if series.text("bundle") == forecaster.bundle_id:
            forecaster.learned.load(now)
            _resume(forecaster, progress, parts["checkpoints"])
        elif _carry_over(forecaster, series, now, int(progress["newest"])):
            _resume(forecaster, progress, Part())
    except (ValueError, TypeError, KeyError) as error:
        raise BundleError(f"is malformed ({error!r})") from None


def _carry_over(forecaster: SeriesForecaster, series: Part, now: Parts, newest: int) -> bool:
    """False if the saved readings do not suit this bundle, or all lie within its history."""
    learned, calendar, unit = forecaster.learned, forecaster.task.calendar, forecaster.task.unit
    if (unit and series.text("unit") not in ("", unit)) or newest < forecaster.time:
        return False
    if now["bank"].settings["interval_s"] != calendar.interval_s or calendar.floor(newest) != newest:
        return False
    times, values = saved_readings(now["bank"])
    kept_out = saved_kept_out(now["marks"])
    if change := learned.carry_over(times[times <= newest], values[times <= newest]):
        forecaster.events.append(messages.regime_event(change))
    learned.kept_out |= {time: value for time, value in kept_out.items() if learned.compare(time, value) is None}
    learned.health = DetectorHealth.load(now["detector"])
    return True


def _resume(forecaster: SeriesForecaster, progress: dict[str, Any], checkpoints: Part) -> None:
    timeline, size = forecaster.timeline, forecaster.learned.checkpoint().shape
    saved = {name: checkpoints.array(name, np.float64, size) for name in checkpoints.arrays}
    for name in _TIMELINE_MARKS:
        setattr(timeline, name, progress[name])
    if not 0 <= timeline.newest <= min(forecaster.learned.time, LAST_TIME):
        raise ValueError("its newest interval is not in its bank")
    timeline.before_silence = saved.get("silence")
    timeline.held = [Interval(*held)._replace(lanes=tuple(held[3])) for held in progress["held"]]
    timeline.jumps = [
        Jump(max(before, timeline.earliest), start, saved.get(f"jump_{i}"), dict(displaced), overlaps)
        for i, (before, start, displaced, overlaps) in enumerate(progress["jumps"])
        if start > timeline.earliest
    ]
    forecaster.intake.load(progress["intake"])
    forecaster.part_counts = PartCounts(**progress["part_counts"])
    forecaster.lanes_out, forecaster.day_hour = tuple(progress["lanes_out"]), progress["day_hour"]
    forecaster.events = progress["events"] + forecaster.events
    forecaster.unpublished = progress["unpublished"] and tuple(progress["unpublished"])
