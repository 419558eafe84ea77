"""From one series' history to the bytes of its bundle, with its last weeks judged as a box would have judged them."""

import time
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from kerbcast import __version__
from kerbcast.bank import stored
from kerbcast.bank.bank import KEEP_DAYS, Bank
from kerbcast.bundle import Task, write_bundle
from kerbcast.bundle.archive import Part, Parts
from kerbcast.bundle.day_names import DayNames
from kerbcast.clock import (
    DAY_S,
    HOUR_S,
    LAST_TIME,
    WESTERN_WEEKEND,
    Calendar,
    default_horizons,
    format_duration,
    format_time,
)
from kerbcast.errors import Flag, KerbcastError
from kerbcast.forecaster.watch.doubt import JUDGED_EVERY_S, Doubt
from kerbcast.forecaster.watch.long_memory import REMEMBERED_DAYS
from kerbcast.forecaster.watch.opening import count_trial_readings
from kerbcast.kernels import layout
from kerbcast.kernels.catalogue import fill_cache_once
from kerbcast.kernels.layout import PLAIN
from kerbcast.methods.stack import Stack
from kerbcast.series import MAX_NAME_BYTES, encode_name
from kerbcast_tools.history import History
from kerbcast_tools.phrases import Doubted, doubts_of
from kerbcast_tools.train.holiday_dates import working_year
from kerbcast_tools.train.plans import is_young, start_young_bank
from kerbcast_tools.train.profile import SEARCHED_DAYS, WORKING_UNITS, Screened, screen, start_bank, young_bank_part
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.route import route_horizons, train_route
from kerbcast_tools.train.stack import trained_model, young_model
from kerbcast_tools.train.starter_file import Starter, packaged_starters
from kerbcast_tools.train.workers import one_thread

_CLOSELY_JUDGED_HOURS = 7 * 24  # each of the last so many is judged, as these move the forecast most

_EARLIEST_TIME = 946_684_800  # 2000


