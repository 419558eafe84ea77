"""The bank: a year of one series' readings, and the tracks derived from them.

A track's value at any moment depends only on the readings up to that moment. That has three results. Only the readings
need to be saved. A late reading is learned by deriving the tracks again from its place. And training sees exactly what
a box would have seen.

To *evict* is to drop the oldest days, once the bank holds more than a year.
"""

import math
import zlib
from bisect import bisect_right
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Floats, Ints, Ints2
from kerbcast.bank import stored
from kerbcast.bank.experience import experience_before
from kerbcast.bank.profiles import Profiles
from kerbcast.bank.regimes import Regimes, from_base, to_base
from kerbcast.bank.stored import MAX_DAYS, read_checked, saved_readings
from kerbcast.bank.track_memory import KEPT_DAYS, READ_BACK_DAYS, WORKED_OUT_AGAIN, TrackMemory, stride_bits
from kerbcast.bundle import Task
from kerbcast.bundle.archive import Part
from kerbcast.bundle.day_names import DayNames
from kerbcast.clock import DAY_S, HOLIDAY
from kerbcast.kernels import layout, profile
from kerbcast.kernels.catalogue import fill_cache_once
from kerbcast.kernels.layout import DATE, LENGTH, START, TIME, VALUE, View
from kerbcast.kernels.trees import Experience

_SLACK_DAYS = 14  # room for the days that gather between evictions, each of which derives the whole year again
KEEP_DAYS = MAX_DAYS - _SLACK_DAYS
LATE_DAYS = 7  # a reading that is this late still has a place in the bank
_STEP_POSITIONS = 10_000  # whose profile is derived in one step of an eviction: a few milliseconds' work


