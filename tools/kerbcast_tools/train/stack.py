"""Fitting a model on a bank: its members, their blend, its trees, its band, its day curve, and its scores.

An HS or MDST band is drawn from the model's own past errors. Training gives it the first ones, and how many to use.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle.archive import Part, Parts
from kerbcast.clock import format_time
from kerbcast.kernels.layout import FILLED
from kerbcast.kernels.neighbours import LOW
from kerbcast.kernels.stack import LOWER, POINT, UPPER
from kerbcast.methods.past_errors import PastErrors
from kerbcast.methods.stack import tracking_rate
from kerbcast.methods.trees import Trees
from kerbcast_tools.train import onnx_export, trees
from kerbcast_tools.train.blend import Rows, first_columns, fit_blend
from kerbcast_tools.train.day_curve import train_residual_curve, untrained_curve
from kerbcast_tools.train.neighbours import train_band_neighbours
from kerbcast_tools.train.plans import PLANS, YOUNG_DAYS, untuned_stack
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.starter_file import Starter
from kerbcast_tools.train.starter_rows import starter_inputs
from kerbcast_tools.train.training_set import Trained, TrainingSet, spread_out

_DAYS = 56
_TRIALS = 150

_LEAST_SHARE = 0.45  # of the starter's trees, however long the history
_PLAIN_HALF_WIDTH = 3.0  # scales, at a level of 0.95
_SCORED_DAYS = 2  # with less history, the holdout is a few hours, and says nothing


def train_past_errors(training: TrainingSet, errors: Doubles2, method: str) -> Part:
    """``errors`` are by ``training.origins`` and horizon, in working units. K and L are chosen by Winkler score."""
    bank, tail = training.bank, (1 - training.task.level) / 2
    similar, seasonal = method.startswith("mdst"), method.endswith("-s")
    size = _DAYS * bank.slots
    by_target = np.full((len(bank.steps), size + bank.head + bank.reach + 1), np.nan, np.float32)
    by_target[np.arange(len(bank.steps)), size + training.origins[:, None] + bank.steps] = errors

    def part(count: int, lags: int, newest: int) -> Part:
        settings = {"similar": similar, "seasonal": seasonal, "count": count, "lags": lags, "newest": newest}
        settings["radius"] = min(4, bank.slots // 12) * similar
        return Part(settings, {"errors": by_target[:, newest + 1 : newest + 1 + size]})

    def winkler(choice: tuple[int, int]) -> float:
        total = 0.0
        for origin in spread_out(training.tuning, _TRIALS).tolist():
            widths = np.full((len(bank.steps), 3), np.nan, np.float32)
            PastErrors(part(*choice, origin), bank, tail).half_widths(origin, np.ones(len(widths), np.float32), widths)
            found = by_target[np.arange(len(widths)), size + origin + bank.steps]
            outside = np.maximum(np.maximum(-widths[:, LOWER] - found, found - widths[:, UPPER]), 0)
            total += float(np.nansum(widths[:, LOWER] + widths[:, UPPER] + outside / tail))
        return total

    counts = (60, 120, 240) if similar else (_DAYS,) if seasonal else tuple(days * bank.slots for days in (2, 7, 28))
    return part(*min(product(counts, (2, 4, 8) if similar else (4,)), key=winkler), bank.head)


class Fitted(NamedTuple):
    """A model's parts of the bundle, and its validation scores."""

    parts: Parts
    scores: dict[str, Any]


def young_model(training: TrainingSet, starter: Starter) -> Fitted:
    """Nothing is fitted: the starter's settings and trees serve alone."""
    members, rows = untuned_stack(training, starter)
    level = training.task.level
    half_width = _PLAIN_HALF_WIDTH * starter.gain(level)
    parts = _stack_parts(training, members, rows, np.tile([0, half_width, half_width], (len(training.bank.steps), 1)))
    parts["starter"] = starter.bundle_part(1.0, 1.0, level)
    parts["day"] = train_residual_curve(training) if training.days >= _SCORED_DAYS else untrained_curve(training, True)
    if training.days < _SCORED_DAYS:
        return Fitted(parts, {"from": None, "mae": None, "mae_by_horizon": [], "naive_mae": None, "member_mae": {}})
    return Fitted(parts, _scores(training, members, rows, _starter_corrections(training, rows, starter)))


