"""Filling the bank as a box would, with no faults and across lasting changes, and tuning its profile."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bank import stored
from kerbcast.bank.bank import Bank
from kerbcast.bank.regimes import Regimes, from_base
from kerbcast.bundle import Task
from kerbcast.bundle.archive import Part
from kerbcast.clock import DAY_S, HOLIDAY, LAST_TIME
from kerbcast.errors import KerbcastError
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, STUCK, ZEROS, ceiling_of, faulty_runs
from kerbcast.forecaster.watch.regime_watch import REVIEW_S, Change, RegimeWatch
from kerbcast.kernels import layout
from kerbcast_tools.history import History
from kerbcast_tools.train.training_set import TrainingSet

_LASTING_S = 7 * DAY_S
SEARCHED_DAYS = 84
"""How far back from its end a history is searched for changes and for doubt."""

FRIDAY, SATURDAY, SUNDAY = 4, 5, 6
_DOUBT = {"flow": 0.06, "speed": 0.04, "occupancy": 0.2, "travel_time": 0.02}  # how much two days differ
WORKING_UNITS = {"flow": layout.ROOT, "speed": layout.PLAIN, "occupancy": layout.PLAIN, "travel_time": layout.LOG}
_STRANGER = 1e-4
_TUNING_DAYS = 120
_FEWEST_DAYS = 42  # with less, tuning favours whatever suits a profile that is still warming up
_START = {"half_life": 28, "working": 0.2, "weekend": 0.05, "holiday": 1.0, "trim": 0.3, "minutes": 30, "detail": 0.7}
_GRID: dict[str, tuple[float, ...]] = {
    "working": (0.03, 0.08, 0.2, 0.5, 1.0),
    "half_life": (10, 17, 28, 50, 100),
    "trim": (0.15, 0.3, 0.42),
    "minutes": (0, 15, 30, 60),
    "detail": (0.0, 0.4, 0.7, 1.0),
    "weekend": (0.005, 0.05, 0.3),
}


def screen(bank: Bank) -> dict[str, int]:
    """Blank the stuck and dead runs, and count their readings. The caller derives the tracks again."""
    counts = {STUCK: 0, ZEROS: 0}
    for run, fault in faulty_runs(bank, bank.margin):
        bank.values[run] = np.nan
        counts[fault] += len(run)
    return counts


def carry_over_changes(bank: Bank, history: History) -> tuple[History, list[Change]]:
    """Find the lasting changes as a box would have, and restate the history as if the last regime had always held.

    An era that was over within a week, such as a storm or Christmas, is left as it was read. So is a change over
    twelve weeks old: the profile has learned it, and it may since have faded too slowly to be noticed, as winter does.
    """
    watch, stride = RegimeWatch(bank, {}), 2 * REVIEW_S // bank.calendar.interval_s
    for position in range(bank.head, max(bank.warm, bank.head - SEARCHED_DAYS * bank.slots), -stride)[::-1]:
        watch.review(position)
    found, lasting, changes = bank.regimes.eras, Regimes(), []
    typical = np.array([np.nanmean(bank.values[bank.margin : bank.head + 1])], np.float64)
    for era, end in zip(found, [*(era.start for era in found[1:]), LAST_TIME], strict=False):
        if end - era.start >= _LASTING_S and not np.array_equal(era.knots, lasting.current):
            before, after = (float(from_base(knots, typical)[0]) for knots in (lasting.current, era.knots))
            changes.append(Change(era.start, after / before, ended=not era.knots.size))
            lasting = Regimes((*lasting.eras, era))
    bank.set_regimes(Regimes(), found[0].start if found else LAST_TIME)
    restated = from_base(lasting.current, lasting.convert(history.times, history.values, into_base=True))
    return replace(history, values=np.rint(restated / bank.step) * bank.step if bank.step else restated), changes


def _affinity(working: float, weekend: float, holiday: float) -> Doubles2:
    table = np.full((HOLIDAY + 1, HOLIDAY + 1), _STRANGER)
    table[:SATURDAY, :SATURDAY] = working
    table[FRIDAY, :FRIDAY] = table[:FRIDAY, FRIDAY] = working * min(2 * working, 1) ** 0.5
    table[SATURDAY, SUNDAY] = table[SUNDAY, SATURDAY] = weekend
    table[SUNDAY, HOLIDAY] = 0.1
    table[HOLIDAY, SATURDAY], table[HOLIDAY, SUNDAY] = 0.15 * holiday, 0.4 * holiday
    np.fill_diagonal(table, 1.0)
    table[HOLIDAY, HOLIDAY] = 3.0  # rare, so they must outlast the decay
    return table


def _with_choice(fixed: dict[str, Any], choice: dict[str, float], interval_s: int) -> Part:
    settings = {
        "memory": 0.5 ** (1 / choice["half_life"]),
        "trim": choice["trim"],
        "smoothing": round(choice["minutes"] * 60 / interval_s),
        "detail": choice["detail"],
    }
    return Part(fixed | settings, {"affinity": _affinity(choice["working"], choice["weekend"], choice["holiday"])})


def young_bank_part(task: Task, units: int) -> Part:
    """Settings that assume nothing of the series' size. Readings are kept as floats, as no step can be chosen yet."""
    variable, interval_s = task.series.variable, task.calendar.interval_s
    fixed = {"step": 0, "ceiling": task.variable.physical_limit(interval_s), "units": units, "slot_mean": False}
    fixed |= {"warm_days": 1, "typical": 0.0, "floor": 0.04 if variable == "flow" else 1e-4, "doubt": _DOUBT[variable]}
    return _with_choice(fixed, _START, interval_s)


