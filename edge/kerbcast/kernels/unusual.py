"""How unusual readings are: how far hours and days lie from the usual, and how rare a zero or a repeat is."""

import math

from kerbcast.arrays import Doubles, Doubles2, Ints2
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels.layout import (
    EXPECTED,
    FIRST_REST_DAY,
    KIND,
    LENGTH,
    START,
    TIME,
    VALUE,
    View,
    day_of,
    from_working,
    position_of,
    slot_of,
)

_RATIO, _WEIGHT = range(2)  # rows of the scratch space

_DAYS = 56
_FEWEST = 6
_DISCOUNT = 1.0  # quiet spells cluster, so what happens a third of the time is no evidence at all
_MOST = 4.0


@inner
def _weighted_median(work: Doubles2) -> float:
    """The least ratio that, with those below it, has half of the weight."""
    total, median = 0.0, math.inf
    for weight in work[_WEIGHT]:
        total += weight
    for ratio in work[_RATIO]:
        below = 0.0
        for other in range(work.shape[1]):
            below += work[_WEIGHT, other] * (work[_RATIO, other] <= ratio)
        if below >= total / 2:
            median = min(median, ratio)
    return median


@kernel
def pair_with_profile(view: View, first: int, units: int, values: Doubles, expected: Doubles, places: Ints2) -> int:
    """Move the ``values`` that are not missing to the front, and count them. They come in from position ``first`` on.

    ``expected`` gets what the profile has for each, and the two rows of ``places`` its position and its kind of day.
    """
    count, day = 0, day_of(view.days, first)
    for position in range(first, first + len(values)):
        day += position == view.days[day, START] + view.days[day, LENGTH]
        if not math.isnan(values[position - first]):
            values[count] = values[position - first]
            expected[count] = from_working(1.0 * view.tracks[EXPECTED, position], units)
            places[0, count], places[1, count] = position, view.days[day, KIND]
            count += 1
    return count


@kernel
def by_window(
    seen: Doubles, expected: Doubles, per_hour: int, least: float, weighted: bool, work: Doubles2, out: Doubles
) -> None:
    """For each window, newest first, the median over its hours of log(seen / expected). Busy hours weigh more, if
    ``weighted``.

    ``work`` has two rows, and a column for each hour of a window. A hundredth of the mean hour and ``least`` are added
    to both sides of a ratio, so that an empty hour has one.
    """
    hours, end = work.shape[1], len(seen)
    for window in range(len(out)):
        cushion = least
        for hour in range(hours):
            work[_RATIO, hour] = work[_WEIGHT, hour] = 0.0
            for i in range(end - per_hour, end):
                work[_RATIO, hour] += seen[i]
                work[_WEIGHT, hour] += expected[i]
            cushion, end = cushion + 0.01 * work[_WEIGHT, hour] / hours, end - per_hour
        for hour in range(hours):
            work[_RATIO, hour] = math.log((work[_RATIO, hour] + cushion) / (work[_WEIGHT, hour] + cushion))
            work[_WEIGHT, hour] = work[_WEIGHT, hour] + cushion if weighted else 1.0
        out[window] = _weighted_median(work)


@kernel
def place_hours(view: View, first: int, interval_s: int, out: Ints2) -> None:
    """For each hour (columns) from a position on: its start, its hour of the day, and its row of the day table."""
    per_hour = view.slots // 24
    for hour in range(out.shape[1]):
        position = first + hour * per_hour
        day = day_of(view.days, position)
        out[0, hour] = view.days[day, TIME] + (position - view.days[day, START]) * interval_s
        out[1, hour], out[2, hour] = slot_of(view, day, position) // per_hour, day


@kernel
def mean_by_hour(readings: Doubles2, out: Doubles) -> None:
    """``readings`` has a row for each hour. A mean is NaN unless at least half of its hour is there."""
    for hour in range(len(readings)):
        total, count = 0.0, 0
        for value in readings[hour]:
            if not math.isnan(value):
                total, count = total + value, count + 1
        out[hour] = total / count if 2 * count >= readings.shape[1] else math.nan


@kernel
def summed_misfits(days: Doubles2, usual: Doubles2, out: Doubles2) -> None:
    """For each day (rows) and each usual day (columns): the distance between their square roots, summed over the hours.

    A count's square root has the same noise at any level. The usual day is first scaled to the day's own level, and
    hours that the day lacks are left out.
    """
    for i in range(len(days)):
        for j in range(len(usual)):
            ours = theirs = distance = 0.0
            for hour in range(days.shape[1]):
                if not math.isnan(days[i, hour]):
                    ours, theirs = ours + math.sqrt(days[i, hour]), theirs + math.sqrt(usual[j, hour])
            scale = ours / max(theirs, 1e-9)
            for hour in range(days.shape[1]):
                if not math.isnan(days[i, hour]):
                    distance += abs(math.sqrt(days[i, hour]) - scale * math.sqrt(usual[j, hour]))
            out[i, j] = distance / max(scale, 1.0)


@kernel
def shares_of_least(day: Doubles, usual: Doubles2, level: float, hours: int, fewest: float, out: Doubles) -> None:
    """For so many hours from each hour on, wrapping round: the day's sum over ``level`` times the least usual day's.

    It is 1 where an hour is missing, or less than ``fewest`` was due.
    """
    for first in range(len(day)):
        seen, due = 0.0, math.inf
        for hour in range(first, first + hours):
            seen += day[hour % len(day)]
        for row in usual:
            total = 0.0
            for hour in range(first, first + hours):
                total += row[hour % len(day)]
            due = min(due, total)
        out[first] = seen / (due * level) if due * level >= fewest and not math.isnan(seen) else 1.0


@kernel
def surprise(view: View, position: int, zero: bool, gaps_are_zeros: bool) -> float:
    """In nats, from the same time on recent days; working days and days of rest are judged apart.

    Set ``gaps_are_zeros`` for a speed: an empty road's 0 is no reading, so the bank has a gap where it came.
    """
    today = day_of(view.days, position)
    slot, resting = slot_of(view, today, position), view.days[today, KIND] >= FIRST_REST_DAY
    values, alike, seen, used = view.tracks[VALUE], 0, 0, 0
    for day in range(today - 1, -1, -1):
        if (view.days[day, KIND] >= FIRST_REST_DAY) != resting:
            continue
        middle, before = position_of(view.days, day, slot), seen
        for at in range(middle - 1, middle + 2):
            if at < position and gaps_are_zeros and math.isnan(values[at]):
                seen += 1
                alike += 1
            elif at < position and not math.isnan(values[at] + values[at - 1]):
                seen += 1
                alike += values[at] == (0.0 if zero else values[at - 1])
        used += seen > before
        if used == _DAYS:
            break
    if seen < _FEWEST:
        return 0.0
    return min(max(math.log((seen + 0.5) / (alike + 0.25)) - _DISCOUNT, 0.0), _MOST)