def trained_model(training: TrainingSet, recipe: Recipe, starter: Starter | None) -> Fitted:
    plan, intervals = PLANS[recipe.model.name](training, recipe.model), recipe.model.options["intervals"]
    members, band_column, tail = list(plan.members), -1, (1 - recipe.level) / 2
    if intervals.startswith("st"):
        members.insert(1, train_band_neighbours(training, intervals))
        band_column = first_columns(members)[1] + LOW
    rows = fit_blend(training, members, plan.follows)
    used = np.array([member.for_trees for member in members for _ in member.roles] + [True, True])
    forest = plan.grow(rows, used) if plan.grow else trees.no_trees(rows, tail)
    parts, corrections = _stack_parts(training, members, rows, trees.no_trees(rows, tail).offsets), forest.corrections
    parts["stack"].settings |= {"band_column": band_column, "stretch": forest.stretch}
    if intervals != "calibrated":
        parts["stack"].settings["rate"] = 0
    if forest.boosters:
        outputs = len(training.bank.steps) if plan.direct else 3
        gappy = range(len(members[0].roles), len(used) - 2)  # any member may sit out, but the first and the blend
        graph = np.frombuffer(onnx_export.export(forest.boosters, outputs, rows.table[rows.usable], gappy), np.uint8)
        counts = {str(output): sum(b.count() for b in boosters) for output, boosters in forest.boosters.items()}
        parts["trees"] = Part({"direct": plan.direct, "counts": counts}, {"graph": graph, "offsets": forest.offsets})
    if starter:
        # The starter's share falls as the series' own trees get more to learn from.
        youth = YOUNG_DAYS / max(training.days, YOUNG_DAYS) if forest.boosters else 1.0
        point, band = max(youth**0.5, _LEAST_SHARE), max(youth**0.35, _LEAST_SHARE)
        parts["starter"] = starter.bundle_part(point, band, recipe.level)
        corrections = (1 - point) * corrections + point * _starter_corrections(training, rows, starter)
    if intervals.startswith(("hs", "mdst")):
        errors = np.where(rows.usable, (rows.errors - corrections) * rows.scale, np.nan)
        parts["errors"] = train_past_errors(training, errors, intervals)
    parts["day"] = plan.day or train_residual_curve(training)
    return Fitted(parts, _scores(training, members, rows, corrections))


def _stack_parts(training: TrainingSet, members: list[Trained], rows: Rows, plain_offsets: Doubles2) -> Parts:
    mix, rate = rows.mix, tracking_rate(training.days, training.bank.slots)
    settings = {"members": len(members), "floor": mix.floor, "band_column": -1, "stretch": 1.0, "rate": rate}
    arrays = {"roles": mix.roles, "votes": mix.votes, "spreads": mix.spreads, "carry": mix.carry}
    parts = Parts({f"member.{i}": member.part for i, member in enumerate(members)})
    return Parts(parts, stack=Part(settings, arrays | {"offsets": plain_offsets}))


def _starter_corrections(training: TrainingSet, rows: Rows, starter: Starter) -> Doubles2:
    """On the holdout alone."""
    corrections = np.zeros(rows.held.shape)
    if rows.held.any():
        inputs = starter_inputs(training, rows, training.split)[rows.held]
        corrections[rows.held] = Trees(starter.scored_graph, inputs, 3).run()[:, POINT]
    return corrections


def _scores(training: TrainingSet, members: list[Trained], rows: Rows, corrections: Doubles2) -> dict[str, Any]:
    """Mean absolute errors in the reading's units, on the holdout, which nothing here was fitted or chosen on."""
    bank, later = training.bank, training.origins >= training.split
    actual, held = bank.from_working(rows.targets[later]), rows.held[later]

    def error(forecasts: Any, horizons: slice = slice(None)) -> float | None:
        misses = np.abs(bank.from_working(forecasts[later]) - actual)[:, horizons][held[:, horizons]]
        misses = misses[~np.isnan(misses)]
        return round(float(misses.mean()), 4) if len(misses) else None

    final = rows.base + rows.scale * corrections
    named = [(name, member.columns[:, :, column]) for member in members for column, name in member.voters.items()]
    return {
        "from": format_time(bank.time_of(training.split)),
        "mae": error(final),
        "mae_by_horizon": [error(final, slice(h, h + 1)) for h in range(len(bank.steps))],
        "naive_mae": error(np.broadcast_to(bank.tracks[FILLED, training.origins][:, None], final.shape)),
        "member_mae": {name: error(columns) for name, columns in named} if len(dict(named)) > 1 else {},
    }