class Screened(NamedTuple):
    """What was done to a history on its way into the bank."""

    kept_out: dict[str, int]  # readings, by fault
    changes: list[Change]


def start_bank(
    task: Task, history: History, units: int, slot_mean: bool, quantised: bool, tune: bool = True
) -> tuple[Part, TrainingSet, Screened]:
    """The bank's part, and a training set on that bank."""
    bank, fixed, kept_out = _fill_bank(task, history, units, quantised)
    times, values = bank.readings_from(bank.margin)
    restated, changes = carry_over_changes(bank, replace(history, times=times, values=values))
    if changes:
        bank, fixed, _ = _fill_bank(task, restated, units, quantised)
    interval_s = task.calendar.interval_s
    part = _with_choice(
        fixed | {"slot_mean": slot_mean}, _tune(TrainingSet(task, bank), fixed) if tune else _START, interval_s
    )
    saved = bank.save()
    part = Part(part.settings | saved.settings | {"dropped": 0}, part.arrays | saved.arrays)
    if changes:
        differing = times[~np.isclose(values, restated.values, equal_nan=True)]
        part.settings["restated"] = [int(differing.min(initial=times[-1])), int(differing.max(initial=0))]
    bank = Bank(task, part)
    bank.load(part)
    return part, TrainingSet(task, bank), Screened(kept_out, changes)


def _fill_bank(
    task: Task, history: History, units: int, quantised: bool
) -> tuple[Bank, dict[str, Any], dict[str, int]]:
    """A bank of the sound readings, the settings that tuning leaves alone, and how many readings were kept out."""
    calendar, variable = task.calendar, task.series.variable
    ceiling = ceiling_of(task.variable, calendar.interval_s, history.values)
    in_range = history.values <= ceiling
    values = history.values[in_range]
    step = stored.choose_step(values, variable == "flow", ceiling)
    typical, one_step, zero = (
        layout.to_working(x, units) for x in (float(np.median(values[: calendar.slots])), step, 0)
    )
    fixed = {
        "step": step if quantised else 0,
        "ceiling": ceiling,
        "units": units,
        "slot_mean": False,
        "warm_days": int(np.clip(len(values) // calendar.slots // 6, 1, 7)),
        "typical": typical,
        "floor": max(0.002 * typical, 0.1 * (one_step - zero)),
    }
    bank = Bank(task, _with_choice(fixed, _START, calendar.interval_s))
    bank.put_many(history.times, np.where(in_range, history.values, np.nan))
    kept_out = screen(bank)
    if any(kept_out.values()):
        bank.rederive(bank.margin)
    if len(TrainingSet(task, bank).observed) < bank.slots // 4:
        raise KerbcastError("too short: hardly any sound readings after the first day")
    return bank, fixed, kept_out | {OUT_OF_RANGE: int((history.values > ceiling).sum())}


def _tune(training: TrainingSet, fixed: dict[str, Any]) -> dict[str, float]:
    """One setting at a time, on the profile's own error before the split."""
    bank, choice = training.bank, _START
    if len(training.observed) < _FEWEST_DAYS * bank.slots:
        return choice
    judged = training.observed[training.observed < training.split][-_TUNING_DAYS * bank.slots :]

    def error(trial: dict[str, float]) -> float:
        bank.try_profile(_with_choice(fixed, trial, bank.calendar.interval_s), int(judged[0]))
        return float(np.abs(bank.from_working(bank.tracks[layout.EXPECTED, judged]) - bank.values[judged]).mean())

    best = error(choice)
    for name in [*_GRID, "working", "half_life"]:
        for trial in [choice | {name: value} for value in _GRID[name] if value != choice[name]]:
            if (found := error(trial)) < best * 0.997:
                best, choice = found, trial
    return choice
