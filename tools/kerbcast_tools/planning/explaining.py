"""One series' forecast from a chosen moment, with its evidence, and that evidence in plain words."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle import Task
from kerbcast.clock import HOUR_S, Calendar, load_zone, parse_time
from kerbcast.errors import Flag, KerbcastError
from kerbcast.forecaster.output.explanation import Explanation, explain
from kerbcast_tools.history import History
from kerbcast_tools.phrases import amount, long_time, number, short_time, span
from kerbcast_tools.planning.origin import Origin, in_unit_of

_SHOWN_DAYS = 6
_DRAWN_BEFORE_S, _DRAWN_AFTER_S = 3 * HOUR_S, HOUR_S  # before the origin, and after the furthest horizon
_MEMBERS = {
    "neighbours": "what followed similar moments",
    "local-regression": "a line fitted to such moments",
    "lokrr": "the kernel for this time of day",
    "ridge": "the usual, moved as today has been",
    "fpca": "the day's curve",
}
_ADJUSTMENTS = {
    "far_from_usual": "as readings are far from the usual",
    "held": "held near the last reading",
    "kept_possible": "kept to what this road can read",
    "lasting_change": "for the road's lasting change",
}


class Explained(NamedTuple):
    """An explanation, with the readings that lie around its origin and around its nearest neighbours'."""

    task: Task
    explanation: Explanation
    cautions: list[str]
    came: Doubles  # what was then read at each horizon; NaN where the history does not say
    offsets_s: Ints  # from an origin, of each column of the next two
    today: Doubles  # it goes on past the origin if the history does
    shown: list[dict[str, Any]]  # of its neighbours: the nearest moment of each of a few days
    past_days: Doubles2  # a row for each of those


def explain_at(moment: tuple[int, bool] | None, origin: Origin) -> Explained:
    """``moment`` is a time and whether it is on the local clock; None for the last reading. Nothing later is used."""
    history = origin.history
    calendar = Calendar.around(int(history.times[-1]), origin.timezone, history.interval_s)
    time = int(history.times[-1])
    if moment:
        time = calendar.floor(min(calendar.times_at_wall(moment[0])) if moment[1] else moment[0])
    when = long_time(time, origin.timezone)
    if time not in history.times:
        first, last = (long_time(int(history.times[end]), origin.timezone) for end in (0, -1))
        raise KerbcastError(f"it has no reading at {when}; its readings run from {first} to {last}")
    forecaster, cautions = origin._replace(history=history.between(0, time + 1)).forecaster()
    task, model = forecaster.task, forecaster.model
    if model.time > time:
        raise KerbcastError(
            f"its bundle has seen what came after {when}; leave out ", Flag("bundles"), " to build one that has not"
        )
    explanation, history = explain(model), in_unit_of(forecaster, history)
    step_s = history.interval_s
    offsets_s = np.arange(-_DRAWN_BEFORE_S, task.horizons_s[-1] + _DRAWN_AFTER_S + 1, step_s)
    banked = History(task.series, task.unit, step_s, *model.bank.readings_from(model.bank.margin))
    by_date: dict[int, dict[str, Any]] = {}
    for neighbour in explanation["neighbours"]:
        by_date.setdefault(calendar.date(parse_time(neighbour["origin"])), neighbour)
    shown = list(by_date.values())[:_SHOWN_DAYS]
    starts = np.array([parse_time(each["origin"]) for each in shown], np.int64)
    came, today = (history.at(model.time + leads_s) for leads_s in (np.array(task.horizons_s), offsets_s))
    return Explained(task, explanation, cautions, came, offsets_s, today, shown, banked.at(starts[:, None] + offsets_s))


def opening(explained: Explained) -> Iterator[str]:
    """What was read, and what is forecast, as sentences."""
    task, found = explained.task, explained.explanation
    furthest, reading = found["forecasts"][-1], found["observed"]
    read = "gave no usable reading" if reading is None else f"read {amount(reading, task)}"
    when = long_time(parse_time(found["origin"]), task.calendar.timezone)
    yield f"On {when} it {read}, where {number(found['usual'], task)} is usual."
    yield (
        f"For {span(furthest['horizon_s'])} later the forecast is {amount(furthest['value'], task)}, with a "
        f"{task.level * 100:g}% chance of {number(furthest['lower'], task)} to {number(furthest['upper'], task)}."
    )
    for name in dict.fromkeys(each["named_day"] for each in (found, *found["forecasts"]) if each["named_day"]):
        yield f'The day is named "{name}", so what is usual takes in any earlier days of that name.'


def steps_table(explained: Explained) -> tuple[list[str], list[list[str]]]:
    """Headings and rows: from the members to the forecast, with a column for each horizon."""
    task, found, zone = explained.task, explained.explanation, load_zone(explained.task.calendar.timezone)

    def row(title: str, values: list[float | None], sign: str = "") -> list[str]:
        return [title, *("-" if value is None else format(value, f"{sign},.1f") for value in values)]

    def published(field: str) -> list[float | None]:
        return [each[field] for each in found["forecasts"]]

    rows = [row(f"{_MEMBERS[name].capitalize()} ({name})", values) for name, values in found["members"].items()]
    rows.append(row("Their mean" if found["members"] else "The usual, moved as today has been", found["blend"]))
    rows.append(row("Corrected by the trees", found["correction"], "+"))
    rows += [row(f"Adjusted, {_ADJUSTMENTS[name]}", sizes, "+") for name, sizes in found["adjustments"].items()]
    rows += [row("The forecast", published("value")), row("The usual", published("usual"))]
    if not np.isnan(explained.came).all():
        rows.append(row("What then came", [None if np.isnan(value) else value for value in explained.came.tolist()]))
    clocks = (datetime.fromtimestamp(parse_time(each["time"]), zone) for each in found["forecasts"])
    return [task.unit or task.series.variable, *(f"{clock:%H:%M}" for clock in clocks)], rows


def neighbours_table(explained: Explained) -> tuple[list[str], list[list[str]]]:
    """Headings and rows: the nearest past moments, and what followed each."""
    task = explained.task
    rows = [
        [
            short_time(parse_time(each["origin"]), task.calendar.timezone)
            + (f" ({each['named_day']})" if each["named_day"] else ""),
            f"{each['distance']:.2f}",
            *("-" if value is None else number(value, task) for value in (each["observed"], *each["followed"])),
        ]
        for each in explained.shown
    ]
    return ["moment", "distance", "read", *(f"+{horizon_s // 60}m" for horizon_s in task.horizons_s)], rows
