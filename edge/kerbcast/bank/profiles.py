"""What a day is expected to read: the profile of its kind of day, moved by what earlier days of its name have read.

The day table, which comes first, converts between times, a bank's positions, and slots of the local wall clock.
``kernels/layout.py`` explains those terms.
"""

from bisect import bisect_right
from functools import cache

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Floats, Floats2, Ints, Ints2, scratch
from kerbcast.bundle import Task
from kerbcast.bundle.day_names import UNNAMED, YEAR_END_DATES
from kerbcast.clock import HOLIDAY, Calendar
from kerbcast.kernels import layout, profile
from kerbcast.kernels.layout import DATE, EXPECTED, FIRST_REST_DAY, KIND, LENGTH, SPREAD, START, TIME, VALUE, View

_SUNDAY = 6  # the kind of the last day of the weekend, wherever that falls
_NAMED_STANDING = 0.02  # how much a named day says about an ordinary one, where an ordinary day says 1
_MOST_PRECEDENTS = 8
_KIN_WEIGHT = 0.3  # of another date at the year's end, where the same date has no precedent
_DAYS_AFTER = 21  # a precedent that lies early in the bank is held against this many of the days after it too
_HALF_TRUST = 4.0  # the squared difference, in spreads, at which one precedent is half believed
_SMOOTHING_S, _JUDGED_OVER_S = 1800, 3 * 3600  # half-widths: of the difference itself, and of the evidence for it
_DETAIL_PRECEDENTS = 3.0  # with so many, half of the detail that smoothing takes out is put back
_BRIDGED_S = 3600  # a precedent's missing reading is estimated if it has one this near
_EFFECT_DOUBT = 0.25  # the spread that one precedent adds, as a share of the difference that it makes


_triangle = cache(np.bartlett)


class DayTable:
    """The local days that a bank spans, a row each."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar, self.slots = calendar, calendar.slots
        self.margin = 2 * self.slots  # blank positions before the first day, so that no lag is out of bounds

    @staticmethod
    def spanning(calendar: Calendar, first: int, last: int) -> "DayTable":
        """The days from one time's to another's."""
        table, days = DayTable(calendar), map(calendar.day, range(calendar.date(first), calendar.date(last) + 1))
        table._set_days(np.array([[*day, 0] for day in days if day.length], np.int64))
        return table

    def _set_days(self, days: Ints2) -> None:
        days[:, START] = self.margin + np.cumsum(days[:, LENGTH]) - days[:, LENGTH]
        self.days = days
        self._starts: list[int] = days[:, START].tolist()
        self._times: list[int] = days[:, TIME].tolist()
        self._end = int(days[-1, START] + days[-1, LENGTH]) if len(days) else self.margin

    def slot_of(self, position: int) -> int:
        """A position's interval of the local wall clock, from 0 at midnight."""
        day = self.day_of(position)
        index = position - self._starts[day]
        if index >= self.days.item(day, layout.CHANGE):
            index -= self.days.item(day, layout.SHIFT)
        return min(max(index, 0), self.slots - 1)

    def day_of(self, position: int) -> int:
        """The row of the day table that holds a position."""
        return bisect_right(self._starts, position) - 1

    def days_of(self, positions: Ints) -> Ints:
        """``day_of`` for many at once."""
        days: Ints = self.days[:, START].searchsorted(positions, side="right") - 1
        return days

    def last_of(self, day: int) -> int:
        return (self._starts[day + 1] if day + 1 < len(self._starts) else self._end) - 1

    def time_of(self, position: int) -> int:
        day = self.day_of(position)
        return self._times[day] + (position - self._starts[day]) * self.calendar.interval_s

    def times_of(self, positions: Ints) -> Ints:
        rows = self.days.take(self.days_of(positions), axis=0)
        times: Ints = rows[:, TIME] + (positions - rows[:, START]) * self.calendar.interval_s
        return times

    def position_at(self, time: int) -> int | None:
        """None if the time is outside the bank's days."""
        day = bisect_right(self._times, time) - 1
        if day < 0:
            return None
        position = self._starts[day] + (time - self._times[day]) // self.calendar.interval_s
        return position if position <= self.last_of(day) else None

    def wall_positions(self, days: Ints, slots: Ints) -> Ints2:
        """The positions of wall-clock slots (columns) on days (rows); ``layout.position_of`` for many at once."""
        rows = self.days[days][:, :, None]
        index = slots + np.where(slots >= rows[:, layout.CHANGE], rows[:, layout.SHIFT], 0)
        positions: Ints2 = rows[:, START] + np.minimum(np.maximum(index, 0), rows[:, LENGTH] - 1)
        return positions

    def slots_of(self, positions: Ints) -> Ints:
        """``layout.slot_of`` for many at once."""
        rows = self.days.take(self.days_of(positions), axis=0)
        index = positions - rows[:, START]
        index -= np.where(index >= rows[:, layout.CHANGE], rows[:, layout.SHIFT], 0)
        slots: Ints = np.minimum(np.maximum(index, 0), self.slots - 1)
        return slots


