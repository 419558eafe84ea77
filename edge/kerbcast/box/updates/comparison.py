"""Holding a bundle against what the box has lately measured, and against the bundle that it would replace."""

from dataclasses import replace

import numpy as np

from kerbcast.arrays import Ints
from kerbcast.clock import DAY_S, describe_duration, format_duration, format_time
from kerbcast.forecaster.detector.reading_log import UNIT_CODES, ReadingLog, Rows, on_grid
from kerbcast.forecaster.model.learned import Learned
from kerbcast.forecaster.watch.level import level_ratio, wrong_unit

_RECENT_S = 7 * DAY_S
_FEWEST_VEHICLES = 100
_MUCH_SHORTER = 0.9
_STRAY_SHARE = 0.5  # of a usual day's readings; fewer than that in a day are not the history going on


def disagreements(fresh: Learned, log: ReadingLog) -> list[str]:
    """How a bundle plainly differs from a log's last week. ``fresh`` has learned nothing beyond that bundle."""
    rows, interval_s = log.rows(log.newest - _RECENT_S), fresh.bank.calendar.interval_s
    if not len(rows):
        return []
    found, own_s = [], int(np.bincount(rows["span_s"]).argmax())
    if own_s != interval_s:
        lengths = format_duration(interval_s), format_duration(own_s)
        found.append("the bundle's interval is {}, and the box's readings are of {}".format(*lengths))
    if (ratio := _level_over_readings(fresh, rows, own_s)) is not None:
        cause = wrong_unit(fresh.variable, interval_s, ratio)
        found.append(f"the bundle reads {ratio:.3g} times the box's recent readings" + (cause and f": {cause}?"))
    if (ahead_s := fresh.history_end - log.newest) > _RECENT_S:
        end = format_time(fresh.history_end)
        found.append(f"the bundle's history ends at {end}, {describe_duration(ahead_s)} after the box's last reading")
    return found


def unit_change(running: Learned, fresh: Learned) -> list[str]:
    """A detector that states no unit is taken to send the bundle's, so a bundle in another will misread it."""
    log = running.log
    states_none = log.newest > 0 and not UNIT_CODES[log.rows(log.newest)["unit"][-1]]
    if states_none and running.task.unit and fresh.task.unit and running.task.unit != fresh.task.unit:
        return [f"the bundle is in {fresh.task.unit}, and the box's readings have been taken as {running.task.unit}"]
    return []


def shorter_history(running: Learned, fresh: Learned) -> list[str]:
    """A bundle that was built from the newest files alone has lost the earlier ones' days."""
    before, after = (len(_history_times(each)) * each.bank.calendar.interval_s / DAY_S for each in (running, fresh))
    if after < _MUCH_SHORTER * before - 1:
        return [f"the bundle has {after:.0f} days of history, and the one before had {before:.0f}; build with --extend"]
    return []


def _history_times(state: Learned) -> Ints:
    """Those of its bundle's readings that it still holds."""
    times, values = state.bank.readings_from(state.bank.margin)
    return times[~np.isnan(values) & (times <= state.history_end)]


def _level_over_readings(fresh: Learned, rows: Rows, own_s: int) -> float | None:
    """The bundle's profile over the readings of length ``own_s``; None unless that is plainly not 1."""
    bank, variable = fresh.bank, fresh.variable
    if not fresh.knows_a_day():
        return None
    own_grid = replace(bank.calendar, interval_s=own_s, phase_s=int(rows["time"][rows["span_s"] == own_s][-1] % own_s))
    times, read = on_grid(rows, own_grid, variable, fresh.task.unit)
    if len(times) * own_s < variable.compared_over_s:
        return None
    usual = bank.weekly_profile_at(times) * (own_s / bank.calendar.interval_s if variable.is_count else 1)
    if not read.any() or (variable.is_count and max(usual.sum(), read.sum()) < _FEWEST_VEHICLES):
        return None
    ratio = 1 / level_ratio(read, usual, variable)
    return None if 1 / variable.plainly_different < ratio < variable.plainly_different else ratio


def is_plainly_older(fresh: Learned, running: Learned) -> bool:
    """Whether a bundle's history ends well before the running one's. Stray stamps at the end of either do not count,
    and nor does history from after the box's own last reading."""
    running_end = min(_solid_end(running), running.log.newest or running.history_end)
    return running_end - _solid_end(fresh) > _STRAY_SHARE * DAY_S


def _solid_end(state: Learned) -> int:
    """The last time in a bundle's history that ends a day with about as many readings as its days usually have."""
    if not len(times := _history_times(state)):
        return 0
    in_last_day = np.arange(1, len(times) + 1) - np.searchsorted(times, times - DAY_S, side="right")
    return int(times[in_last_day >= _STRAY_SHARE * np.median(in_last_day)][-1])
