"""From one series' history to the bytes of its bundle."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kerbcast import __version__
from kerbcast.bundle import Task, quantise, write_bundle
from kerbcast.bundle.part import Part, Parts
from kerbcast.clock import DAY_S, Calendar, default_horizons, format_duration, format_time
from kerbcast.errors import KerbcastError
from kerbcast.kernels import layout
from kerbcast.kernels.neighbours import LOW
from kerbcast.models.bank import KEEP_DAYS
from kerbcast.models.stack import Stack
from kerbcast.series import MAX_NAME_BYTES, encode_name
from kerbcast_tools.history import History
from kerbcast_tools.train import onnx_export, trees
from kerbcast_tools.train.blend import Rows, first_columns, fit_blend
from kerbcast_tools.train.day_curve import train_residual_curve
from kerbcast_tools.train.holiday_dates import holiday_ordinals
from kerbcast_tools.train.neighbours import train_band_neighbours
from kerbcast_tools.train.past_errors import train_past_errors
from kerbcast_tools.train.plans import PLANS
from kerbcast_tools.train.profile import start_bank
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.training_set import Trained, TrainingSet

_WORKING_UNITS = {"flow": layout.ROOT, "travel_time": layout.LOG}


def make_task(history: History, recipe: Recipe) -> Task:
    times, interval_s = history.times, history.interval_s
    if not len(times) or times[-1] + interval_s - times[0] < 2 * DAY_S - 3600 or len(times) * interval_s < DAY_S:
        hours = len(times) * interval_s / 3600
        raise KerbcastError(f"too short: {hours:g} hours of readings; a bundle needs two days, at least half observed")
    if len(encode_name(history.series.station)) > MAX_NAME_BYTES:
        raise KerbcastError(f"the station's name is longer than {MAX_NAME_BYTES} characters once percent-encoded")
    horizons = recipe.horizons_s or default_horizons(interval_s)
    if odd := [format_duration(horizon) for horizon in horizons if horizon % interval_s]:
        raise KerbcastError(
            f"the horizon {odd[0]} is not a whole number of its {format_duration(interval_s)} intervals"
        )
    years = (datetime.fromtimestamp(int(time), UTC).year for time in (times[0] - DAY_S, times[-1]))
    calendar = Calendar.around(int(times[-1]), recipe.timezone, interval_s, holiday_ordinals(recipe.holidays, *years))
    if any((calendar.offset(int(times[-1]) + days * DAY_S) + calendar.phase_s) % interval_s for days in (120, 240)):
        raise KerbcastError(f"clocks in {recipe.timezone} change by part of an interval; use --interval 30m or less")
    return Task(history.series, history.unit, calendar, horizons, recipe.level)


def train_bundle(history: History, recipe: Recipe, stamp: str = "") -> bytes:
    """``stamp`` identifies the input and settings, so that a later build can tell that nothing changed."""
    # Sums split across threads would differ with the machine. Not undone, as a Dask worker's other threads rely on it.
    threadpool_limits(1)
    task, model = make_task(history, recipe), recipe.model
    days = np.unique(history.times // DAY_S)[-KEEP_DAYS:]
    kept = history.between(int(days[0]) * DAY_S, int(history.times[-1]) + 1)
    units = _WORKING_UNITS.get(task.series.variable, layout.PLAIN) if model.name == "auto" else layout.PLAIN
    bank_part, training, screened = start_bank(task, kept, units, model.name == "lokrr", model.options["quantise"])
    parts = Parts(task=_task_part(task), bank=bank_part)
    scores = _add_models(parts, training, recipe)
    parts["vectors"] = _vectors(parts, training)
    about: dict[str, Any] = {"model": model.spec, "holidays": recipe.holidays, "builder": f"kerbcast {__version__}"}
    about |= {"input_sha256": history.digest(), "stamp": stamp, "kept_out": screened.kept_out, "validation": scores}
    if screened.changes:
        about["changes"] = [{"since": format_time(c.since), "ratio": round(c.ratio, 3)} for c in screened.changes]
    about |= {"first": format_time(int(kept.times[0])), "last": format_time(int(kept.times[-1]))}
    about |= {"days": round(len(kept.times) / training.bank.slots, 1), "missing_share": round(kept.missing_share, 4)}
    parts["about"] = Part(about)
    return write_bundle(parts)


def _task_part(task: Task) -> Part:
    calendar = task.calendar
    settings = {**task.series._asdict(), "unit": task.unit, "level": task.level, "timezone": calendar.timezone}
    settings |= {"interval_s": calendar.interval_s, "phase_s": calendar.phase_s}
    arrays = {
        "horizons_s": np.array(task.horizons_s, np.int32),
        "holidays": np.array(sorted(calendar.holidays), np.int32),
    }
    return Part(settings, arrays)


def _add_models(parts: Parts, training: TrainingSet, recipe: Recipe) -> dict[str, Any]:
    plan, intervals = PLANS[recipe.model.name](training, recipe.model), recipe.model.options["intervals"]
    members, band_column, tail = list(plan.members), -1, (1 - recipe.level) / 2
    if intervals.startswith("st"):
        members.insert(1, train_band_neighbours(training, intervals == "st-s"))
        band_column = first_columns(members)[1] + LOW
    rows = fit_blend(training, members, plan.follows)
    used = np.array([member.for_trees for member in members for _ in member.roles] + [True, True])
    forest = plan.grow(rows, used) if plan.grow else trees.no_trees(rows, tail)
    settings: dict[str, Any] = {"members": len(members), "floor": rows.mix.floor, "band_column": band_column}
    settings |= {"stretch": forest.stretch, "rate": _tracking_rate(training) if intervals == "calibrated" else 0}
    arrays = {"roles": rows.mix.roles, "votes": rows.mix.votes, "spreads": rows.mix.spreads, "carry": rows.mix.carry}
    parts["stack"] = Part(settings, arrays | {"offsets": trees.no_trees(rows, tail).offsets})
    parts |= {f"member.{i}": member.part for i, member in enumerate(members)}
    if forest.boosters:
        graph = onnx_export.export(
            forest.boosters, len(training.bank.steps) if plan.direct else 3, rows.table[rows.usable]
        )
        settings = {"direct": plan.direct, "counts": {str(k): b.num_trees() for k, b in forest.boosters.items()}}
        parts["trees"] = Part(settings, {"graph": np.frombuffer(graph, np.uint8), "offsets": forest.offsets})
    if intervals.startswith(("hs", "mdst")):
        errors = np.where(rows.usable, (rows.errors - forest.corrections) * rows.scale, np.nan)
        parts["errors"] = train_past_errors(training, errors, intervals)
    parts["day"] = plan.day or train_residual_curve(training)
    return _scores(training, members, rows, forest)


def _tracking_rate(training: TrainingSet) -> float:
    """What a miss adds to its side of the band. It is the same by the hour at any interval, and more if history is
    short, as the band is then more likely to be wrong."""
    days = len(training.observed) / training.bank.slots
    return min(1.44 / training.bank.slots * (1 + 42 / days), 0.1)


def _scores(training: TrainingSet, members: list[Trained], rows: Rows, forest: trees.Forest) -> dict[str, Any]:
    """Mean absolute errors on the holdout, in the reading's units."""
    bank = training.bank
    actual = bank.from_working(rows.targets)

    def error(forecasts: Any, horizons: slice = slice(None)) -> float | None:
        misses = np.abs(bank.from_working(forecasts) - actual)[:, horizons][rows.held[:, horizons]]
        misses = misses[~np.isnan(misses)]
        return round(float(misses.mean()), 4) if len(misses) else None

    final = rows.base + rows.scale * forest.corrections
    named = [(name, member.columns[:, :, column]) for member in members for column, name in member.voters.items()]
    return {
        "from": format_time(bank.time_of(training.split)),
        "mae": error(final),
        "mae_by_horizon": [error(final, slice(h, h + 1)) for h in range(len(bank.steps))],
        "naive_mae": error(np.broadcast_to(bank.tracks[layout.FILLED, training.origins][:, None], final.shape)),
        "member_mae": {name: error(columns) for name, columns in named} if len(dict(named)) > 1 else {},
    }


def _vectors(parts: Parts, training: TrainingSet) -> Part:
    """Results that the device must reproduce before it trusts its kernels with this bundle."""
    bank = training.bank
    origins = bank.head - np.array([2, 1, 0]) * (bank.slots // 3)
    profile = bank.weekly_profile()
    step = max(float(profile.max()), 1.0) / 4000
    arrays = {"origins": origins, "profile": quantise.encode(profile.ravel(), step).reshape(profile.shape)}
    without_trees = Parts({name: part for name, part in parts.items() if name != "trees"})
    for key, chosen in (("forecasts", parts), ("without_trees", without_trees)):
        stack = Stack(chosen, bank, training.task.level)
        arrays[key] = np.array([stack.forecast(origin).copy() for origin in origins.tolist()])
    return Part({"profile_step": step}, arrays)