def smoothed(values: Doubles, half_width: int, weights: Doubles | None = None) -> Doubles:
    """A weighted mean under a triangular window; 0 where the window holds no weight."""
    window, weights = _triangle(2 * half_width + 3)[1:-1], np.ones(len(values)) if weights is None else weights
    total = np.convolve(weights, window, "same")
    return np.convolve(values * weights, window, "same") / np.maximum(total, 1e-12)


def in_working_units(values: Doubles | Floats, units: int) -> Doubles:
    """``layout.to_working`` for many values at once."""
    plain = values.astype(np.float64)
    return plain if units == layout.PLAIN else (np.sqrt if units == layout.ROOT else np.log)(plain + 1)


class Profiles(DayTable):
    """The part of the bank that works out profiles. A *profile* has two rows by slot, in working units: the expected
    reading and its spread."""

    tracks: Floats2
    view: View
    units: int
    profile: profile.ProfileSettings

    def __init__(self, task: Task) -> None:
        super().__init__(task.calendar)
        self._day_names = task.names
        self._peers = np.zeros(profile.PEERS, np.int64)
        self._work = scratch("profile", (profile.WORK_ROWS, max(self.slots, profile.PEERS)), np.float32)

    def _set_days(self, days: Ints2) -> None:
        super()._set_days(days)
        self.names = self.names_at(days[:, DATE])
        """Of each day of the table. Holidays keep their standing, since they are a kind of day of their own."""
        self._standing = np.where((self.names != UNNAMED) & (days[:, KIND] != HOLIDAY), _NAMED_STANDING, 1.0)
        self.is_event_day = (
            self._day_names.has_own_short_event(days[:, DATE]) if self._day_names else np.zeros(len(days), bool)
        )

    def names_at(self, dates: Ints) -> Ints:
        return self._day_names.at(dates) if self._day_names else np.full(len(dates), UNNAMED)

    def name_of_date(self, ordinal: int) -> str | None:
        """In words; None for a day with no name."""
        return self._day_names.text_at(ordinal) if self._day_names else None

    def to_working(self, values: Doubles | Floats) -> Doubles:
        return in_working_units(values, self.units)

    def from_working(self, values: Doubles | Floats) -> Doubles:
        plain = values.astype(np.float64)
        if self.units != layout.PLAIN:
            plain = (np.maximum(plain, 1) ** 2 if self.units == layout.ROOT else np.exp(np.minimum(plain, 30))) - 1
        return np.maximum(plain, 0)

    def readings_of(self, days: Ints) -> Doubles2:
        """Days (rows) by wall-clock slot, in working units; NaN where missing."""
        return self.to_working(self.tracks[VALUE][self.wall_positions(days, np.arange(self.slots))])

    def _expect(self, first_day: int, last_day: int) -> None:
        """Write the tracks EXPECTED and SPREAD of these days, each from the days before it."""
        profile.expect(self.view, first_day, last_day, self.profile, self._standing, self._peers, self._work)
        for day in (first_day + np.flatnonzero(self.names[first_day : last_day + 1] != UNNAMED)).tolist():
            date, kind = self.days[day, [DATE, KIND]].tolist()
            positions = np.arange(self._starts[day], self.last_of(day) + 1)
            named = self.with_name(self.profile_from(np.arange(day), kind), date, kind, int(self.names[day]), day)
            self.tracks[EXPECTED, positions], self.tracks[SPREAD, positions] = named[:, self.slots_of(positions)]

    def profile_from(self, days: Ints, kind: int) -> Doubles2:
        """Of a kind of day, from some of the table's days, of which the last counts most."""
        spare = slice(self._end, self._end + self.slots)  # the kernel writes to the tracks, so lend it their end
        table = np.vstack([self.days[days], [0, 0, self.slots, 0, 0, kind, spare.start]])
        view = self.view._replace(days=table, tracks=self.tracks[: layout.SLOT_MEAN])
        profile.expect(view, len(days), len(days), self.profile, self._standing[days], self._peers, self._work)
        return self.tracks[EXPECTED : SPREAD + 1, spare].astype(np.float64)

    def with_name(self, plain: Doubles2, date: int, kind: int, name: int, known_days: int) -> Doubles2:
        """A day's profile, moved towards how its precedents among the first ``known_days`` differed from ordinary days.

        A holiday is held against Sundays, since the profile of holidays changes with whichever came last. Each hour
        moves as far as the difference there stands out from the usual spread, and further with more precedents.
        """
        precedents, weight = self._precedents(date, kind, name, known_days)
        if not len(precedents):
            return plain
        gaps = self.readings_of(precedents) - [self._ordinary_around(day, known_days) for day in precedents.tolist()]
        gaps = np.array([_bridged(row, _BRIDGED_S // self.calendar.interval_s) for row in gaps])
        evidence = weight * np.count_nonzero(~np.isnan(gaps), axis=0)
        ordinary = self.profile_from(np.arange(known_days), _SUNDAY) if kind == HOLIDAY else plain
        difference = ordinary[0] + weight * np.nansum(gaps, axis=0) / np.maximum(evidence, 1e-12) - plain[0]
        interval_s = self.calendar.interval_s
        broad = smoothed(difference, _SMOOTHING_S // interval_s, evidence)
        difference = broad + (difference - broad) * evidence / (evidence + _DETAIL_PRECEDENTS)
        standing_out = smoothed(evidence * (difference / ordinary[1]) ** 2, _JUDGED_OVER_S // interval_s)
        effect = difference * standing_out / (standing_out + _HALF_TRUST)
        expected = np.maximum(plain[0] + effect, layout.to_working(0.0, self.units))
        return np.array([expected, np.hypot(plain[1], _EFFECT_DOUBT * effect / np.sqrt(np.maximum(evidence, 1)))])

    def _precedents(self, date: int, kind: int, name: int, known_days: int) -> tuple[Ints, float]:
        """The latest days with this name and with readings, and what each is worth.

        A weekend says nothing of what a name does to a weekday, nor a holiday of what it does to a working day.
        """
        days, names = self.days[:known_days], self.names[:known_days]
        alike = self._is_weekend(days[:, DATE]) == self._is_weekend(date)
        alike &= (days[:, KIND] == HOLIDAY) == (kind == HOLIDAY)
        kin = (names != UNNAMED) & (names < YEAR_END_DATES) & (name < YEAR_END_DATES)
        for candidates, weight in ((names == name, 1.0), (kin, _KIN_WEIGHT)):
            found = np.flatnonzero(alike & candidates & (name != UNNAMED))[-2 * _MOST_PRECEDENTS :]
            found = found[~np.isnan(self.readings_of(found)).all(axis=1)]
            if len(found):
                return found[-_MOST_PRECEDENTS:], weight
        return found, 0.0

    def _is_weekend(self, dates: Ints | int) -> NDArray[np.bool_]:
        is_weekend = np.array([weekday in self.calendar.weekend for weekday in range(7)])
        return np.asarray(is_weekend[(dates - 1) % 7])  # the first ordinal is a Monday

    def has_seen(self, known_days: int) -> NDArray[np.bool_]:
        """By kind of day and slot: whether there is a reading within the hour, on some day of the same sort.

        Only the first ``known_days`` count. The two sorts are working days and days of rest.
        """
        seen = ~np.isnan(self.readings_of(np.arange(known_days)))
        is_resting, per_hour = self.days[:known_days, KIND] >= FIRST_REST_DAY, self.slots // 24
        by_sort = np.array([seen[is_resting == sort].any(axis=0) for sort in (False, True)])
        by_hour = by_sort.reshape(2, 24, per_hour).any(axis=2).repeat(per_hour, axis=1)
        return by_hour[(np.arange(HOLIDAY + 1) >= FIRST_REST_DAY).astype(np.int64)]

    def has_precedent(self, date: int) -> bool:
        """Whether a day like this named one has been read before it."""
        name, known_days = int(self.names_at(np.array([date]))[0]), int(self.days[:, DATE].searchsorted(date))
        return len(self._precedents(date, self.calendar.kind(date), name, known_days)[0]) > 0

    def is_named_by_user(self, date: int) -> bool:
        """Whether its name is from the user's calendar."""
        return bool(self._day_names and self._day_names.is_own(int(self.names_at(np.array([date]))[0])))

    def outlived_dates(self, date: int) -> list[str]:
        """A sentence for the holidays, and one for the user's calendar, if they have run out by a date."""
        return self._day_names.outlived_by(date) if self._day_names else []

    def may_be_closed(self, position: int) -> bool:
        """Whether a count of 0 is to be believed, as the user has named its day.

        It is not if most earlier days of that name had traffic at that time of day.
        """
        day = self.day_of(position)
        if not (self._day_names and self._day_names.is_own(int(self.names[day]))):
            return False
        earlier = self.wall_positions(
            np.flatnonzero(self.names[:day] == self.names[day]), self.slots_of(np.array([position]))
        )
        readings = self.tracks[VALUE][earlier]
        return bool(np.count_nonzero(readings > 0) <= np.count_nonzero(readings == 0))

    def _ordinary_around(self, day: int, known_days: int) -> Doubles:
        """What a past day would have read with no name."""
        later = np.arange(day + 1, min(day + 1 + _DAYS_AFTER, known_days))
        kind = self.days.item(day, KIND)
        others = np.concatenate([later[::-1], np.arange(day)])
        expected: Doubles = self.profile_from(others, _SUNDAY if kind == HOLIDAY else kind)[0]
        return expected


def _bridged(row: Doubles, reach: int) -> Doubles:
    """With straight lines over the holes, as far as ``reach`` from a known value."""
    known = np.flatnonzero(~np.isnan(row))
    is_near = smoothed((~np.isnan(row)).astype(np.float64), reach) > 0
    return np.where(is_near, np.interp(np.arange(len(row)), known, row[known]), np.nan)
