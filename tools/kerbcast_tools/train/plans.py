"""Which members, trees and day curve make up each ``--model``, and ``auto`` for a history too short to tune on.

That untuned form of ``auto`` is called *young*. Starters are trained on it too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kerbcast.bank.bank import Bank
from kerbcast.bundle import Task
from kerbcast.bundle.archive import Part
from kerbcast.kernels.stack import RELATIVE
from kerbcast_tools.history import History
from kerbcast_tools.train import day_curve, features, lokrr, neighbours, trees
from kerbcast_tools.train.blend import Rows, fit_blend
from kerbcast_tools.train.profile import screen, young_bank_part
from kerbcast_tools.train.recipe import Model
from kerbcast_tools.train.starter_file import Starter
from kerbcast_tools.train.training_set import Trained, TrainingSet
from kerbcast_tools.train.workers import side_by_side

YOUNG_DAYS = 14
"""With fewer days of readings than this, a bundle takes the starter's settings and trees, and fits none of its own."""

Options = dict[str, Any]
_CURVE_ORIGINS = 4000


def is_young(history: History) -> bool:
    return len(history.times) * history.interval_s < YOUNG_DAYS * 86_400


def start_young_bank(task: Task, history: History, units: int) -> tuple[Part, TrainingSet, dict[str, int]]:
    """As the bank of a box would be that had begun with nothing, and been given these readings."""
    part = young_bank_part(task, units)
    bank = Bank(task, part)
    if len(history.times):
        bank.put_many(history.times, history.values)
    kept_out = screen(bank)
    if any(kept_out.values()):
        bank.rederive(bank.margin)
    saved = bank.save()
    return (
        replace(part, settings=part.settings | saved.settings, arrays=part.arrays | saved.arrays),
        TrainingSet(task, bank),
        kept_out,
    )


def untuned_stack(training: TrainingSet, starter: Starter | None) -> tuple[list[Trained], Rows]:
    """With no starter, the ridge and the blend's scale are fitted to the series."""
    interval_s, horizons_s = training.task.calendar.interval_s, training.task.horizons_s
    ridge, spreads = (
        starter.weights(name, interval_s, horizons_s) if starter else None for name in ("ridge", "spreads")
    )
    members = [
        features.train_stack_window(training),
        neighbours.train_for_stack(training, vote=True, regression=True, tune=False),
        lokrr.train_for_stack(training, tune=False),
        features.train_ridge(training) if ridge is None else features.given_ridge(training, ridge),
    ]
    return members, fit_blend(training, members, follows=True, spreads=spreads)


@dataclass(frozen=True)
class Plan:
    """A model's trained members, and how its trees are to be grown from their table."""

    members: list[Trained]  # the first is a window that starts with the profile's spread and the recent error
    grow: Callable[[Rows, trees.Mask], trees.Forest] | None = None
    direct: bool = False
    follows: bool = False
    day: Part | None = None


def _auto(training: TrainingSet, model: Model) -> Plan:
    without = model.options["without"]
    steps: list[Callable[[], Trained]] = [partial(features.train_stack_window, training)]
    vote, regression = "neighbours" not in without, "local-regression" not in without
    if vote or regression:
        steps.append(partial(neighbours.train_for_stack, training, vote, regression))
    if "lokrr" not in without:
        steps.append(partial(lokrr.train_for_stack, training))
    if "ridge" not in without:
        steps.append(partial(features.train_ridge, training))
    if model.options["matrix_profile"]:
        steps.append(partial(features.train_matrix_profile, training, training.bank.slots // 8, 3, True))
    point, band = "trees" not in without, "band-trees" not in without and model.options["intervals"] == "calibrated"
    return Plan(
        side_by_side(steps),
        lambda rows, used: trees.train_stack_trees(training, rows, used, point, band, model.takes_starter),
        follows=True,
    )


def _gbrt(training: TrainingSet, model: Model) -> Plan:
    options = model.options
    members = [features.train_scale_window(training), features.train_lag_window(training, options["window"])]
    if model.name != "gbrt":
        members.append(
            features.train_matrix_profile(training, options["window"], options["neighbours"], for_stack=False)
        )

    def grow(rows: Rows, used: trees.Mask) -> trees.Forest:
        hidden = 2 + (options["neighbours"] if model.name == "gbrt-nn" else 0)  # the blend, its scale, the distances
        return trees.train_direct_trees(
            training, rows, used & (np.arange(len(used)) < len(used) - hidden), options["trees"]
        )

    return Plan(members, grow, direct=True)


def _fpca(training: TrainingSet, model: Model) -> Plan:
    """The curve that is scored has not seen the holdout. The one that ships is fitted again, with it."""
    scored, part = (
        day_curve.train_published_curve(training, model.options, end)
        for end in (training.split, training.bank.head + 1)
    )
    reader = Trained(part, training.run_latest(scored, _CURVE_ORIGINS), (RELATIVE,), {0: "fpca"})
    return Plan([features.train_scale_window(training), reader], day=part)


def _alone(train: Callable[[TrainingSet, Options], list[Trained]]) -> Callable[[TrainingSet, Model], Plan]:
    return lambda training, model: Plan([features.train_scale_window(training), *train(training, model.options)])


PLANS: dict[str, Callable[[TrainingSet, Model], Plan]] = {
    "auto": _auto,
    "knn": _alone(neighbours.train_knn),
    "trajectories": _alone(neighbours.train_trajectories),
    "local-regression": _alone(neighbours.train_local_regression),
    "lokrr": _alone(lokrr.train_published),
    "gbrt": _gbrt,
    "gbrt-nn": _gbrt,
    "gbrt-nn-s": _gbrt,
    "fpca": _fpca,
}
