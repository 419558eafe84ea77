"""Keeping faults out of the bank and carrying it over lasting changes, by the rules that the box applies live."""

from dataclasses import replace

import numpy as np

from kerbcast.bank.bank import Bank
from kerbcast.bank.regimes import Regimes, from_base
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.forecaster.watch.health import STUCK, ZEROS, faulty_runs
from kerbcast.forecaster.watch.regime_watch import REVIEW_S, Change, RegimeWatch
from kerbcast_tools.history import History

_LASTING_S = 7 * DAY_S
SEARCHED_DAYS = 84
"""How far back from its end a history is searched for changes and for doubt."""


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
