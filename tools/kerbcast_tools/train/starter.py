"""Training a starter: from nothing on any history, or onward from another on a fleet's own roads.

A variable with few series of its own gets more, derived from other variables'. A fleet's own starter is kept beside
its bundles.
"""

import hashlib
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles2
from kerbcast.bundle.archive import Part
from kerbcast.clock import DAY_S, HOUR_S, default_horizons
from kerbcast.errors import BundleError, Flag, KerbcastError
from kerbcast.files import write_atomically
from kerbcast.kernels.stack import LOWER, NARROWEST, POINT, UPPER
from kerbcast.kernels.trees import GAPPY
from kerbcast.methods.trees import Trees, graph_of, probe_rows
from kerbcast.series import SeriesId
from kerbcast.variables import VARIABLES
from kerbcast_tools.history import History
from kerbcast_tools.train import onnx_export
from kerbcast_tools.train.assemble import make_task
from kerbcast_tools.train.boosting import boost
from kerbcast_tools.train.plans import YOUNG_DAYS, is_young
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.starter_file import (
    FILE_NAME,
    LEVEL,
    LEVELS,
    Starter,
    Starters,
    packaged_starters,
    read_starters,
    write_starters,
)
from kerbcast_tools.train.starter_rows import MATURE_DAYS, Job, Lesson, prepare_lesson
from kerbcast_tools.train.workers import one_thread

Runner = Callable[[Callable[[Job], Lesson], Iterable[Job]], Iterable[tuple[Job, Lesson | KerbcastError]]]
"""Runs a function over jobs, as ``workers.run_jobs`` does."""

MOST_SERIES = 200
ROWS, _FLEET_ROWS = 400_000, 1_200_000
FEWEST_ROWS = 5000
FLEET_SERIES, FLEET_DAYS = 16, 7  # a build trains a starter of its own from this many series of this many days
_VARIATIONS = 80  # of interval and horizons, over all the series
_COLD_DAYS = (3, 10, 35)  # the lengths of the stretches that are begun with an empty bank
_OTHER_INTERVALS_S = (600, 900, 1800, 3600)
_FAR_HORIZONS_S = (HOUR_S, 2 * HOUR_S, 3 * HOUR_S, 6 * HOUR_S)
_POINT = {"objective": "l1", "num_leaves": 31, "min_data_in_leaf": 200, "learning_rate": 0.15, "feature_fraction": 0.6}
_BAND = {"objective": "quantile", "alpha": (1 + LEVEL) / 2, "num_leaves": 20, "min_data_in_leaf": 1000}

Source = tuple[History, Recipe]
_LEAST_SPEED = 3.0


_BAND |= {"learning_rate": 0.2, "feature_fraction": 0.6}
_ROUNDS = {POINT: 80, LOWER: 30, UPPER: 30}
_SCORED_ROUNDS, _FINAL_ROUNDS = {POINT: 30}, {POINT: 90, LOWER: 8, UPPER: 8}


def sample_of(series: Iterable[SeriesId]) -> list[SeriesId]:
    """At most MOST_SERIES, the same whatever their order."""
    return sorted(sorted(series, key=lambda each: hashlib.sha256(each.path.encode()).digest())[:MOST_SERIES])


def _lessons(jobs: list[Job], run: Runner) -> list[Lesson]:
    """In the jobs' order, however the work was split. A series that is unfit to learn from is passed over."""
    done = {id(job): lesson for job, lesson in run(prepare_lesson, jobs)}
    results = [done[id(job)] for job in jobs]
    if lost := [each for each in results if isinstance(each, KerbcastError) and not str(each).startswith("too short")]:
        raise lost[0]
    return [each for each in results if isinstance(each, Lesson)]


def _variations(history: History, recipe: Recipe, dice: random.Random) -> Iterator[tuple[History, Recipe]]:
    """The series at its own interval and at coarser ones, with the usual horizons and now and then with far ones."""
    coarser = [size for size in _OTHER_INTERVALS_S if size % history.interval_s == 0]
    while True:
        interval_s = dice.choice([history.interval_s] * len(coarser) + coarser)
        far = (interval_s, *_FAR_HORIZONS_S) if dice.random() < 0.15 else default_horizons(interval_s)
        yield history.coarsened(interval_s), replace(recipe, horizons_s=tuple(sorted(set(far))))


