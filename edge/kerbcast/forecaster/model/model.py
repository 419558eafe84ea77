"""The model: what one bundle makes of a detector's log. A swap of bundles replaces it, and nothing else.

It takes the detector's events, and looks back every so often: has the road changed, come back or opened, and are its
readings to be trusted? Each change of mind ends in the same way: the bank is derived again from the log.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kerbcast import saving
from kerbcast.arrays import Doubles
from kerbcast.bank.levels import jam_line
from kerbcast.bank.regimes import Era, from_base
from kerbcast.bundle import Bundle
from kerbcast.bundle.archive import Part, Parts
from kerbcast.bundle.limit import ABOVE, BELOW, OFF, Limit
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME
from kerbcast.forecaster.detector.events import Appended, Event, Marked, Overdue, Revised, Withdrawn, WoundBack
from kerbcast.forecaster.detector.reading_log import ReadingLog
from kerbcast.forecaster.model.learned import Learned
from kerbcast.forecaster.watch.doubt import JUDGED_EVERY_S, STAMPS, Episode, Stretch
from kerbcast.forecaster.watch.judge import LEVEL
from kerbcast.forecaster.watch.level import hours_until
from kerbcast.forecaster.watch.opening import MOST_WHILE_CLOSED, count_trial_readings, opening_time
from kerbcast.forecaster.watch.regime_watch import RETURN_REVIEW_S, REVIEW_S, Change, RegimeWatch, has_way_back
from kerbcast.forecaster.watch.stamp_check import StampCheck

_NEW_NORMAL_S = 8 * DAY_S  # a slower road is taken as normal once it has lasted this long,
_NEW_NORMAL_JAM_S = 28 * DAY_S  # or this long if it is past the limit even at night

_MAY_OPEN_WITHIN_HOURS = 24 * 366  # of a new station's first reading


class Limits:
    """``override`` is the box's own setting, which goes before the bundle's."""

    def __init__(self, bundle: Bundle, learned: Learned) -> None:
        self._learned = learned
        self._of_bundle = Limit.read(bundle.parts["warning"]) if "warning" in bundle.parts else None
        self.override: Limit | None = None

    def in_force(self) -> Limit | None:
        """None if the series has no limit."""
        if given := self.override or self._of_bundle:
            return None if given.side == OFF else given
        return self._default_limit()

    def slow_below(self) -> float:
        """The speed under which traffic is slow: the higher of the default limit and a given one; 0 with neither."""
        limits = self.in_force(), self._default_limit()
        return max((limit.value for limit in limits if limit and limit.side == BELOW), default=0.0)

    def _default_limit(self) -> Limit | None:
        learned, variable = self._learned, self._learned.variable
        if variable.follows_demand or not (in_base := learned.free_flow.in_base_regime()):
            return None
        free_flow = in_base
        for era in learned.bank.regimes.eras:
            changed = float(from_base(era.knots, np.array([in_base]))[0])
            free_flow = changed if self._is_new_normal(era, free_flow, changed) else free_flow
        return Limit(BELOW if variable.jam_side < 0 else ABOVE, round(jam_line(free_flow, variable), 1))

    def _is_new_normal(self, era: Era, free_flow: float, changed: float) -> bool:
        """Whether the default limit moves with a lasting change, which took the free flow to ``changed``.

        It follows a new speed limit. It must not follow a blizzard or a week-long queue, which would then be clear.
        """
        learned, doubt, side = self._learned, self._learned.doubt, self._learned.variable.jam_side
        is_faster = side * (changed - free_flow) <= 0
        if is_faster or any(first <= era.start <= last for first, last in doubt.accepted):
            return True
        if doubt.episode and era.start >= doubt.episode.since:
            return False
        is_jammed = side * (changed - jam_line(free_flow, learned.variable)) > 0
        return learned.bank.regimes.length_s(era, learned.time) >= (_NEW_NORMAL_JAM_S if is_jammed else _NEW_NORMAL_S)


class CameBack(NamedTuple):
    """A doubt has ended, and the readings of a stretch have been unlearned."""

    stretch: Stretch


class Opened(NamedTuple):
    """The road has opened, and the series has started again."""

    since: int


News = Change | Episode | CameBack | Opened
"""What a review has to announce. An ``Episode`` is a doubt that has begun."""


@dataclass
class Model(Learned):
    """Each review runs when the readings cross its mark in time, so the result does not depend on when it is called."""

    stamps: StampCheck = field(default_factory=StampCheck)
    _reviewed_until: int = 0  # the newest reading that has been looked back from

    def __post_init__(self, bundle: Bundle) -> None:
        super().__post_init__(bundle)
        self.limits = Limits(bundle, self)
        self._interval_s, self._reviewed_until = self.bank.calendar.interval_s, self.time
        self._checkpoints: dict[int, Doubles] = {}  # by the detector's marks

    def slow_below(self) -> float:
        """The speed under which traffic is slow."""
        return self.limits.slow_below()

    def take(self, event: Event) -> str | None:
        """Follow a change to the log. Returns the detector's fault, if a new reading was kept out of the bank."""
        match event:
            case Appended():
                return self.advance(event.interval.time, event.interval.value, event.interval.gave_zero)
            case Overdue(_, time) if time is not None:
                self.advance(time, math.nan)
            case Revised(since, until):
                self.derive(since, until)
            case Withdrawn():
                self.withdraw_newest()
            case Marked(mark, needed):
                self._checkpoints = {old: each for old, each in self._checkpoints.items() if old in needed}
                self._checkpoints[mark] = self.checkpoint()
            case WoundBack(time, mark):
                self.rewind(time, None if mark is None else self._checkpoints.get(mark))
        return None

    def review(self) -> list[News]:
        """Call once the newest interval, which had a value, has been learned."""
        before, self._reviewed_until = self._reviewed_until, self.time
        if _crosses(before, self.time, REVIEW_S):
            self.errors.add(*self.stack.take_recent_errors())
        if self.bank.is_young and self.bank.experience().days < 1:
            self._forget_trial_readings()
        is_amiss = bool(self.health.incident or self.health.outside) or self.value_time != self.time
        return self._look_back(before, self.time, is_amiss)

    def _look_back(self, before: int, now: int, is_amiss: bool) -> list[News]:
        """Run each review that is due between two readings. ``is_amiss`` has the judge sit every hour."""
        news, doubt = list[News](), self.doubt
        ends = before + self._interval_s, now + self._interval_s  # the judge takes whole hours
        if _crosses(*ends, HOUR_S):
            if opened := self._look_for_opening(now):
                return [opened]
            if is_amiss or doubt.episode or _crosses(*ends, JUDGED_EVERY_S):
                news += self._judge(now)
        is_thorough = _crosses(before, now, REVIEW_S)
        may_return = _crosses(before, now, RETURN_REVIEW_S) and has_way_back(self.bank.regimes, now)
        change = self._review_regime(now, is_thorough) if is_thorough or may_return else None
        if change and not change.ended and not doubt.episode:
            news += self._judge(now, has_lasted=True)
        # Forecasts follow doubted readings as well as they can, but that is no news about the road.
        return [*news, change] if change and not doubt.episode else news

    def _review_regime(self, now: int, is_thorough: bool) -> Change | None:
        too_high = self.too_high_before(now)
        watch, position = RegimeWatch(self.bank, too_high), self.bank.last_position_until(now)
        change = watch.look_for_return(position) or (watch.review(position) if is_thorough else None)
        if change and too_high:  # under the new regime they may be in range
            self.derive(change.since, self.time)
        if change:
            self.forget_live_learning()
        return change

    def _judge(self, now: int, has_lasted: bool = False) -> list[News]:
        was_trusted = self.doubt.episode is None
        if stretch := self.doubt.review(self.bank.last_position_until(now), self.too_high_before(now), has_lasted):
            return self._unlearn(stretch)
        return [self.doubt.episode] if was_trusted and self.doubt.episode else []

    def _unlearn(self, stretch: Stretch) -> list[News]:
        self.forget_conclusions(stretch.first)
        return [CameBack(stretch)]

    def _forget_trial_readings(self) -> None:
        """Take a new station's first readings out of the bank, if those that follow show them to have been a test."""
        if self.history_end or self.doubt.disbelieved:
            return
        times, values = self.measured(self.live_from, self.time)
        if count := count_trial_readings(times, values, self.variable):
            self.doubt.disbelieved = [Stretch(int(times[0]), int(times[count - 1]))]
            self.forget_conclusions(int(times[0]))

    def _look_for_opening(self, now: int) -> Opened | None:
        bank = self.bank
        if not (bank.is_young and self.variable.is_count):
            return None
        usual_hour = float(bank.from_working(np.array([bank.experience().median]))[0]) * HOUR_S / self._interval_s
        if usual_hour > MOST_WHILE_CLOSED:  # which spares nearly every station the search
            return None
        hours = hours_until(bank, bank.last_position_until(now), _MAY_OPEN_WITHIN_HOURS, self.too_high_before(now))
        if (since := opening_time(hours)) is None:
            return None
        self.doubt.accept(Stretch(since, since))
        self.start_again_from(since)
        return Opened(since)

    def check_stamp(self, time: int, received: float) -> list[News]:
        """Hold the stamp of the interval that has just been learned against a box's clock that is good."""
        agrees, doubt = self.stamps.note(time, self._interval_s, received), self.doubt
        if doubt.episode and doubt.episode.finding.test == STAMPS and agrees:
            return self._unlearn(doubt.end(time - 1))
        if doubt.episode is None and (finding := self.stamps.finding()):
            return [doubt.begin(self.stamps.since, time, finding)]
        return []

    def accept(self, stretch: Stretch) -> None:
        """A person says that the road is now as it read in a stretch of time."""
        episode = self.doubt.episode
        self.doubt.accept(stretch)
        if episode and episode.finding.test == STAMPS:
            self.stamps = StampCheck(accepted_s=episode.finding.size)
        has_followed = any(era.start >= stretch.first for era in self.bank.regimes.eras)
        if episode and episode.finding.test == LEVEL and not has_followed:
            since = max(stretch.first, self.live_from)
            RegimeWatch(self.bank, self.too_high_before(stretch.last)).adopt(since)
            self.derive(since, self.time)
            self.forget_live_learning()

    def catch_up(self, log: ReadingLog, until: int | None, accepted: Sequence[Stretch]) -> Change | None:
        """Bring a new model up to an interval, or else to the end of the log, with every review on the way.

        ``accepted`` is what a person has said under earlier bundles. Returns the last change of regime, if any.
        """
        self.log, last_change, waiting = log, None, sorted(accepted)
        times = self.measured(self.live_from, until or LAST_TIME)[0]
        for _ in range(2 if self.bank.is_young else 1):  # a young bank first has to learn its ceiling from the readings
            self.derive(self.live_from, until or int(times.max(initial=self.history_end)))
        self._forget_trial_readings()
        last_of_each_review = times[np.flatnonzero(np.diff(times // REVIEW_S, append=-1))].tolist()
        for before, now in pairwise([self.history_end, *last_of_each_review]):
            while waiting and waiting[0].last <= now:
                self.accept(waiting.pop(0))
            for news in self._look_back(before, now, is_amiss=True):
                last_change = news if isinstance(news, Change) else None if isinstance(news, CameBack) else last_change
        for stretch in waiting:
            self.accept(stretch)
        self._reviewed_until = self.time
        self.bank.shed()
        return last_change

    def save_arrays(self) -> Parts:
        """What is too large for JSON. The rest of its state is its fields."""
        checkpoints = Part({}, {f"mark_{mark}": each for mark, each in self._checkpoints.items()})
        day = Part({}, {"stretch": self.day.stretch})
        return Parts(self.stack.save(), bank=self.bank.save(), day=day, checkpoints=checkpoints)

    def load(self, state: dict[str, Any], arrays: Parts) -> None:
        """Resume from the state and the arrays that a model of the same bundle had."""
        self.bank.load(arrays["bank"])
        self.stack.load(arrays)
        self.day.stretch[:] = arrays["day"].array("stretch", np.float64, (2,), 0, 10)
        saving.load(self, state)
        saved, size = arrays["checkpoints"], self.checkpoint().shape
        self._checkpoints = {int(key.removeprefix("mark_")): saved.array(key, np.float64, size) for key in saved.arrays}
        self.bank.shed()


def _crosses(before: int, now: int, period_s: int) -> bool:
    return before // period_s != now // period_s