class Bank(Profiles):
    """One series' past, as rows (*tracks*) of one array with a column (*position*) for each interval.

    ``values`` is the track of readings, and ``head`` the newest position. ``kernels/layout.py`` names the other tracks
    and explains the table of days. *Working units* are those that the models see: the square root of a count, or the
    logarithm of a travel time.
    """

    def __init__(self, task: Task, part: Part) -> None:
        """An empty bank, with the settings in ``part``."""
        super().__init__(task)
        fill_cache_once()
        slots = self.slots
        self.max_days = MAX_DAYS
        self.variable = task.variable
        self.steps = np.array(task.steps, np.int64)
        self.reach = task.steps[-1]
        self.step = part.number("step", 0, 1000)  # 0 keeps readings as floats, to measure what quantising costs
        self.units = part.integer("units", layout.PLAIN, layout.LOG)
        self.warm = self.margin + part.integer("warm_days", 0, 28) * slots
        self.profile = self._read_profile_settings(part)
        self.is_young = self.profile.doubt > 0
        """Whether it began with little or no history, and so learns its scale and ceiling from what it reads."""
        tracks = layout.SLOT_MEAN + part.flag("slot_mean")
        self.memory = TrackMemory(tracks, self.margin + (MAX_DAYS + 2) * slots, slots)
        self.tracks, self._resident = self.memory.tracks, 0
        self._turn_s = (_SLACK_DAYS - 2) * DAY_S + zlib.crc32(task.series.path.encode()) % DAY_S
        self.tracks[VALUE, : self.margin] = np.nan
        self.tracks[[layout.FILLED, layout.EXPECTED], : self.margin] = self.profile.typical
        self.values = self.tracks[VALUE]
        self._cells: Any = self.values.data  # the same as a memoryview, which is quicker for a few values
        self.head = self.margin - 1  # the newest position; its reading may be missing
        self.plain_next: int | None = None
        """The next interval's time, if a reading there needs no new day's profile. ``put`` then has little to do."""
        self._plain_until = 0  # the last position of the head's day for which that holds
        self._stale_days = range(0)  # those whose profile an eviction has yet to derive again
        self.dropped = 0  # positions evicted so far
        self.regimes = Regimes()  # ``values`` are in the base regime; what goes in and out is as the detector read it
        self.revision = 0  # rises whenever the past changes
        self.rewritten: int | None = None  # the earliest position that has changed since the stack last looked
        self._typical_from = self.tracks.shape[1]  # in a young bank, the position of the first reading
        self._experience = (0, -1), Experience(1.0, 0.0, 0.0, self.margin)
        self._decay = profile.decay_for(task.calendar.interval_s)
        self._set_days(np.zeros((0, START + 1), np.int64))

    def _read_profile_settings(self, part: Part) -> profile.ProfileSettings:
        return profile.ProfileSettings(
            part.array("affinity", np.float64, (HOLIDAY + 1, HOLIDAY + 1), 0, 100),
            part.number("memory", 0.5, 1),
            part.number("trim", 0, 0.49),
            part.integer("smoothing", 0, self.slots // 12),
            part.number("detail", 0, 1),
            part.number("typical", 0, 1e7),
            part.number("floor", 1e-9, 1e7),
            self.units,
            part.number("doubt", 0, 1) if "doubt" in part.settings else 0.0,
        )

    def open_day(self) -> int | None:
        """The row of the day that is in progress; None if the newest interval ended its day."""
        day = self.day_of(self.head)
        return day if day >= 0 and self.head < self.last_of(day) else None

    def has_recent_gap(self) -> bool:
        """Whether a reading is missing in the hour before the head."""
        return math.isnan(sum(self._cells[self.head - self.slots // 24 : self.head]))

    def experience(self, position: int | None = None) -> Experience:
        """What the bank held when a position's day began, or the head's. On the first day, its first reading."""
        day = self.day_of(self.head if position is None else position)
        if day >= 0 and (key := (self._times[day], self.revision)) != self._experience[0]:
            first = self._first_reading() or self.margin
            self._experience = key, experience_before(self.view, day, self.units, self.profile.typical, first)
        return self._experience[1]

    def _first_reading(self) -> int | None:
        return next((at for at in range(self.margin, self.head + 1) if not math.isnan(self.values[at])), None)

    def _learn_typical(self) -> bool:
        """With no profile yet, the first reading stands in for one. Returns whether that has changed."""
        first = self._first_reading()
        typical = layout.to_working(0.0 if first is None else float(self.values[first]), self.units)
        changed, self._typical_from = typical != self.profile.typical, first or len(self.values)
        self.profile = self.profile._replace(typical=typical)
        self.tracks[[layout.FILLED, layout.EXPECTED], : self.margin] = typical
        return changed

    def _set_days(self, days: Ints2) -> None:
        super()._set_days(days)
        self._set_resident(self._resident)

    def _set_resident(self, position: int) -> None:
        self._resident, bits, decay = position, stride_bits(self.slots), self._decay
        means = self.memory.means
        self.view = View(self.tracks, self.days, self.steps, self.slots, self.warm, position, means, bits, *decay[:2])

    def shed(self) -> None:
        """Free the old parts of the tracks, which forecasts no longer read. ``_derive`` can work them out again."""
        if (position := self.head - KEPT_DAYS * self.slots) >= self._resident + self.slots:
            self.memory.give_back(position)
            self._set_resident(position)

    def read_far_back(self, tracks: Iterable[int]) -> None:
        """Keep these tracks readable for the whole year, since a model reads them with ``layout.read_past``."""
        for track in set(tracks) - WORKED_OUT_AGAIN:
            self.memory.keep(track, 2 * MAX_DAYS)

    def last_position_until(self, time: int) -> int:
        """The newest position, up to the head, that is no later than a time; ``margin - 1`` if there is none."""
        day = bisect_right(self._times, time) - 1
        if day < 0:
            return self.margin - 1
        return min(
            self._starts[day] + (time - self._times[day]) // self.calendar.interval_s, self.last_of(day), self.head
        )

    def as_stored(self, time: int, value: float) -> float:
        """What ``values`` holds for a reading: rounded to the step, then mapped to the base regime."""
        knots = self.regimes.knots_at(time) if self.regimes.eras else None
        if self.step and not math.isnan(value):
            value = stored.snap(value, self.step) if knots is None else round(value / self.step) * self.step
        return value if knots is None else float(to_base(knots, np.array([value]))[0])

    def _all_as_stored(self, times: Ints, values: Doubles) -> Doubles:
        if self.step:
            codes = np.rint(values / self.step)
            values = (codes if self.regimes.eras else np.minimum(codes, stored.TOP_CODE)) * self.step
        return self.regimes.convert(times, values, into_base=True)

    def readings_from(self, first: int) -> tuple[Ints, Doubles]:
        """The time and true value of each position from ``first`` to the head, NaN where missing."""
        times = self.times_of(np.arange(first, self.head + 1))
        values = self.regimes.convert(times, self.values[first : self.head + 1].astype(np.float64), into_base=False)
        return times, np.rint(values / self.step) * self.step if self.step else values

    def set_regimes(self, regimes: Regimes, since: int) -> None:
        """Change the regimes, and convert the readings again from ``since``, where the old and the new ones differ."""
        first = self.last_position_until(since - 1) + 1
        times, values = self.readings_from(first)
        self.regimes = regimes
        if len(times):
            self.values[first : self.head + 1] = self._all_as_stored(times, values)
            self._derive(first, self.head)

    def truncate(self, time: int) -> None:
        """Forget all that came after a time, as if it had never been put."""
        head, reach_s = self.last_position_until(time), self.reach * self.calendar.interval_s
        if head == self.head:
            return
        # The weeks of a long gap are left out of the bank. The head must not end where its targets lie beyond it.
        while head >= self.margin and self.time_of(head + self.reach) - self.time_of(head) > reach_s:
            head -= 1
        self.regimes = self.regimes.until(time)
        self.values[head + 1 : self._end] = np.nan
        self._set_days(self.days[: self.day_of(head + self.reach) + 1 if head >= self.margin else 0].copy())
        self._derive(head + 1, head)

    def put(self, time: int, value: float) -> int:
        """Store a reading, or NaN, at a time after the head or within the bank's days. Returns its position."""
        if time == self.plain_next:
            head = self.head = self.head + 1
            self._cells[head] = self.as_stored(time, value)
            profile.follow(self.view, head, head, self._decay, self.units)
            self.plain_next = time + self.calendar.interval_s if head < self._plain_until else None
            return head
        position = self.position_at(time)
        evicted = self.dropped
        if position is None or position + self.reach >= self._end:
            self._add_days_spanning([(time, time)])
            position = self.position_at(time)
            assert position is not None
        self.values[position] = self.as_stored(time, value)
        first = self.margin if self.dropped != evicted else min(position, self.head + 1)
        self._derive(first, max(position, self.head))
        return position

    def put_many(self, times: Ints, values: Doubles) -> None:
        """Store readings in rising order, all after the head."""
        interval_s, evicted = self.calendar.interval_s, self.dropped
        apart = np.flatnonzero(np.diff(times) > self.slots * interval_s)
        firsts, lasts = times[np.append(0, apart + 1)], times[np.append(apart, -1)]
        self._add_days_spanning(list(zip(firsts.tolist(), lasts.tolist(), strict=True)))
        day = np.searchsorted(self.days[:, TIME], times, side="right") - 1
        positions = (self.days[day, START] + (times - self.days[day, TIME]) // interval_s)[day >= 0]
        self.values[positions] = self._all_as_stored(times, values)[day >= 0]
        self._derive(self.margin if self.dropped != evicted else self.head + 1, int(positions[-1]))

    def rederive(self, first: int) -> None:
        """Call after writing to ``values`` directly, from this position on."""
        self._derive(first, self.head)

    def erase(self, first: int) -> None:
        """Forget the readings from a position on."""
        self.values[first : self.head + 1] = np.nan
        self._derive(first, self.head)

    def rename_days(self, names: DayNames) -> None:
        """Go by another calendar than the bundle's."""
        self._day_names = names
        self._set_days(self.days)
        self._derive(self.margin, self.head)

    def try_profile(self, part: Part, first: int) -> None:
        """Try other profile settings, from the day of a position on."""
        self.profile = self._read_profile_settings(part)
        self._derive(self._starts[self.day_of(first)], self.head)

    def _add_days_spanning(self, runs: list[tuple[int, int]]) -> None:
        """Extend the day table over runs of readings, each a first and a last time, and over their targets."""
        needed = self.days[: self.day_of(self.head + self.reach) + 1]  # without one that ``look_ahead`` added
        days = needed[-1:].tolist()
        for start, end in runs:
            date = self.calendar.date(start)
            first = days[-1][DATE] + 1 if days else date
            # A long gap is cut short by whole weeks, so that an old bundle is not flushed out by blanks.
            first += 7 * max((date - first - LATE_DAYS - 1) // 7, 0)
            last = self.calendar.date(end + self.reach * self.calendar.interval_s)
            days += [[*day, 0] for day in map(self.calendar.day, range(first, last + 1)) if day.length]
        table = np.concatenate([needed[:-1], np.array(days, np.int64)])
        self._lay_out(table, len(table) > MAX_DAYS)

    def _lay_out(self, days: Ints2, evict: bool) -> None:
        """Adopt a table of days, or only its newest KEEP_DAYS. The caller must derive the tracks."""
        filled = self._end
        if evict:
            gone = int(days[:-KEEP_DAYS, LENGTH].sum())
            days, filled = days[-KEEP_DAYS:].copy(), max(filled - gone, self.margin)
            self.values[self.margin : filled] = self.values[self.margin + gone : filled + gone]
            self.head = max(self.head - gone, self.margin - 1)
            self.dropped += gone
        self._set_days(days)
        self.values[filled : self._end] = np.nan

    def make_some_room(self) -> bool:
        """Do one step of an eviction, if one is due. Returns False once there is nothing left to do.

        An eviction derives the whole year again, so it is done before a reading has to wait for it, and each series has
        its own time of day for it. The tracks must not be read until it has ended.
        """
        if not self._stale_days:
            if len(self._times) <= KEEP_DAYS or self.time_of(self.head) < self._times[KEEP_DAYS] + self._turn_s:
                return False
            self._lay_out(self.days, True)
            self._move_head(self.margin, self.head)
            self._stale_days = range(self.day_of(self.head + self.reach) + 1)
        step = self._stale_days[: _STEP_POSITIONS // self.slots]
        self._stale_days = self._stale_days[len(step) :]
        self._expect(step[0], step[-1])
        if not self._stale_days:
            self._follow(self.margin)
        return True

    def look_ahead(self) -> None:
        """Add the day that the next reading's targets will reach into, so that its forecast need not wait for that."""
        if self.head + 1 + self.reach == self._end and 0 < len(self._times) < MAX_DAYS:
            time = self.time_of(self.head + 1)
            self._add_days_spanning([(time, time)])

    def _derive(self, first: int, head: int) -> None:
        """Bring every track up to date, now that the readings from ``first`` to a new ``head`` have changed."""
        first = self._move_head(first, head)
        first_day, last_day = self.day_of(first - 1) + 1, self.day_of(head + self.reach)
        if 0 <= first_day <= last_day:
            self._expect(first_day, last_day)
        self._follow(first)

    def _move_head(self, first: int, head: int) -> int:
        """Note that the readings have changed from ``first`` on. Returns from where the tracks must be derived."""
        if first <= self.head:
            self.revision += 1
            self.rewritten = first if self.rewritten is None else min(first, self.rewritten)
        self.head = head
        if self._resident and min(first - 1, head - READ_BACK_DAYS * self.slots) < self._resident:
            first = self.margin
            self._set_resident(0)
        if self.is_young and first <= self._typical_from:
            self.revision += 1
            if self._learn_typical():
                first = self.margin
        return first

    def _follow(self, first: int) -> None:
        """Derive the tracks that follow from the readings and the profile."""
        head = self.head
        profile.follow(self.view, first, head, self._decay, self.units)
        self._plain_until = self.last_of(self.day_of(head + 1)) - self.reach if head >= self.margin else 0
        plain = head < self._plain_until and (not self.is_young or head >= self._typical_from)
        self.plain_next = self.time_of(head + 1) if plain else None

    def save(self) -> Part:
        """The true readings, the day table and the regimes, from which ``load`` derives the rest."""
        values = self.values[self.margin : self.head + 1]
        readings: NDArray[Any]
        if self.regimes.eras:  # in another regime a reading may lie beyond the largest 16-bit code
            readings = self.readings_from(self.margin)[1].astype(np.float32)
        else:
            readings = stored.encode(values, self.step) if self.step else values.copy()
        settings = {"dropped": self.dropped, "step": self.step, "interval_s": self.calendar.interval_s}
        return Part(settings | self.regimes.save(), {"readings": readings, "days": self.days[:, :START].copy()})

    def load(self, part: Part) -> None:
        """Replace the contents with a saved bank's, after checking that its days fit its readings."""
        days, values = read_checked(part, self.calendar, self.reach)
        self.regimes = Regimes.load(part)
        if self.regimes.eras:
            values = self._all_as_stored(*saved_readings(part)).astype(np.float32)
        first = self._first_difference(days, values)
        self._set_days(np.column_stack([days, np.zeros(len(days), np.int64)]))
        self.values[self.margin : self._end] = np.nan
        self.values[self.margin : self.margin + len(values)] = values
        self.dropped = part.integer("dropped", 0, 2**40)
        self._derive(first, self.margin + len(values) - 1)
        self.rewritten = None

    def _first_difference(self, days: Ints2, values: Floats) -> int:
        """Where a saved bank first differs from the one in memory. The tracks before that need not be derived again."""
        shared = min(len(days), len(self.days))
        same_days = int(np.argmin(np.append((days[:shared] == self.days[:shared, :START]).all(axis=1), False)))
        count = min(int(days[:same_days, LENGTH].sum()), max(len(values) - 1, 0), self.head + 1 - self.margin)
        ours, theirs = self.values[self.margin : self.margin + count], values[:count]
        return self.margin + int(np.argmin(np.append((ours == theirs) | (np.isnan(ours) & np.isnan(theirs)), False)))

    def weekly_profile(self, position: int | None = None) -> Doubles2:
        """What the day after the head's, or a position's, would be expected to read as each weekday or a holiday."""
        days = np.arange(self.day_of(self.head if position is None else position) + 1)
        return np.array([self.from_working(self.profile_from(days, kind)[0]) for kind in range(HOLIDAY + 1)])

    def weekly_profile_at(self, times: Ints, position: int | None = None) -> Doubles:
        """What the weekly profile has for rising times of any date, in the present regime."""
        calendar = self.calendar
        days = [calendar.day(date) for date in range(calendar.date(int(times[0])), calendar.date(int(times[-1])) + 1)]
        starts, kinds = np.array([(day.time, day.kind) for day in days]).T
        own = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
        slots = ((times - starts[own]) // calendar.interval_s).clip(0, self.slots - 1)
        return from_base(self.regimes.current, self.weekly_profile(position)[kinds[own], slots])