@one_thread()
def train_starter(sources: list[tuple[History, Recipe]], run: Runner) -> Starter:
    """For any interval and horizon, from series of one variable. Half of its rows come from banks that began empty."""
    dice, long = random.Random(0), [source for source in sources if not is_young(source[0])]
    if not long:
        raise KerbcastError(f"no series has the {YOUNG_DAYS} days of readings that a starter needs")
    turns = max(_VARIATIONS // len(long), 2)
    origins = ROWS // 2 // 4 // (len(long) * turns)
    mature, cold = [], []
    for history, recipe in long:
        variations = _variations(history, recipe, dice)
        for _ in range(turns):
            whole, settings = next(variations)
            mature.append(Job(make_task(whole, settings), whole, max(origins, 1500), None, False))
            for days in _COLD_DAYS:
                whole, settings = next(variations)
                start = int(dice.choice(whole.times[: max(len(whole.times) - days * DAY_S // whole.interval_s, 1)]))
                stretch = whole.between(start, start + days * DAY_S)
                cold.append(Job(make_task(stretch, settings), stretch, origins * (1 + (days > 3)) // 5, None, False))
    lessons = [_thinned(lesson, 4 * origins) for lesson in _lessons(mature, run)]
    weights = Starter(Part({}, _typical_weights(lessons)))
    lessons += _lessons([job._replace(starter=weights) for job in cold], run)
    return _grow(lessons, weights, b"", _ROUNDS)


@one_thread()
def train_onward(base: Starter, histories: list[History], recipe: Recipe, run: Runner) -> Starter:
    """Add trees for a fleet's own roads, interval and horizons.

    The first ones see none of the rows that its bundles are scored on, and give those scores. The rest see them all.
    """
    jobs = []
    for history in histories:
        task = make_task(history, recipe)
        origins = max(_FLEET_ROWS // len(task.horizons_s) // len(histories), 100)
        jobs.append(Job(task, history, origins, base if is_young(history) else None, True))
    lessons = _lessons(jobs, run)
    scored = _grow([_rows_of(lesson, lesson.early) for lesson in lessons], base, graph_of(base.part), _SCORED_ROUNDS)
    final = _grow(lessons, base, graph_of(scored.part), _FINAL_ROUNDS).part
    arrays = final.arrays | {"scored_graph": scored.part.arrays["graph"]}
    return Starter(Part(final.settings, arrays)).crediting(base.credits)


def _thinned(lesson: Lesson, most: int) -> Lesson:
    return _rows_of(lesson, np.random.default_rng(0).permutation(len(lesson.errors))[:most])


def _rows_of(lesson: Lesson, rows: NDArray[Any]) -> Lesson:
    return lesson._replace(**{name: getattr(lesson, name)[rows] for name in ("inputs", "errors", "costs", "early")})


def _typical_weights(lessons: list[Lesson]) -> dict[str, Doubles2]:
    """For each interval and horizon, the series' typical weights."""
    if not lessons:
        raise KerbcastError("no series has enough sound readings to train a starter on")
    cells, owners = np.unique(np.vstack([lesson.cells for lesson in lessons]), axis=0, return_inverse=True)
    found = {name: np.vstack([getattr(lesson, name) for lesson in lessons]) for name in ("ridge", "spreads")}
    # A mean, as the weights of correlated inputs trade off against each other, which a median of each would ignore.
    means = {name: [rows[owners.ravel() == i].mean(axis=0) for i in range(len(cells))] for name, rows in found.items()}
    return {"cells": cells} | {name: np.array(rows).round(4) for name, rows in means.items()}


def _grow(lessons: list[Lesson], weights: Starter, onto: bytes, rounds: dict[int, int]) -> Starter:
    if sum(len(lesson.errors) for lesson in lessons) < FEWEST_ROWS:
        raise KerbcastError(f"too short: a starter needs {FEWEST_ROWS:,} examples")
    x = np.concatenate([lesson.inputs for lesson in lessons])
    errors, costs = np.concatenate([(lesson.errors, lesson.costs) for lesson in lessons], axis=1)
    sums = Trees(onto, x, 3).run().astype(np.float64) if onto else np.zeros((len(x), 3))
    boosters = {POINT: boost(x, errors - sums[:, POINT], costs, rounds[POINT], **_POINT)}
    errors = errors - sums[:, POINT] - boosters[POINT].predict(x)
    for side, sign in ((LOWER, -1), (UPPER, 1)) if LOWER in rounds else ():
        boosters[side] = boost(x, sign * errors - sums[:, side], np.sqrt(costs), rounds[side], **_BAND)
        sums[:, side] += boosters[side].predict(x)
    graph = onnx_export.export({output: [booster] for output, booster in boosters.items()}, 3, x, GAPPY, onto)
    reaches = np.abs(errors) / np.maximum(np.where(errors < 0, sums[:, LOWER], sums[:, UPPER]), NARROWEST)
    arrays = {name: weights.part.arrays[name] for name in ("cells", "ridge", "spreads")}
    arrays |= {"graph": np.frombuffer(graph, np.uint8), "probes": Trees(graph, probe_rows(), 3).run()}
    return Starter(Part({"rows": len(x)}, arrays | {"gains": np.quantile(reaches, LEVELS).round(4)}))


def by_variable(sources: list[Source]) -> dict[str, list[Source]]:
    """Travel time goes as 1 / speed, and occupancy as flow / speed, so stations that measure those stand in."""
    known = {history.series: (history, recipe) for history, recipe in sources}
    derived: dict[SeriesId, Source] = {}
    for (station, variable), (speed, recipe) in known.items():
        if variable != "speed":
            continue
        slowness = 1 / np.maximum(speed.values, _LEAST_SPEED)
        series = SeriesId(station, "travel_time")
        derived[series] = replace(speed, series=series, unit="s", values=(10_000 * slowness).round(1)), recipe
        flow = known.get(SeriesId(station, "flow"), (None,))[0]
        if flow and flow.interval_s == speed.interval_s:
            times, in_speed, in_flow = np.intersect1d(speed.times, flow.times, return_indices=True)
            density, series = flow.values[in_flow] * slowness[in_speed], SeriesId(station, "occupancy")
            if density.any():
                values = np.minimum(8 * density / density.mean(), 100).round(2)
                derived[series] = History(series, "%", speed.interval_s, times, values), recipe
    groups = {}
    for variable in sorted({series.variable for series in known | derived}):
        own, others = ([series for series in each if series.variable == variable] for each in (known, derived))
        chosen = sample_of({*own, *(others if len(own) < FLEET_SERIES else ())})
        groups[variable] = [(derived | known)[series] for series in chosen]
    return groups


def fleet_starters(
    series: list[SeriesId],
    histories_of: Callable[[list[SeriesId]], Iterable[History]],
    recipe: Recipe,
    folder: Path | None,
    retrain: bool,
    run: Runner,
    say: Callable[[str], None],
) -> Starters:
    """For each variable: the folder's starter, a new one if there are series enough, or else the packaged one."""
    path, own = folder and folder / FILE_NAME, Starters()
    if path and path.exists() and not retrain:
        try:
            own = read_starters(path.read_bytes(), str(path))
        except BundleError as error:
            raise BundleError(f"{error}; add ", Flag("retrain_starter", True), " to make it again") from None
    elif path and retrain:
        path.unlink(missing_ok=True)
    for variable in VARIABLES:
        chosen = sample_of(each for each in series if each.variable == variable)
        if variable in own or len(chosen) < FLEET_SERIES:
            continue
        histories = [recent for history in histories_of(chosen) if (recent := _usable(history, recipe))]
        if len(histories) >= FLEET_SERIES:
            reuse = f"; later builds reuse {path}" if path else ""
            say(f"training a starter on {len(histories)} series of {variable}{reuse}")
            own[variable] = train_onward(packaged_starters()[variable], histories, recipe, run)
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, write_starters(own))
    return packaged_starters() | own


def _usable(history: History, recipe: Recipe) -> History | None:
    """As much of it as a starter learns from; None if it is too short, or cannot be built."""
    with suppress(KerbcastError):
        make_task(history, recipe)
        if len(history.times) * history.interval_s >= FLEET_DAYS * DAY_S:
            return history.between(int(history.times[-1]) - MATURE_DAYS * DAY_S, int(history.times[-1]) + 1)
    return None
