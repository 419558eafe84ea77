"""What a route's ordinary days are like, for each section and hour: its counts, its speeds, and where queues form.

It is learned a day at a time, from the history as the bundle is built and then from the live readings. So road works
that queue every morning become usual within days. Working days and days of rest are learned apart.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle.archive import Part
from kerbcast.bundle.route import CRAWL_KMH, Route
from kerbcast.clock import DAY_S, HOUR_S, Calendar
from kerbcast.kernels.layout import FIRST_REST_DAY
from kerbcast.route.corridor import Row
from kerbcast.variables import JAM_SHARE, SPEED

_HOURLY = ("count", "zeros", "slowdown", "worst", "heads")
COUNT, ZEROS, SLOWDOWN, WORST, HEADS = range(len(_HOURLY))
"""The tables by the hour: the mean count in an interval; the share of days on which an interval counted nothing; the
mean slowdown; the slowdown of a bad day's worst interval; and the share of days on which a queue had its head here. A
*slowdown* is the logarithm of the free speed over the speed."""
_DAILY = ("peak", "free_kmh", "footprint")
PEAK, FREE_KMH, FOOTPRINT = range(len(_DAILY))
"""The tables by the day: the count of a busy interval; the free speed; and occupancy times speed over count, which
stays the same in any traffic, as it only depends on the lengths of the vehicles and the number of lanes."""
FEWEST_DAYS = 2  # of one sort, to know what is usual
_REMEMBERED_DAYS = 10  # of one sort; the newest day has a weight of one over this
_WORST_RISE, _WORST_FALL = 0.3, 0.06  # these shares of the way to each day's worst keep it near the 85th percentile
_MOST_COUNT_STEP = 0.5  # a day counts as no further from the usual than this share, so that a closure teaches little
_PEAK_QUANTILE = 0.95
_OFTEN = 0.02  # a share of days; one day of zeros takes about two weeks to fall below it
_AHEAD_S = 900  # how far ahead the usual travel time is given too


class Day(NamedTuple):
    """One local day of a route's readings. Each table has a row for each interval, and NaN for no reading."""

    start: int
    sort: int  # 1 for a day of rest, or else 0
    hours: Ints  # of each row, by the local clock
    speeds_kmh: Doubles2
    is_doubted: NDArray[np.bool_]
    counts: Doubles2
    occupancies: Doubles2

    def levels(self) -> Doubles2:
        """The day's own values of the tables by the day."""
        is_moving = (self.counts != 0) & (self.speeds_kmh > 0)  # some feeds make a speed up when nothing passes
        speeds = np.where(is_moving, self.speeds_kmh, np.nan)
        footprints = np.where(self.occupancies > 0, self.occupancies * speeds / np.maximum(self.counts, 1), np.nan)
        pairs = (self.counts, _PEAK_QUANTILE), (speeds, SPEED.free_quantile), (footprints, 1 / 2)
        return np.array([_quantile_of_each(table, share) for table, share in pairs])


class Usual(NamedTuple):
    """What is usual at one moment. Each list has an entry for each section, which is NaN where nothing is known."""

    sort: int  # 1 on a day of rest, or else 0
    hour: float  # by the local clock
    counts: list[float]
    peaks: list[float]
    footprints: list[float]
    seconds: float  # along the whole route
    later_seconds: float  # a quarter of an hour on


def _quantile_of_each(table: Doubles2, share: float) -> Doubles:
    """Of each column, without its NaNs; NaN for one that has values in under half of its rows."""
    known = np.count_nonzero(~np.isnan(table), axis=0)
    found = np.sort(table, axis=0)[(share * np.maximum(known - 1, 0)).astype(np.int64), np.arange(len(known))]
    return np.where(2 * known >= len(table), found, np.nan)