def judge_history(task: Task, history: History) -> tuple[History, list[Doubted]]:
    """The history without the doubted readings that came back, and each time of doubt.

    Readings that are still in doubt at the end stay in. They may be how the road now is, which only a person can say.
    """
    if is_young(history) and (trials := count_trial_readings(history.times, history.values, task.variable)):
        history = history.between(int(history.times[trials]), LAST_TIME)
    if not len(history.times):
        return history, []
    recent = history.between(int(history.times[-1]) - (SEARCHED_DAYS + REMEMBERED_DAYS) * DAY_S, LAST_TIME)
    bank = Bank(task, young_bank_part(task, PLAIN))
    bank.put_many(recent.times, recent.values)
    screen(bank)
    doubt = Doubt(bank)
    hours_back = np.union1d(
        np.arange(_CLOSELY_JUDGED_HOURS), np.arange(0, SEARCHED_DAYS * 24, JUDGED_EVERY_S // HOUR_S)
    )
    positions = bank.head - hours_back[::-1] * (bank.slots // 24)
    for position in positions[positions > bank.margin].tolist():
        if stretch := doubt.review(position, {}, has_lasted=False):
            first, last = bank.last_position_until(stretch.first - 1) + 1, bank.last_position_until(stretch.last)
            bank.values[first : last + 1] = np.nan
    believed = ~doubt.is_disbelieved(history.times)
    return replace(history, times=history.times[believed], values=history.values[believed]), doubts_of(doubt)


def make_task(history: History, recipe: Recipe) -> Task:
    times, interval_s = history.times, history.interval_s
    # With no history the readings may be of any date, as in a replay. Today's date only settles the grid and holidays.
    first, last = (int(times[0]) - DAY_S, int(times[-1])) if len(times) else (_EARLIEST_TIME, int(time.time()))
    if len(encode_name(history.series.station)) > MAX_NAME_BYTES:
        raise KerbcastError(f"the station's name is longer than {MAX_NAME_BYTES} characters once percent-encoded")
    horizons = recipe.horizons_s or (route_horizons if history.along else default_horizons)(interval_s)
    if odd := [format_duration(horizon) for horizon in horizons if horizon % interval_s]:
        raise KerbcastError(
            f"the horizon {odd[0]} is not a whole number of its {format_duration(interval_s)} intervals"
        )
    first_day, last_day = (datetime.fromtimestamp(end, UTC).date() for end in (first, last))
    holidays, worked, weekend = working_year(recipe.holidays, first_day.year, last_day)
    calendar = replace(
        Calendar.around(last, recipe.timezone, interval_s),
        holidays=frozenset(day.first for day in holidays),
        weekend=weekend,
        worked=frozenset(day.first for day in worked),
    )
    if any((calendar.offset(last + days * DAY_S) + calendar.phase_s) % interval_s for days in (120, 240)):
        raise KerbcastError(
            f"clocks in {recipe.timezone} change by part of an interval; use ", Flag("interval", "30m"), " or less"
        )
    names = DayNames.of(recipe.calendar, [*holidays, *worked])
    return Task(history.series, history.unit, calendar, horizons, recipe.level, names)


@one_thread()
def train_bundle(history: History, recipe: Recipe, stamp: str = "", starter: Starter | None = None) -> bytes:
    """``stamp`` identifies the input and settings, so that a later build can tell that nothing changed.

    ``starter`` is for this variable; the default is the packaged one.
    """
    fill_cache_once(for_training=not is_young(history))
    task, model, route_parts = make_task(history, recipe), recipe.model, dict[str, Part]()
    if history.along:
        history, route_parts = train_route(history, task.calendar)
    kept = history
    starter = (starter or packaged_starters()[task.series.variable]) if model.takes_starter else None
    if len(days := np.unique(history.times // DAY_S)) > KEEP_DAYS:
        kept = history.between(int(days[-KEEP_DAYS]) * DAY_S, LAST_TIME)
    unjudged_count = len(kept.times)
    kept, doubted = judge_history(task, kept)
    units = WORKING_UNITS[task.series.variable] if model.name == "auto" else layout.PLAIN
    if starter and is_young(kept):
        bank_part, training, kept_out = start_young_bank(task, kept, units)
        screened, fitted = Screened(kept_out, []), young_model(training, starter)
    else:
        _check_length(kept)
        bank_part, training, screened = start_bank(task, kept, units, model.name == "lokrr", model.options["quantise"])
        fitted = trained_model(training, recipe, starter)
    parts = Parts(task=_task_part(task), bank=bank_part, **fitted.parts)
    parts |= _named_parts(parts, task, training.bank)
    if task.calendar.worked or task.calendar.weekend != WESTERN_WEEKEND:
        week = {"weekend": task.calendar.weekend, "worked": sorted(task.calendar.worked)}
        parts["week"] = Part({}, {name: np.array(days, np.int32) for name, days in week.items()})
    parts |= route_parts
    if limit := dict(recipe.limits).get(task.series.variable):
        parts["warning"] = Part(limit._asdict())
    about: dict[str, Any] = {"model": model.spec, "holidays": recipe.holidays, "builder": f"kerbcast {__version__}"}
    about |= {"input_sha256": history.digest(), "stamp": stamp, "kept_out": screened.kept_out}
    if doubted:
        about |= {"doubted": doubted, "kept_out": screened.kept_out | {"doubted": unjudged_count - len(kept.times)}}
    if screened.changes:
        about["changes"] = [{"since": format_time(c.since), "ratio": round(c.ratio, 3)} for c in screened.changes]
    first, last = (format_time(int(kept.times[i])) if len(kept.times) else None for i in (0, -1))
    about |= {"validation": fitted.scores, "first": first, "last": last}
    about |= {"days": round(len(kept.times) / training.bank.slots, 1), "missing_share": round(kept.missing_share, 4)}
    parts["about"] = Part(about)
    return write_bundle(parts)


def _check_length(history: History) -> None:
    times, interval_s = history.times, history.interval_s
    if not len(times) or times[-1] + interval_s - times[0] < 2 * DAY_S - 3600 or len(times) * interval_s < DAY_S:
        hours = len(times) * interval_s / 3600
        raise KerbcastError(
            f"too short: {hours:g} hours of readings; any model but plain auto needs two days, half observed"
        )


def _task_part(task: Task) -> Part:
    calendar = task.calendar
    settings = {**task.series._asdict(), "unit": task.unit, "level": task.level, "timezone": calendar.timezone}
    settings |= {"interval_s": calendar.interval_s, "phase_s": calendar.phase_s}
    arrays = {
        "horizons_s": np.array(task.horizons_s, np.int32),
        "holidays": np.array(sorted(calendar.holidays), np.int32),
    }
    return Part(settings, arrays)


def _named_parts(parts: Parts, task: Task, bank: Bank) -> dict[str, Part]:
    """A box from before there were named days passes over them, and so needs test vectors that do too."""
    assert task.names
    unnamed = Bank(replace(task, names=None), parts["bank"])
    unnamed.load(parts["bank"])
    vectors, named_vectors = (_vectors(parts, each, task.level) for each in (unnamed, bank))
    return {"names": task.names.save(), "vectors": vectors, "named_vectors": named_vectors}


def _vectors(parts: Parts, bank: Bank, level: float) -> Part:
    """Results that the device must reproduce before it trusts its kernels with this bundle.

    A box from before there were starters checks ``forecasts``, and so runs the series' own trees alone.
    """
    if bank.head < bank.margin:
        return Part()
    origins = np.maximum(bank.head - np.array([2, 1, 0]) * (bank.slots // 3), bank.margin)
    profile = bank.weekly_profile()
    step = max(float(profile.max()), 1.0) / 4000
    arrays = {"origins": origins, "profile": stored.encode(profile.ravel(), step).reshape(profile.shape)}
    left_out = {"forecasts": ["starter"], "without_trees": ["starter", "trees"]}
    if "starter" in parts:
        left_out["with_starter"] = []
    for key, names in left_out.items():
        stack = Stack(Parts({name: part for name, part in parts.items() if name not in names}), bank, level)
        arrays[key] = np.array([stack.forecast(origin).copy() for origin in origins.tolist()])
    return Part({"profile_step": step}, arrays)
