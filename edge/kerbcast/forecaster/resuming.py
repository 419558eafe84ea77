"""Saving a forecaster as bytes, and resuming from them and its reading log: with the same bundle, or with another."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from kerbcast.bundle.part import Part
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.errors import BundleError
from kerbcast.forecaster.detector.reading_log import ReadingLog
from kerbcast.forecaster.detector.second_intake import SecondIntake, save_intake
from kerbcast.forecaster.intake.account import Account
from kerbcast.forecaster.intake.interval import Interval
from kerbcast.forecaster.intake.part_counts import PartCounts
from kerbcast.forecaster.output import messages
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.snapshot import Snapshot
from kerbcast.forecaster.watch.doubt import Stretch, read_episode
from kerbcast.forecaster.watch.health import STATES, DetectorHealth


def take_snapshot(forecaster: SeriesForecaster) -> bytes:
    """All of a forecaster but its log."""
    forecaster.prepare()
    marks, checkpoints = forecaster.timeline.save()
    progress = marks | {
        "intake": save_intake(forecaster.intake),
        "second_intake": forecaster.second_intake and forecaster.second_intake.save(),
        "account": asdict(forecaster.account),
        "reviews": forecaster.reviews.save(),
        "announced_doubt": forecaster.announced_doubt,
        "part_counts": asdict(forecaster.part_counts),
        "lanes_out": forecaster.lanes_out,
        "warning": forecaster.warner.save(),
        "events": forecaster.events,
        "day_hour": forecaster.day_hour,
        "unpublished": forecaster.unpublished,
    }
    series = Part({"bundle": forecaster.bundle_id, "seq": forecaster.seq, "state": forecaster.state})
    return Snapshot(series, progress, Part({}, checkpoints), forecaster.learned.save()).pack()


def hand_over(running: SeriesForecaster, successor: SeriesForecaster) -> None:
    """Have a new forecaster go on where another is, with its log. That is both a swap of bundles and a rollback."""
    restore(successor, Snapshot.unpack(take_snapshot(running)), running.log)


def start_from_log(
    forecaster: SeriesForecaster, log: ReadingLog, until: int | None = None, accepted: Sequence[Stretch] = ()
) -> None:
    """Derive a new forecaster's bank from a log: up to an interval, or else as far as the log goes."""
    learned = forecaster.learned
    learned.log = log
    if until is None:
        until = int(learned.measured(learned.history_end + 1)[0].max(initial=0))
    if change := forecaster.reviews.catch_up(max(until, learned.history_end), list(accepted)):
        forecaster.events.append(messages.regime_event(change))
    forecaster.timeline.newest = learned.time


def restore(forecaster: SeriesForecaster, snapshot: Snapshot, log: ReadingLog) -> None:
    """Resume a new forecaster from a snapshot, and from the log as it was when the snapshot was taken."""
    try:
        forecaster.seq = snapshot.series.integer("seq", 0, 2**53)
        forecaster.state = snapshot.series.text("state", STATES)
        forecaster.events = snapshot.progress["events"]
        _log_unproven_reading(forecaster, snapshot.progress, log)
        if snapshot.series.text("bundle") == forecaster.bundle_id:
            _resume_same_bundle(forecaster, snapshot, log)
        else:
            _resume_other_bundle(forecaster, snapshot, log)
        _resume_intakes(forecaster, snapshot.progress)
        vars(forecaster.account).update(asdict(Account(**snapshot.progress["account"])))  # its parts share it
        forecaster.discard_lost_inputs()
        forecaster.announced_doubt = read_episode(snapshot.progress["announced_doubt"])
    except (ValueError, TypeError, KeyError) as error:
        raise BundleError(f"is malformed ({error!r})") from None


