"""Judging the last weeks of a history as a box would have judged them live."""

from dataclasses import replace

import numpy as np

from kerbcast.bank.bank import Bank
from kerbcast.bundle import Task
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME
from kerbcast.forecaster.watch.doubt import JUDGED_EVERY_S, Doubt
from kerbcast.forecaster.watch.long_memory import REMEMBERED_DAYS
from kerbcast.forecaster.watch.opening import count_trial_readings
from kerbcast.kernels.layout import PLAIN
from kerbcast_tools.cautions import Doubted, doubts_of
from kerbcast_tools.history import History
from kerbcast_tools.train.profile import young_bank_part
from kerbcast_tools.train.screening import SEARCHED_DAYS, screen
from kerbcast_tools.train.young import is_young

_CLOSELY_JUDGED_HOURS = 7 * 24  # each of the last so many is judged, as these move the forecast most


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
