"""From wall-clock times to UTC, across the hour that repeats and the hour that does not exist."""

from bisect import bisect_left
from functools import cache

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import DAY_S, LAST_TIME, Calendar

_ERA_S = 360 * DAY_S
NOWHERE = -1


@cache
def _changes(timezone: str, era: int) -> tuple[tuple[int, int, int], ...]:
    """Each clock change in an era: when, and the offsets before and after."""
    offset, found = Calendar(timezone, 60).offset, []
    for start in range(era * _ERA_S, (era + 1) * _ERA_S, 5 * DAY_S):
        before, after = offset(start), offset(start + 5 * DAY_S)
        if before != after:
            minutes = range(start, start + 5 * DAY_S + 60, 60)
            found.append((minutes[bisect_left(minutes, True, key=lambda at: offset(at) != before)], before, after))
    return tuple(found)


def to_walls(times: Ints, timezone: str) -> Ints:
    """What the local clock shows at some times in UTC, as if that were UTC."""
    eras = range(int(times.min()) // _ERA_S, int(times.max()) // _ERA_S + 1)
    changes = [change for era in eras for change in _changes(timezone, era)]
    offsets = np.array([Calendar(timezone, 60).offset(eras[0] * _ERA_S), *(after for _, _, after in changes)])
    walls: Ints = times + offsets.take(np.searchsorted([at for at, _, _ in changes], times, side="right"))
    return walls


def to_utc(walls: Ints, values: Doubles, timezone: str) -> tuple[Ints, Ints]:
    """``walls`` are in the file's order. Returns UTC, NOWHERE in a skipped hour; and the rows of a repeated hour
    that the file gives only once, which are taken as its first pass."""
    first, last = int(walls.min()) - DAY_S, int(walls.max()) + DAY_S
    eras = range(first // _ERA_S, last // _ERA_S + 1)
    changes = [change for era in eras for change in _changes(timezone, era) if first <= change[0] <= last]
    offsets = np.array([Calendar(timezone, 60).offset(first), *(after for _, _, after in changes)])
    edges = np.array([at + shift for at, *both in changes for shift in sorted(both)], np.int64)
    zones = np.zeros(len(walls), np.int16)  # how many edges lie before: odd within a change
    for edge in edges:
        zones += walls >= edge
    times: Ints = walls - offsets.take(zones >> 1)
    changing = np.flatnonzero((zones & 1).astype(bool))
    single = [changing[:0]]
    for zone in np.unique(zones[changing]).tolist():
        rows, (_, before, after) = changing[zones[changing] == zone], changes[zone >> 1]
        if after > before:
            times[rows] = NOWHERE
            continue
        if np.count_nonzero(np.diff(walls) < 0) * 2 > len(walls):  # newest first
            rows = rows[::-1]
        earlier = walls[zones == zone - 1]
        second = _second_pass(walls[rows], values[rows], len(np.unique(earlier)) < len(earlier))
        times[rows[second]] += before - after
        if not second.any():
            single.append(rows)
    return times, np.concatenate(single)


def _second_pass(walls: Ints, values: Doubles, has_repeats: bool) -> np.typing.NDArray[np.bool_]:
    back = np.flatnonzero(np.diff(walls) < 0)
    if len(back) == 1 and walls[back[0] + 1 :].min() <= walls[: back[0] + 1].min():
        return np.arange(len(walls)) > int(back[0])
    # Sorted by the clock, so each time's second row is the second pass, unless it is a repeat in a file of repeats.
    second, seen = np.zeros(len(walls), bool), dict[int, float]()
    for i, (wall, value) in enumerate(zip(walls.tolist(), values.tolist(), strict=True)):
        second[i] = wall in seen and not (has_repeats and seen[wall] == value)
        seen.setdefault(wall, value)
    return second


def is_in_a_clock_change(walls: Ints, timezone: str) -> np.typing.NDArray[np.bool_]:
    """Which of these wall-clock times come twice, or never."""
    found = np.zeros(len(walls), bool)
    for era in np.unique(walls.clip(0, LAST_TIME) // _ERA_S).tolist():
        for at, *offsets in _changes(timezone, era):
            found |= (walls >= at + min(offsets)) & (walls <= at + max(offsets))
    return found