def _log_unproven_reading(forecaster: SeriesForecaster, progress: dict[str, Any], log: ReadingLog) -> None:
    """A second intake holds back a reading until the next proves its length. A bundle of that length is proof too."""
    second, forecaster.learned.log = progress["second_intake"], log
    forecaster.timeline.stated_unit = progress["stated_unit"]
    if second and second["previous"] and _is_on_grid(second, forecaster):
        forecaster.timeline.log_only([Interval(*second["previous"])], forecaster.interval_s, second["unit"])


def _resume_same_bundle(forecaster: SeriesForecaster, snapshot: Snapshot, log: ReadingLog) -> None:
    learned, saved = forecaster.learned, snapshot.checkpoints
    learned.log = log
    learned.load(snapshot.learned)
    forecaster.reviews.load(snapshot.progress["reviews"], same_bundle=True)
    forecaster.timeline.newest = snapshot.progress["newest"]
    if not 0 <= forecaster.time <= min(learned.time, LAST_TIME):
        raise ValueError("its newest interval is not in its bank")
    size = learned.checkpoint().shape
    forecaster.timeline.load(snapshot.progress, {name: saved.array(name, np.float64, size) for name in saved.arrays})
    _resume_output(forecaster, snapshot.progress)


def _resume_other_bundle(forecaster: SeriesForecaster, snapshot: Snapshot, log: ReadingLog) -> None:
    """Nothing that the other bundle concluded is kept. Where it had got to in time is, if it is on the same grid."""
    progress = snapshot.progress
    accepted = _acceptances(progress["reviews"]["doubt"], forecaster.learned.history_end)
    had_readings = progress["newest"] > progress["earliest"]
    is_past_history = progress["newest"] >= forecaster.learned.history_end
    if had_readings and is_past_history and _is_on_grid(progress["intake"], forecaster):
        start_from_log(forecaster, log, progress["newest"], accepted)
        forecaster.timeline.load(progress, {})
        forecaster.learned.health = DetectorHealth.load(snapshot.learned["detector"])
        _resume_output(forecaster, progress)
    else:
        start_from_log(forecaster, log, accepted=accepted)
    forecaster.reviews.load(progress["reviews"], same_bundle=False)


def _acceptances(doubt: dict[str, Any], history_end: int) -> list[Stretch]:
    """Those that a person gave. A bundle that was rebuilt on a day or more of doubted readings is one more."""
    accepted, episode = [Stretch(*each) for each in doubt["accepted"]], read_episode(doubt["episode"])
    if episode and history_end >= max(episode.since + DAY_S, episode.raised):
        accepted.append(Stretch(episode.since, history_end))
    return accepted


def _resume_output(forecaster: SeriesForecaster, progress: dict[str, Any]) -> None:
    forecaster.lanes_out, forecaster.day_hour = tuple(progress["lanes_out"]), progress["day_hour"]
    if "warning" in progress:
        forecaster.warner.load(progress["warning"])
    forecaster.unpublished = progress["unpublished"] and tuple(progress["unpublished"])


def _is_on_grid(intake: dict[str, Any], forecaster: SeriesForecaster) -> bool:
    calendar = forecaster.task.calendar
    return (intake["interval_s"], intake["phase_s"]) == (calendar.interval_s, calendar.phase_s)


def _resume_intakes(forecaster: SeriesForecaster, progress: dict[str, Any]) -> None:
    """The saved intake that is on this bundle's grid goes on as its own, and one on another grid as its second."""
    stated = progress["stated_unit"]
    for saved in filter(None, (progress["second_intake"], progress["intake"])):
        if _is_on_grid(saved, forecaster):
            forecaster.intake.load(saved)
            if stated:  # what waits there has been converted to the other bundle's unit
                units = saved["unit"] or stated, forecaster.task.unit or stated
                forecaster.intake.rescale(forecaster.task.variable.unit_factor(*units))
        elif forecaster.second_intake is None and forecaster.log.newest:
            forecaster.second_intake = SecondIntake(saved, forecaster.task)
    if _is_on_grid(progress["intake"], forecaster):
        forecaster.part_counts = PartCounts(**progress["part_counts"])
