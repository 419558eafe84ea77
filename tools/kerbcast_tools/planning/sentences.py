"""What a forecast or a plan of closures comes to, in sentences."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kerbcast.arrays import Doubles
from kerbcast.bundle.limit import BELOW
from kerbcast.clock import HOUR_S
from kerbcast.series import printable
from kerbcast_tools.phrases import (
    amount,
    counted,
    listed,
    long_date,
    percent,
    rough,
    rough_amount,
    short_date,
    span,
    stretch,
)
from kerbcast_tools.planning.closures import Closure, Plan, Window
from kerbcast_tools.planning.job import DayAhead, Result

_LIKELY = 0.5  # the chance from which a jam is expected
_WORTH_A_MENTION = 0.1  # and from which one is called possible
_JAM_PAUSE_S = 1800  # likely jams that are closer than this are one
_MOST_NAMED = 3


def _zone(result: Result) -> str:
    return result.task.calendar.timezone


def _peak_day(result: Result) -> DayAhead | None:
    """The day with the busiest hour, or the slowest. One whose hours have not all been seen is the last choice."""
    side = result.task.variable.jam_side or 1
    return max(result.days, key=lambda day: (day.is_known, side * day.peak_value), default=None)


def _peak_in_words(result: Result, day: DayAhead) -> str:
    when = stretch(day.peak_hour, day.peak_hour + HOUR_S, _zone(result))
    return (
        f"{when}, {'with' if result.task.variable.is_count else 'at'} about {rough_amount(day.peak_value, result.task)}"
    )


def _of_peaks(result: Result) -> list[str]:
    task = result.task
    if (peak := _peak_day(result)) is None:
        return []
    found = [f"The {'busiest' if task.variable.follows_demand else 'slowest'} hour is {_peak_in_words(result, peak)}."]
    if task.variable.is_count and (known := [day for day in result.days if day.is_known]):
        day = max(known, key=lambda day: day.value)
        subject = "The busiest day, {}," if len(known) > 1 else "{}"
        found.append(
            f"{subject.format(long_date(task.calendar.date(day.start)))} should see about {rough(day.value, task)} "
            f"vehicles, with a {task.level * 100:g}% chance of {rough(day.lower, task)} to {rough(day.upper, task)}."
        )
    return found


def likely_jams(result: Result) -> list[tuple[int, int]]:
    """The start and the end of each time in which the readings are more likely than not to be past the limit."""
    outlook, interval_s = result.outlook, result.task.calendar.interval_s
    if outlook.chance is None or not len(times := outlook.times[(outlook.chance >= _LIKELY) & outlook.is_known]):
        return []
    runs = np.split(times, np.flatnonzero(np.diff(times) > interval_s + _JAM_PAUSE_S) + 1)
    return [(int(run[0]), int(run[-1]) + interval_s) for run in runs]


def _known_chances(result: Result) -> Doubles:
    """Of congestion in each interval. It is 0 where the forecast is a guess, or the series has no limit."""
    outlook = result.outlook
    return np.zeros(len(outlook.times)) if outlook.chance is None else outlook.chance * outlook.is_known


def _of_jams(result: Result) -> list[str]:
    outlook = result.outlook
    if outlook.limit is None or outlook.chance is None:
        return []
    meaning = f"{'under' if outlook.limit.side == BELOW else 'over'} {amount(outlook.limit.value, result.task)}"
    if jams := likely_jams(result):
        when = listed([stretch(*jam, _zone(result)) for jam in jams])
        return [f"Congestion ({meaning}) is expected {'once' if len(jams) == 1 else f'{len(jams)} times'}: {when}."]
    chances = _known_chances(result)
    if chances.max() < _WORTH_A_MENTION:
        return [f"No congestion ({meaning}) is expected."]
    start = int(outlook.times[chances.argmax()])
    when = stretch(start, start + result.task.calendar.interval_s, _zone(result))
    return [
        f"Congestion ({meaning}) is possible but not likely. Its chance is highest on {when}: {percent(chances.max())}."
    ]


def _of_named_days(results: Sequence[Result]) -> list[str]:
    dates = defaultdict(set)
    for result in results:
        for date, name in result.named_days.items():
            dates[printable(name)].add(date)
    named = [
        f"{name} ({_dates_in_words(sorted(dates[name]))})" for name in sorted(dates, key=lambda name: min(dates[name]))
    ]
    return [f"Named days: {listed(named, most=12)}."] if named else []


def _dates_in_words(dates: list[int]) -> str:
    if len(dates) > 2 and dates[-1] - dates[0] == len(dates) - 1:
        return f"{short_date(dates[0])} to {short_date(dates[-1])}"
    return listed(list(map(short_date, dates)))


def _terms(plan: Plan) -> str:
    closure = plan.closure
    harms = [f"a delay of over {span(closure.max_delay_s)}"] if closure.max_delay_s else []
    harms += [f"a queue of over {closure.max_queue_km:.3g} km"] if closure.max_queue_km else []
    harm = " or ".join(harms) or "a queue"
    return f"of at least {span(closure.at_least_s)} with at most a {closure.risk * 100:g}% chance of {harm}"


def _room(plan: Plan) -> str:
    return f"With room for {plan.closure.capacity:,g} {_counted_as(plan)} an hour"


def _counted_as(plan: Plan) -> str:
    return "cars" if plan.closure.lorries else "vehicles"


def of_model(closure: Closure) -> str:
    """What the queues rest on."""
    lorries = (
        f" {closure.lorries * 100:g}% of vehicles are lorries, each counted as two cars." if closure.lorries else ""
    )
    return (
        f"Once a queue has formed, {closure.discharge:,.0f} vehicles an hour leave it. "
        f"It stands in {counted(closure.queue_lanes, 'lane')}, and nobody takes another road.{lorries}"
    )


def _best_windows(plan: Plan) -> list[Window]:
    """The longest first, and of equals the one that an overrun would harm least."""
    return sorted(plan.windows, key=lambda window: (window.start - window.end, window.queues[1].bad))


def _window_in_words(result: Result, window: Window) -> str:
    return f"{stretch(window.start, window.end, _zone(result))} ({span(window.end - window.start)})"


def of_windows(result: Result, plan: Plan) -> list[str]:
    """The plan must have a window."""
    best, *others = _best_windows(plan)
    late = best.queues[1]
    found = [
        f"{_room(plan)}, there {'are' if others else 'is'} {counted(len(plan.windows), 'window')} {_terms(plan)}.",
        f"{'The longest' if others else 'It'} is {_window_in_words(result, best)}.",
    ]
    if best.end > result.outlook.times[-1]:
        found.append("That is as far as the forecast looks, so it may go on.")
    elif late.bad >= 1:
        likely = (
            f"a delay of {span(60 * late.likely_delay_min)}" if late.likely_delay_min >= 1 else "little or no delay"
        )
        found.append(
            f"If those works overrun by an hour, expect {likely}, and in a bad case a queue of "
            f"{counted(round(late.bad), 'vehicle')} ({late.bad_km:g} km), a delay of "
            f"{span(60 * late.bad_delay_min) if late.bad_delay_min else 'under a minute'} "
            f"and {counted(round(late.bad_vehicle_hours), 'vehicle-hour')} lost."
        )
    if others:
        found.append(f"Next best: {listed([_window_in_words(result, each) for each in others[: _MOST_NAMED - 1]])}.")
    return found


def of_no_window(result: Result, plan: Plan) -> list[str]:
    """With what came nearest."""
    found = [f"{_room(plan)}, there is no window {_terms(plan)}."]
    if miss := plan.near_miss:
        when = stretch(miss.start, miss.start + plan.closure.at_least_s, _zone(result))
        found.append(
            f"The quietest time is {when}. To have no queue, it would need room for about "
            f"{math.ceil(miss.capacity / 10) * 10:,} {_counted_as(plan)} an hour."
        )
    return found


def of_series(result: Result) -> list[str]:
    """All that is worth saying of one series, but for its cautions."""
    if plan := result.plan:
        found = (of_windows if plan.windows else of_no_window)(result, plan)
    else:
        found = _of_peaks(result) + _of_jams(result)
    found += _of_named_days([result])
    return [*found, result.of_weather] if result.of_weather else found


def of_fleet(results: Sequence[Result]) -> list[str]:
    """What stands out among several series."""
    names, found = {each.series: printable(each.series.station) for each in results}, []
    if plans := [(each, each.plan) for each in results if each.plan]:
        best = [(each, _best_windows(plan)[0]) for each, plan in plans if plan.windows]
        verb = "has" if len(best) == 1 else "have"
        found.append(f"Of {len(plans):,} stations, {len(best):,} {verb} a window {_terms(plans[0][1])}.")
        for each, window in sorted(best, key=lambda pair: pair[1].start - pair[1].end)[:_MOST_NAMED]:
            found.append(f"The longest at {names[each.series]} is {_window_in_words(each, window)}.")
        if none := [names[each.series] for each, plan in plans if not plan.windows]:
            found.append(f"There is no window at {listed(none)}.")
        return found + _of_named_days(results)
    peaks = [(each, day) for each in results if each.task.variable.is_count and (day := _peak_day(each))]
    for each, day in sorted(peaks, key=lambda pair: -pair[1].peak_value)[:_MOST_NAMED]:
        found.append(f"The busiest hour at {names[each.series]} is {_peak_in_words(each, day)}.")
    jams = [
        (sum(end - start for start, end in likely_jams(each)), names[each.series])
        for each in results
        if each.outlook.limit
    ]
    if jammed := [f"{name} ({span(length_s)} in all)" for length_s, name in sorted(jams, reverse=True) if length_s]:
        found.append(f"Congestion is expected at {listed(jammed)}.")
    at_risk = [(_known_chances(each).max(), names[each.series]) for each in results if not likely_jams(each)]
    if possible := [f"{name} ({percent(most)})" for most, name in sorted(at_risk)[::-1] if most >= _WORTH_A_MENTION]:
        found.append(f"Congestion is possible but not likely at {listed(possible)}.")
    elif jams and not jammed:
        found.append("No congestion is expected.")
    return found + _of_named_days(results)