class UsualRoad:
    """``hourly`` is by table, sort of day, hour and section. ``daily`` is by table, sort of day and section."""

    def __init__(self, route: Route, calendar: Calendar, part: Part | None = None) -> None:
        """With no ``part`` it knows nothing yet."""
        self._route, self._calendar, sections = route, calendar, len(route.sections)
        self._free_s = HOUR_S * np.array(route.lengths_km) / route.free_kmh
        self.hourly = np.full((len(_HOURLY), 2, 24, sections), np.nan, np.float32)
        self.daily = np.full((len(_DAILY), 2, sections), np.nan, np.float32)
        self.days = np.zeros(2, np.int64)
        """How many days of each sort have been learned."""
        self._sort_by_date: dict[int, int] = {}
        if part:
            self.hourly = part.array("hourly", np.float32, self.hourly.shape, -10, 1e6, gaps=True)
            self.daily = part.array("daily", np.float32, self.daily.shape, 0, 1e6, gaps=True)
            self.days = part.array("days", np.int64, (2,), 0, 10**6)
        self._work_out_tables()

    def save(self) -> Part:
        return Part({}, {"hourly": self.hourly.copy(), "daily": self.daily.copy(), "days": self.days.copy()})

    def _work_out_tables(self) -> None:
        """Those that ``at`` reads every interval."""
        slowdowns = np.nan_to_num(self.hourly[SLOWDOWN]).clip(max=10)
        self._seconds: list[list[float]] = (self._free_s * np.exp(slowdowns)).sum(axis=2).tolist()
        self._peaks = np.fmax(*self.daily[PEAK]).tolist()
        working, resting = self.daily[FOOTPRINT]
        self._footprints = np.where(np.isnan(working), resting, working).tolist()

    def _sort_of(self, date: int) -> int:
        if date not in self._sort_by_date:
            self._sort_by_date = {date: int(self._calendar.kind(date) >= FIRST_REST_DAY)}
        return self._sort_by_date[date]

    def at(self, time: int) -> Usual:
        """For the interval that starts at a time. Each hour's value stands at its middle, with lines between."""
        calendar = self._calendar
        sort = self._sort_of(calendar.date(time))
        hour = (time + calendar.offset(time) + calendar.interval_s / 2) % DAY_S / HOUR_S
        before, share = divmod(hour - 1 / 2, 1)
        counts = self.hourly[COUNT, sort]
        early, late = counts[int(before)], counts[(int(before) + 1) % 24]
        seconds = (self._seconds_at(sort, each) for each in (hour, hour + _AHEAD_S / HOUR_S))
        return Usual(sort, hour, (early + share * (late - early)).tolist(), self._peaks, self._footprints, *seconds)

    def _seconds_at(self, sort: int, hour: float) -> float:
        (before, share), by_hour = divmod(hour - 1 / 2, 1), self._seconds[sort]
        return (1 - share) * by_hour[int(before) % 24] + share * by_hour[(int(before) + 1) % 24]

    def most_near(self, table: int, now: Usual, sections: slice) -> float:
        """The largest value of a table by the hour, for some sections, within an hour of now; NaN if none is known."""
        if self.days[now.sort] < FEWEST_DAYS:
            return math.nan
        hours = [(int(now.hour) + step) % 24 for step in (-1, 0, 1)]
        return float(np.fmax.reduce(self.hourly[table, now.sort, hours, sections], axis=None))

    def often_counts_nothing(self, section: int, now: Usual) -> bool:
        """Whether a station sends counts of 0 at this time on ordinary days, as some do at night on a busy road."""
        return self.most_near(ZEROS, now, slice(section, section + 1)) > _OFTEN

    def day_of(self, date: int, rows: Sequence[tuple[int, Row]]) -> Day:
        """``rows`` are those of a local date, each with its time, oldest first."""
        calendar, sections = self._calendar, len(self._route.sections)
        blank, is_doubted = [None] * sections, np.zeros((len(rows), sections), bool)
        for number, (_, row) in enumerate(rows):
            is_doubted[number, row.doubted] = True
        speeds, counts, occupancies = (
            np.array([getattr(row, name) or blank for _, row in rows], np.float64)
            for name in ("speeds_kmh", "counts", "occupancies")
        )
        hours = np.array([(time + calendar.offset(time)) % DAY_S // HOUR_S for time, _ in rows])
        return Day(calendar.midnight(date), self._sort_of(date), hours, speeds, is_doubted, counts, occupancies)

    def learn(self, day: Day, odd_counts: NDArray[np.bool_], odd_speeds: NDArray[np.bool_]) -> None:
        """Nothing is learned from the sections whose counts or speeds disagreed with their neighbours' that day."""
        day = day._replace(
            counts=np.where(odd_counts, np.nan, day.counts),
            speeds_kmh=np.where(odd_speeds | day.is_doubted, np.nan, day.speeds_kmh),
        )
        self.days[day.sort] += 1
        weight = 1 / min(self.days.item(day.sort), _REMEMBERED_DAYS)
        known, seen = self.hourly[:, day.sort], self._by_the_hour(day)
        steps = weight * (seen - known)
        if self.days[day.sort] > FEWEST_DAYS:
            most = weight * (_MOST_COUNT_STEP * known[COUNT] + 1)
            steps[COUNT] = steps[COUNT].clip(-most, most)
            steps[WORST] *= np.where(steps[WORST] > 0, _WORST_RISE, _WORST_FALL) / weight
        known[:] = np.where(np.isnan(known), seen, known + np.nan_to_num(steps))
        levels, seen = self.daily[:, day.sort], day.levels()
        levels[:] = np.where(np.isnan(levels), seen, levels + np.nan_to_num(weight * (seen - levels)))
        self._work_out_tables()

    def _by_the_hour(self, day: Day) -> NDArray[np.float64]:
        """The day's own values of the tables by the hour."""
        starts = np.flatnonzero(np.diff(day.hours, prepend=-1))

        def mean(table: Doubles2) -> Doubles2:
            known = np.add.reduceat(~np.isnan(table), starts, dtype=np.float64)
            return np.asarray(np.add.reduceat(np.nan_to_num(table), starts) / np.where(known > 0, known, np.nan))

        def ever(holds: NDArray[np.bool_], table: Doubles2) -> Doubles2:
            return np.asarray(np.fmax.reduceat(np.where(np.isnan(table), np.nan, holds), starts))

        slowdowns = np.log(self._route.free_kmh / np.maximum(day.speeds_kmh, CRAWL_KMH))
        is_slow = slowdowns > -math.log(JAM_SHARE)
        is_head = is_slow & ~np.column_stack([is_slow[:, 1:], np.zeros(len(is_slow), bool)])
        seen = np.full((len(_HOURLY), 24, slowdowns.shape[1]), np.nan)
        seen[:, day.hours[starts]] = [
            mean(day.counts),
            ever(day.counts == 0, day.counts),
            mean(slowdowns),
            np.fmax.reduceat(slowdowns, starts),
            ever(is_head, slowdowns),
        ]
        return seen
