"""The rows that a starter learns from: what the stack saw at past origins, and how wrong its blend then was."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Floats2, Floats3
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S
from kerbcast.kernels import trees as kernel
from kerbcast.kernels.layout import START
from kerbcast_tools.history import History
from kerbcast_tools.train.blend import Rows
from kerbcast_tools.train.plans import start_young_bank, untuned_stack
from kerbcast_tools.train.profile import WORKING_UNITS, start_bank
from kerbcast_tools.train.starter_file import RIDGE_WEIGHTS, Starter
from kerbcast_tools.train.training_set import TrainingSet
from kerbcast_tools.train.trees import importance

MATURE_DAYS = 140


class Lesson(NamedTuple):
    """Rows from one stretch of one series, and the weights that were fitted to it."""

    inputs: Floats2
    errors: Doubles  # of the blend, in scales
    costs: Doubles  # of an error of one scale; their mean is 1
    early: NDArray[np.bool_]  # whether each lies before the holdout that a bundle of this history is scored on
    cells: Doubles2  # interval and horizon, for each row of the weights; none if they were given
    ridge: Doubles2
    spreads: Doubles2


class Job(NamedTuple):
    """One lesson to prepare. With a ``starter`` the bank begins empty, and takes its weights."""

    task: Task
    history: History
    origins: int
    starter: Starter | None
    for_fleet: bool  # later rows then count for more, as they are more like what its bundles will meet


def starter_inputs(training: TrainingSet, rows: Rows, since: int = 0) -> Floats3:
    """By origin, horizon and column, as the box would compute them. Origins before position ``since`` are left 0."""
    bank, origins = training.bank, training.origins
    inputs = np.zeros((*rows.table.shape[:2], kernel.COLUMNS), np.float32)
    edges = np.unique(np.searchsorted(origins, np.maximum([*bank.days[:, START], bank.head + 1], since))).tolist()
    for first, stop in pairwise(edges):
        known = bank.experience(int(origins[first]))
        kernel.restate(bank.view, origins[first:stop], rows.table[first:stop], known, inputs[first:stop])
    return inputs


def prepare_lesson(job: Job) -> Lesson:
    task, history, units = job.task, job.history, WORKING_UNITS[job.task.series.variable]
    if job.starter:
        training = start_young_bank(task, history, units)[1]
    else:
        recent = history.between(int(history.times[-1]) - MATURE_DAYS * DAY_S, int(history.times[-1]) + 1)
        training = start_bank(task, recent, units, slot_mean=False, quantised=True, tune=False)[1]
    training = replace(training, most_origins=job.origins)
    members, rows = untuned_stack(training, job.starter)
    chosen, half_life_days = rows.usable, training.days / 2 if job.for_fleet else np.inf
    costs = importance(training, rows, half_life_days)[chosen] if chosen.any() else np.zeros(0)
    fitted = slice(0 if job.starter else None)
    cells = np.array([(history.interval_s, horizon) for horizon in task.horizons_s], np.float64)
    ridge = members[-1].part.arrays["weights"][:, :RIDGE_WEIGHTS]
    inputs = starter_inputs(training, rows)[chosen]
    return Lesson(
        inputs, rows.errors[chosen], costs, rows.early[chosen], cells[fitted], ridge[fitted], rows.spreads[fitted]
    )
