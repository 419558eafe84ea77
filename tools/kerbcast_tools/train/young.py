"""The members of ``auto`` with nothing tuned: for a history too short to tune on, and for training a starter."""

from dataclasses import replace

from kerbcast.bank.bank import Bank
from kerbcast.bundle import Task
from kerbcast.bundle.part import Part
from kerbcast_tools.history import History
from kerbcast_tools.train import features, lokrr, neighbours
from kerbcast_tools.train.blend import Rows, fit_blend
from kerbcast_tools.train.profile import young_bank_part
from kerbcast_tools.train.screening import screen
from kerbcast_tools.train.starter_file import Starter
from kerbcast_tools.train.training_set import Trained, TrainingSet

YOUNG_DAYS = 14
"""With fewer days of readings than this, a bundle takes the starter's settings and trees, and fits none of its own."""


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
