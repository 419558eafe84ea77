"""A bundle that is built in place of another: what it takes over of its history, and how the two compare."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerbcast.bank.bank import KEEP_DAYS
from kerbcast.bank.stored import saved_readings
from kerbcast.bundle import Bundle
from kerbcast.clock import DAY_S, LAST_TIME, format_duration, parse_time
from kerbcast.errors import KerbcastError, ReadingError
from kerbcast.forecaster.detector.reading_log import UNIT_CODES, Reading, ReadingLog
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output.messages import BELIEVED
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast_tools.history import History

FEWEST_COMPARED_DAYS, _MOST_COMPARED_DAYS = 2, 7
_DECIMALS = 4  # a bank holds float32, whose 19.1 is 19.100000381


def history_in(bundle: Bundle) -> History:
    """The readings that it was built on, without those that were kept out as faulty."""
    task, (times, values) = bundle.task, saved_readings(bundle.parts["bank"])
    is_read = ~np.isnan(values)
    return History(task.series, task.unit, task.calendar.interval_s, times[is_read], values[is_read].round(_DECIMALS))


def extended(earlier: Bundle, newer: History) -> History:
    """The bundle's history with these readings, which go first where both have one. It is in the bundle's unit."""
    old, unit = history_in(earlier), earlier.task.unit or newer.unit
    if newer.interval_s % old.interval_s:
        lengths = format_duration(old.interval_s), format_duration(newer.interval_s)
        raise KerbcastError("its bundle has {} intervals, which cannot be extended by readings of {}".format(*lengths))
    old, values = old.coarsened(newer.interval_s), newer.values * earlier.task.variable.unit_factor(newer.unit, unit)
    times, firsts = np.unique(np.append(newer.times, old.times), return_index=True)
    return replace(newer, unit=unit, times=times, values=np.append(values, old.values)[firsts])


def days_lost(earlier: Bundle, history: History) -> float:
    """Of the bundle's readings, those in intervals that the history lacks and would still have had room for."""
    old = history_in(earlier)
    times = old.times[old.times > (int(history.times[-1]) if len(history.times) else 0) - KEEP_DAYS * DAY_S]
    follows = history.times.searchsorted(times, side="right")  # the place of the first interval that begins later
    is_kept = times < np.append(0, history.times + history.interval_s)[follows]
    return float(np.count_nonzero(~is_kept) * old.interval_s / DAY_S)


def catch_up(forecaster: SeriesForecaster, history: History) -> None:
    """Have a new forecaster learn the readings that are newer than its bundle, as a box would have."""
    log, newer = ReadingLog(), history.between(forecaster.model.history_end + 1, LAST_TIME)
    unit = UNIT_CODES.index(history.unit) if history.unit in UNIT_CODES else 0
    log.add_many(Reading(time, value, history.interval_s, unit=unit) for time, value in newer.readings())
    forecaster.start_from_log(log)


class Comparison(NamedTuple):
    """A new bundle against the one that it replaces."""

    days: int
    ratio: float  # of the new one's error to the old one's


def start_of_comparison(earlier: Bundle, history: History) -> int | None:
    """Where the history's last days begin, if enough of them came after the bundle. A route is not compared."""
    last, end = earlier.parts["about"].settings.get("last"), int(history.times[-1]) + history.interval_s
    unseen_from = parse_time(last) + history.interval_s if last else int(history.times[0])
    days = min((end - unseen_from) // DAY_S, (end - int(history.times[0])) // DAY_S // 2, _MOST_COMPARED_DAYS)
    task = earlier.task
    is_alike = (task.calendar.interval_s, task.unit or history.unit) == (history.interval_s, history.unit)
    return end - days * DAY_S if days >= FEWEST_COMPARED_DAYS and is_alike and not history.along else None


def _errors(bundle: Bundle, history: History, start: int) -> dict[tuple[int, int], float]:
    """By origin and horizon: those of its forecasts from ``start`` on, where it believed both readings."""
    catch_up(forecaster := SeriesForecaster(bundle), history.between(0, start))
    believed, made = dict[int, float](), dict[tuple[int, int], float]()
    for time, value in history.between(start, LAST_TIME).readings():
        try:
            messages = forecaster.feed(Sample(time, value))
        except ReadingError:
            continue
        for each in messages:
            if each["kind"] == "forecast" and each.get("reason") in BELIEVED and parse_time(each["origin"]) == time:
                believed[time] = value
                made |= {(time, ahead["horizon_s"]): ahead["value"] for ahead in each["forecasts"]}
    return {key: abs(value - believed[sum(key)]) for key, value in made.items() if sum(key) in believed}


def compare(earlier: Bundle, trial: Bundle, history: History, start: int) -> Comparison | None:
    """``trial`` was built as the new bundle is, but on what lies before ``start``. None if they share no forecast."""
    old, new = (_errors(bundle, history, start) for bundle in (earlier, trial))
    old_sum, new_sum = (sum(errors[key] for key in sorted(old.keys() & new.keys())) for errors in (old, new))
    return Comparison(round((int(history.times[-1]) - start) / DAY_S), new_sum / old_sum) if old_sum else None
